import { invalidRequest } from '#errors/errors.js';
import { atOnce, type Steps } from '#memory/pace.js';
import { callsFunction, classify, hasBody, wordsOf, type Verb } from './classify.js';
import type { Dialect } from './dialect.js';
import { EscapeError, translateEscapes, type Piece } from './escapes.js';
import { endsStep } from './long-text.js';
import { isSymbol, tokenize, tokensOf, type Token } from './tokens.js';

/** How the caller gave parameters: not at all, as an array, or as an object. */
export type ParamStyle = 'none' | 'positional' | 'named';

export interface CompiledSql {
  /** What the engine runs. */
  text: string;
  verb: Verb;
  callsFunction: boolean;
  /** It is one JDBC escape, with no more tokens than a call with placeholders for arguments could have. */
  isShortEscape: boolean;
  /** It might commit by itself, although its verb does not say so. */
  mayCommit: boolean;
  /** For each of the engine's parameters: the index or name of the caller's. */
  slots: readonly (number | string)[];
  /** The caller's parameters, each once: indexes or names. */
  keys: readonly (number | string)[];
  /** Where the parts of `text` come from, in order. */
  origins: readonly Origin[];
}

/** A stretch of the compiled text that ends at `end`. From `start` on it stands for the caller's text at `source`. */
interface Origin {
  start: number;
  end: number;
  source: number;
  /** Otherwise it is a copy. What comes before `start` always is. */
  changed: boolean;
}

/** Checks that `sql` is one statement, and rewrites its placeholders and escapes for the engine. */
export function compileSql(sql: string, style: ParamStyle, dialect: Dialect): CompiledSql {
  return atOnce(compileInSteps(sql, style, dialect));
}

export function* compileInSteps(sql: string, style: ParamStyle, dialect: Dialect): Steps<CompiledSql> {
  if (sql.includes('\0')) {
    throw invalidRequest('The SQL holds a NUL character.', { position: positionAt(sql, sql.indexOf('\0')) });
  }
  const tokens = oneStatement(sql, yield* tokensOf(sql, dialect.syntax, true));
  const words = wordsOf(tokens);
  yield;
  const refusal = dialect.refuse?.(words);
  if (refusal !== undefined) throw invalidRequest(refusal);

  const verb = classify(tokens, words);
  yield;
  // Without parameters, the $1 in a PREPARE or a function's body is the statement's own.
  const ownsNumbers = style === 'none' && verb !== 'select' && verb !== 'dml';
  const { pieces, slots } = yield* rewrite(sql, tokens, style, dialect);
  // A statement of a dump ends inside an executable comment.
  const closer = /^[\s;]*\*\//.test(sql.slice(tokens.at(-1)!.end)) ? ' */' : '';
  const text = pieces.map((piece) => piece.before + piece.text).join('') + closer;
  const origins = yield* originsOf(sql, pieces);
  yield;
  return {
    text,
    verb,
    callsFunction: callsFunction(tokens),
    isShortEscape: isSymbol(tokens[0], '{') && tokens.length <= MAX_CALL_TOKENS,
    mayCommit: dialect.mayCommit?.(text, verb !== 'other') ?? verb === 'other',
    slots: ownsNumbers ? [] : slots,
    keys: ownsNumbers ? [] : [...new Set(slots)],
    origins,
  };
}

function* originsOf(sql: string, pieces: readonly Piece[]): Steps<Origin[]> {
  const origins: Origin[] = [];
  for (let index = 0, end = 0; index < pieces.length; index++) {
    if (endsStep(index)) yield;
    const { before, text, start: source, end: sourceEnd } = pieces[index]!;
    const start = end + before.length;
    end = start + text.length;
    const changed = text !== sql.slice(source, sourceEnd);
    const last = origins.at(-1);
    if (last && !last.changed && !changed && last.source - last.start === source - start) last.end = end;
    else origins.push({ start, end, source, changed });
  }
  return origins;
}

/** Maps a position in the compiled text to one in `sql`. Both count characters from 1. */
export function sourcePosition(sql: string, { text, origins }: CompiledSql, position: number): number {
  const offset = offsetOf(text, position);
  const origin = origins.find(({ end }) => offset < end);
  if (!origin) return positionAt(sql, sql.trimEnd().length);
  const { start, source, changed } = origin;
  return positionAt(sql, changed && offset > start ? source : source + offset - start);
}

/** The tokens of the one statement in `sql`, without its closing semicolons. */
export function statementTokens(sql: string, dialect: Dialect): Token[] {
  return oneStatement(sql, tokenize(sql, dialect.syntax));
}

function oneStatement(sql: string, tokens: Token[]): Token[] {
  while (isSymbol(tokens.at(-1), ';')) tokens.pop();
  if (tokens.length === 0) throw invalidRequest('The SQL holds no statement.');
  const semicolon = tokens.findIndex((token) => isSymbol(token, ';'));
  if (semicolon === 0 || (semicolon > 0 && !hasBody(wordsOf(tokens)))) {
    throw invalidRequest(
      'The SQL holds several statements. Send one at a time, or all of them as the script of a batch.',
      {
        position: positionAt(sql, tokens[semicolon]!.start),
      },
    );
  }
  return tokens;
}

const MAX_PARAMS = 65_535;
const MAX_CALL_TOKENS = 16_384;
const HIGH_SURROGATE = 0xd800 >> 10;

function* rewrite(
  sql: string,
  tokens: readonly Token[],
  style: ParamStyle,
  dialect: Dialect,
): Steps<{ pieces: Piece[]; slots: (number | string)[] }> {
  let pieces = yield* piecesOf(sql, tokens);
  try {
    if (dialect.escapes) pieces = yield* translateEscapes(pieces, dialect.escapes);
  } catch (error) {
    if (error instanceof EscapeError)
      throw invalidRequest(error.message, { position: positionAt(sql, error.offset) });
    throw error;
  }

  const highest = pieces.reduce(
    (max, { type, text }) => (type === 'numbered' ? Math.max(max, Number(text.slice(1))) : max),
    -1,
  );
  if (highest > MAX_PARAMS) throw invalidRequest(`A statement takes at most ${MAX_PARAMS} parameters.`);
  if (highest >= 0) {
    if (style === 'named') throw invalidRequest('The SQL uses $1 placeholders, so params must be an array.');
    return { pieces, slots: Array.from({ length: highest }, (_, index) => index) };
  }
  if (style === 'none') return { pieces, slots: [] };

  // An escape can reorder or repeat its arguments, so question marks are counted in the caller's order.
  const indexOfMark = markIndexes(pieces);
  const numbered = dialect.syntax.placeholders === 'numbered';
  const slots: (number | string)[] = [];
  const numberOfKey = new Map<number | string, number>();
  const placeholder = (key: number | string): string => {
    if (!numbered) {
      slots.push(key);
      return '?';
    }
    if (!numberOfKey.has(key)) numberOfKey.set(key, slots.push(key));
    return `$${numberOfKey.get(key)}`;
  };
  const rewritten = (piece: Piece, index: number): Piece => {
    if (isSymbol(piece, '??')) return { ...piece, text: '?' };
    const key =
      style === 'named' ? (piece.type === 'named' ? piece.text.slice(1) : undefined) : indexOfMark(piece);
    if (key === undefined) return piece;
    const { type, start, end, before } = piece;
    const next = pieces[index + 1];
    const text = pad(pieces[index - 1], before) + placeholder(key) + pad(next, next?.before);
    return { type, text, start, end, before };
  };
  for (let index = 0; index < pieces.length && slots.length <= MAX_PARAMS; index++) {
    if (endsStep(index)) yield;
    pieces[index] = rewritten(pieces[index]!, index);
  }
  if (slots.length > MAX_PARAMS) throw invalidRequest(`A statement takes at most ${MAX_PARAMS} parameters.`);
  return { pieces, slots };
}

/** The placeholders and escapes, the tokens that these could fuse with, and the last. The rest is `before` them. */
function* piecesOf(sql: string, tokens: readonly Token[]): Steps<Piece[]> {
  const pieces: Piece[] = [];
  for (let index = 0, depth = 0, from = 0; index < tokens.length; index++) {
    if (endsStep(index)) yield;
    const token = tokens[index]!;
    const { type, text, start, end } = token;
    const next = tokens[index + 1];
    if (isSymbol(token, '{')) depth++;
    const mayFuse = type !== 'symbol' && (mayChange(tokens[index - 1]) || mayChange(next));
    if (depth > 0 || mayChange(token) || mayFuse || !next || isSymbol(next, '{')) {
      pieces.push({ type, text, start, end, before: sql.slice(from, start) });
      from = end;
    }
    if (depth > 0 && isSymbol(token, '}')) depth--;
  }
  return pieces;
}

function mayChange(token: Token | undefined): boolean {
  return token?.type === 'symbol'
    ? token.text[0] === '?'
    : token?.type === 'named' || token?.type === 'numbered';
}

/** Gives the index of each question mark, when asked for the pieces in order. */
function markIndexes(pieces: readonly Piece[]): (piece: Piece) => number | undefined {
  const marks = pieces.filter((piece) => isSymbol(piece, '?'));
  let next = 0;
  if (marks.every(({ start }, index) => index === 0 || start > marks[index - 1]!.start))
    return (piece) => (piece === marks[next] ? next++ : undefined);
  const sorted = [...new Set(marks)].sort((a, b) => a.start - b.start);
  const indexes = new Map(sorted.map((piece, index) => [piece, index]));
  return (piece) => indexes.get(piece);
}

/** Blanks keep `limit?offset?` from fusing into one word. */
function pad(neighbour: Piece | undefined, gap: string | undefined): string {
  return gap === '' && neighbour && neighbour.type !== 'symbol' ? ' ' : '';
}

export function countCharacters(text: string): number {
  let count = text.length;
  for (let at = text.search(/[\ud800-\udbff]/); at >= 0 && at < text.length; at++)
    if (text.charCodeAt(at) >> 10 === HIGH_SURROGATE) count--;
  return count;
}

/** A position counts characters from 1, and an offset UTF-16 units from 0. */
export function offsetOf(text: string, position: number): number {
  let offset = 0;
  for (let count = 1; count < position && offset < text.length; count++)
    offset += text.charCodeAt(offset) >> 10 === HIGH_SURROGATE ? 2 : 1;
  return offset;
}

function positionAt(sql: string, offset: number): number {
  return countCharacters(sql.slice(0, offset)) + 1;
}
