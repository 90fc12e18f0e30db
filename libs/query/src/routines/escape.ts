// Parses `{call …}` and `{? = call …}` whose arguments are all placeholders. They are resolved as /v1/call is, so
// that either works on a function or a procedure. Any other escape runs as the text that it was translated to.
import type { Engine, Statement } from '#engines/contract.js';
import type { RoutineInvocation } from '#engines/features.js';
import { statementTokens } from '#engines/sql/compile.js';
import { splitArguments } from '#engines/sql/escapes.js';
import { isSymbol, keywordOf, type Token } from '#engines/sql/tokens.js';
import type { Template } from '../statements/template.js';

/** A parsed JDBC call escape. */
export interface Escape extends Pick<RoutineInvocation, 'schema' | 'name'> {
  /** For each argument: which of the statement's parameters it is, and its name if written `name => ?`. */
  args: { index: number; label?: string }[];
}

export function escapeOf({ dialect, routines }: Engine, { sql, compiled }: Template): Escape | undefined {
  if (!routines || !compiled.isShortEscape) return undefined;
  const tokens = statementTokens(sql, dialect);
  const at = isSymbol(tokens[1], '?') && isSymbol(tokens[2], '=') ? 3 : 1;
  if (keywordOf(tokens[at]) !== 'CALL' || !isSymbol(tokens.at(-1), '}')) return undefined;
  const body = tokens.slice(at + 1, -1);
  const qualified = isSymbol(body[1], '.');
  const [schema, name] = qualified ? [nameOf(body[0]), nameOf(body[2])] : [undefined, nameOf(body[0])];
  const list = body.slice(qualified ? 3 : 1);
  if (name === undefined || (qualified && schema === undefined)) return undefined;
  if (list.length > 0 && !(isSymbol(list[0], '(') && isSymbol(list.at(-1), ')'))) return undefined;

  const written = splitArguments(list.slice(1, -1));
  const labels = written.map(([label, equals, arrow]) =>
    isSymbol(equals, '=') && isSymbol(arrow, '>') ? nameOf(label) : undefined,
  );
  const length = labels[0] === undefined ? 1 : 4;
  const isPlain = (arg: Token[], index: number): boolean =>
    arg.length === length && isPlaceholder(arg.at(-1)!) && (length === 1 || labels[index] !== undefined);
  if (!written.every(isPlain) || (length > 1 && new Set(labels).size < labels.length)) return undefined;

  // A driver that translates escapes itself also keeps the `?` of the result, which comes first.
  const marks = statementTokens(compiled.text, dialect).filter(isPlaceholder);
  const skipped = marks.length - written.length;
  const args = labels.map((label, place) => {
    const { type, text } = marks[skipped + place]!;
    return { label, index: type === 'numbered' ? Number(text.slice(1)) - 1 : skipped + place };
  });
  return args.every(({ index }) => index >= 0 && index < compiled.slots.length)
    ? { schema, name, args }
    : undefined;
}

function isPlaceholder(token: Token): boolean {
  return isSymbol(token, '?') || token.type === 'numbered' || token.type === 'named';
}

function nameOf(token: Token | undefined): string | undefined {
  if (token?.type !== 'name') return token?.type === 'word' ? token.text : undefined;
  const quote = token.text.charAt(0);
  return token.text.slice(1, -1).replaceAll(quote + quote, quote);
}

export function invocationOf(
  { schema, name, args }: Escape,
  { params, types }: Statement,
): RoutineInvocation {
  const shaped = <T>(valueAt: (index: number) => T): T[] | Record<string, T> =>
    args[0]?.label === undefined
      ? args.map(({ index }) => valueAt(index))
      : Object.fromEntries(args.map(({ label, index }) => [label!, valueAt(index)]));
  return {
    schema,
    name,
    escape: true,
    params: shaped((index) => params[index]!),
    types: types && shaped((index) => types[index] ?? ''),
  };
}
