import type { Steps } from '#memory/pace.js';
import type { Escapes } from './dialect.js';
import { endsStep } from './long-text.js';
import { isSymbol, keywordOf, MAX_TOKENS, tooManyTokens, type Token } from './tokens.js';

/** A token of the rewritten statement, and the text before it that stays as it is. */
export interface Piece extends Token {
  before: string;
}

/** A malformed escape, which opens at `offset` in the caller's text. */
export class EscapeError extends Error {
  readonly offset: number;

  constructor(fault: string, opener: Piece) {
    super(`A JDBC escape ${fault}.`);
    this.offset = opener.start;
  }
}

const MAX_EXPANDED_LENGTH = 16 * 2 ** 20;

/** Replaces JDBC escapes with the engine's own SQL. Pieces keep their place in the caller's text. */
export function* translateEscapes(pieces: readonly Piece[], escapes: Escapes, depth = 0): Steps<Piece[]> {
  const output: Piece[] = [];
  let length = 0;
  for (let index = 0; index < pieces.length; index++) {
    const opener = pieces[index]!;
    if (endsStep(index)) yield;
    if (!isSymbol(opener, '{')) {
      output.push(opener);
      continue;
    }
    const close = closingIndex(pieces, index, '{', '}');
    if (close < 0) throw new EscapeError('is not closed', opener);
    if (depth > 32) throw new EscapeError('is nested too deeply', opener);
    yield;
    const body = yield* translateEscapes(pieces.slice(index + 1, close), escapes, depth + 1);
    const [template, args] = templateFor(body, escapes, opener);
    for (const piece of expand(` ${template} `, args, opener)) {
      output.push(piece);
      length += piece.before.length + piece.text.length;
    }
    // Some functions repeat an argument, so that nesting them doubles the text at each level.
    if (output.length > MAX_TOKENS) throw tooManyTokens();
    if (length > MAX_EXPANDED_LENGTH) throw new EscapeError('expands to too much text', opener);
    index = close;
  }
  return output;
}

function templateFor(body: Piece[], escapes: Escapes, opener: Piece): [string, Piece[][]] {
  const rest = body.slice(1);
  const keyword = keywordOf(body[0]);
  const literal = { D: escapes.date, T: escapes.time, TS: escapes.timestamp, ESCAPE: 'ESCAPE $1' }[
    keyword ?? ''
  ];
  if (literal !== undefined) {
    if (rest.length !== 1 || rest[0]!.type !== 'string')
      throw new EscapeError('takes one quoted string', opener);
    return [literal, [rest]];
  }
  if (keyword === 'OJ') return ['$1', [rest]];
  if (keyword === 'FN') return functionTemplate(rest, escapes, opener);
  if (keyword === 'CALL') return [callTemplate('CALL', rest), [rest]];
  if (isSymbol(body[0], '?') && isSymbol(body[1], '=') && keywordOf(body[2]) === 'CALL') {
    return [callTemplate('SELECT', body), [body.slice(3)]];
  }
  throw new EscapeError('is not one of d, t, ts, fn, escape, oj and call', opener);
}

function callTemplate(verb: string, call: Piece[]): string {
  return isSymbol(call.at(-1), ')') ? `${verb} $1` : `${verb} $1()`;
}

function functionTemplate(call: Piece[], escapes: Escapes, opener: Piece): [string, Piece[][]] {
  const name = keywordOf(call[0]);
  if (name === undefined) throw new EscapeError('needs the name of a function', opener);
  if (call.length > 1 && closingIndex(call, 1, '(', ')') !== call.length - 1) {
    throw new EscapeError('must hold one function call', opener);
  }
  const args = splitArguments(call.slice(2, -1));
  const rule = escapes.functions[`${name}/${args.length}`] ?? escapes.functions[name];
  if (rule === undefined) return ['$1', [call]];
  const template =
    typeof rule === 'string' ? rule : rule(args.map((arg) => arg.map(({ text }) => text).join(' ')));
  if (template === undefined) throw new EscapeError(`has an argument that ${name} does not take`, opener);
  const highest = Math.max(0, ...Array.from(template.matchAll(/\$(\d)/g), (match) => Number(match[1])));
  if (!template.includes('$*') && args.length !== highest && typeof rule === 'string') {
    throw new EscapeError(`gives ${name} ${args.length} arguments, and it takes ${highest}`, opener);
  }
  return [template, args];
}

function expand(template: string, args: Piece[][], opener: Piece): Piece[] {
  const written = (text: string): Piece => ({ ...opener, type: 'word', text, before: '', end: opener.start });
  return template.split(/(\$[\d*])/).flatMap((part) => {
    if (part === '$*') return args.flatMap((arg, index) => (index === 0 ? arg : [written(','), ...arg]));
    if (!/^\$\d$/.test(part)) return [written(part)];
    const arg = args[Number(part[1]) - 1];
    if (!arg) throw new EscapeError('has too few arguments', opener);
    return arg;
  });
}

export function splitArguments<T extends Token>(tokens: readonly T[]): T[][] {
  const args: T[][] = tokens.length > 0 ? [[]] : [];
  let depth = 0;
  for (const token of tokens) {
    if (isSymbol(token, '(') || isSymbol(token, '[')) depth++;
    if (isSymbol(token, ')') || isSymbol(token, ']')) depth--;
    if (depth === 0 && isSymbol(token, ',')) args.push([]);
    else args.at(-1)!.push(token);
  }
  return args;
}

function closingIndex(tokens: readonly Token[], start: number, open: string, close: string): number {
  if (!isSymbol(tokens[start], open)) return -1;
  for (let index = start, depth = 0; index < tokens.length; index++) {
    if (isSymbol(tokens[index], open)) depth++;
    else if (isSymbol(tokens[index], close) && --depth === 0) return index;
  }
  return -1;
}
