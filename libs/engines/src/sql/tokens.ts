import { atOnce, paced, type Owner, type Steps } from '#memory/pace.js';
import type { Syntax } from './dialect.js';
import { endsStep, reading } from './long-text.js';
import { quotedEnd, Scanner } from './scanner.js';
import type { Part, Token } from './token.js';

export * from './token.js';

/**
 * Splits SQL, dropping blanks and comments. An unclosed quote runs to the end, for the server to report.
 * With `foldLists`, a run of literals in a long statement, such as the rows of a dump, becomes a few `string`s,
 * each of which starts with its comma.
 */
export function tokenize(sql: string, syntax: Syntax, foldLists = false, part?: Part): Token[] {
  return atOnce(tokensOf(sql, syntax, foldLists, part));
}

/** `tokenize` with folded lists, for a caller's text, which can be long. */
export function readTokens(sql: string, syntax: Syntax, owner?: Owner): Promise<Token[]> {
  return paced(reading(sql, tokensOf(sql, syntax, true)), owner);
}

/** `tokenize`, in steps. */
export function* tokensOf(sql: string, syntax: Syntax, foldLists = false, part?: Part): Steps<Token[]> {
  const read = (escapedQuotes: string): Steps<Token[]> =>
    tokensWith(escapedQuotes, sql, syntax, foldLists, part);
  if (!syntax.mysql) return yield* read('');
  // MySQL's sql_mode decides in which quotes a backslash is an escape. The reading that is best formed is taken.
  const usual = yield* read(`'"`);
  if (!usual.some(({ type, text }) => type === 'string' && hasEscapedQuote(text))) return usual;
  let best = { escapedQuotes: `'"`, faults: yield* faultsOf(usual, sql, `'"`) };
  if (best.faults === 0) return usual;
  for (const escapedQuotes of ["'", '']) {
    const faults = yield* faultsOf(yield* read(escapedQuotes), sql, escapedQuotes);
    if (faults < best.faults) best = { escapedQuotes, faults };
  }
  // Again, so that it is the last that `part` has seen.
  return yield* read(best.escapedQuotes);
}

/** Like `tokensOf`, where it is known inside which quotes a backslash is an escape. */
export function* tokensWith(
  escapedQuotes: string,
  sql: string,
  syntax: Syntax,
  foldLists = false,
  part?: Part,
): Steps<Token[]> {
  const scanner = new Scanner(escapedQuotes, sql, syntax, foldLists, part);
  while (scanner.advance()) yield;
  return scanner.tokens;
}

export function hasEscapedQuote(text: string): boolean {
  return text.includes('\\') && /\\['"]/.test(text);
}

/**
 * An unclosed string or a stray backslash cannot be right. A lone parenthesis is unlikely, and so is a
 * string that touches a word or a comment.
 */
function* faultsOf(tokens: readonly Token[], sql: string, escapedQuotes: string): Steps<number> {
  let [faults, open] = [0, 0];
  for (let index = 0; index < tokens.length; index++) {
    if (endsStep(index)) yield;
    const { type, text, start, end } = tokens[index]!;
    if (type === 'symbol' && text === '\\' && sql[end] !== 'N') return Infinity;
    if (type === 'symbol') open += text === '(' ? 1 : text === ')' ? -1 : 0;
    if (type !== 'string' || !/['"]/.test(text[0]!)) continue;
    if (end === sql.length && quotedEnd(`${text} `, 0, escapedQuotes.includes(text[0]!)) > end - start)
      return Infinity;
    if (/^([\w#]|--|\/\*)/.test(sql.slice(end, end + 2))) faults++;
  }
  return faults + Math.abs(open);
}
