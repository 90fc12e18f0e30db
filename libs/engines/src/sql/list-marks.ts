// Finds the placeholders of a statement, and how each stands to an IN list.
import type { Steps } from '#memory/pace.js';
import { comparedPlaceholders, isComma } from './compared.js';
import type { Dialect } from './dialect.js';
import { endsStep } from './long-text.js';
import { isSymbol, keywordOf, tokenize, tokensOf, type Token } from './tokens.js';

/** A placeholder in compiled SQL. */
export interface Mark {
  start: number;
  end: number;
  /** The index of its value. */
  slot: number;
  list?: InList;
  /** IN, ANY or ALL compares its text as an item. */
  compared: boolean;
}

/** `[NOT] IN (?)`. Its mark spans all of that. */
export interface InList {
  negated: boolean;
  /** The text around the placeholder, such as `::uuid`, which each item gets. */
  before: string;
  after: string;
  /** The number of columns on the left, as in `(a, b) IN (?)`. */
  width: number;
  /** Absent unless it is sure where that starts, and a comparison may follow the list. */
  left?: LeftSide;
}

export interface LeftSide {
  start: number;
  end: number;
  /** It is picked out of a document, and so is as likely to be a scalar as an array. */
  isField: boolean;
}

/** Types that take an array as one value. */
export const HOLDS_ARRAYS = /\b(jsonb?|array)\b|\[/i;
const BEFORE_ROW = new Set('WHERE AND OR NOT ON WHEN THEN ELSE SELECT HAVING ROW BY RETURNING'.split(' '));
const BEFORE_LEFT = new Set([...BEFORE_ROW, 'XOR', 'DISTINCT']);
const PICKS_FIELD = /->|#>|\]|\bjsonb?_(extract|path_query)/i;
const MAX_LEFT_TOKENS = 200;

export function* findMarks(sql: string, { syntax }: Dialect): Steps<Mark[]> {
  if (!/\b(in|any|some|all)\b/i.test(sql)) return [];
  const tokens = yield* tokensOf(sql, syntax, true);
  const compared = yield* comparedPlaceholders(tokens);
  const numbered = syntax.placeholders === 'numbered';
  const marks: Mark[] = [];
  const open: number[] = [];
  for (let index = 0; index < tokens.length; index++) {
    if (endsStep(index)) yield;
    const token = tokens[index]!;
    if (isSymbol(token, '(')) open.push(index);
    else if (isSymbol(token, ')')) open.pop();
    if (numbered ? token.type !== 'numbered' : !isSymbol(token, '?')) continue;
    const slot = numbered ? Number(token.text.slice(1)) - 1 : marks.length;
    const span = listAround(sql, tokens, index, open);
    const { start, end } = span ?? token;
    marks.push({ slot, compared: compared.has(index), start, end, list: span?.list });
  }
  return marks;
}

/**
 * The list that the placeholder at `index` is the whole of, with any parentheses, casts and collation. `around`
 * has the parentheses that are open there.
 */
function listAround(
  sql: string,
  tokens: readonly Token[],
  index: number,
  around: readonly number[],
): Omit<Mark, 'slot' | 'compared'> | undefined {
  let open = index - 1;
  let close = afterSuffixes(tokens, index + 1);
  for (; keywordOf(tokens[open - 1]) !== 'IN'; open--) {
    if (!isSymbol(tokens[open], '(')) return undefined;
    if (keywordOf(tokens[open - 1]) === 'CAST' && keywordOf(tokens[close]) === 'AS') {
      close = afterName(tokens, close);
      open--;
    }
    if (!isSymbol(tokens[close], ')')) return undefined;
    close = afterSuffixes(tokens, close + 1);
  }
  if (!isSymbol(tokens[open], '(') || !isSymbol(tokens[close], ')')) return undefined;
  // The IN of `position('a' in (?))` starts no list.
  if (keywordOf(tokens[(around.findLast((at) => at < open) ?? 0) - 1]) === 'POSITION') return undefined;
  const before = sql.slice(tokens[open + 1]!.start, tokens[index]!.start);
  const after = sql.slice(tokens[index]!.end, tokens[close - 1]!.end);
  if (HOLDS_ARRAYS.test(after)) return undefined;
  const negated = keywordOf(tokens[open - 2]) === 'NOT';
  const first = open - (negated ? 2 : 1);
  return {
    start: tokens[first]!.start,
    end: tokens[close]!.end,
    list: {
      negated,
      before,
      after,
      width: widthBefore(tokens, first),
      left: leftSide(sql, tokens, first, close),
    },
  };
}

/** The operand of the `[NOT] IN (…)` that runs from `first` to `last`. */
function leftSide(sql: string, tokens: readonly Token[], first: number, last: number): LeftSide | undefined {
  if (tokens[last + 1]?.type === 'symbol' && !'),'.includes(tokens[last + 1]!.text)) return undefined;
  for (let at = first - 1, depth = 0; at >= 0 && at >= first - MAX_LEFT_TOKENS; at--) {
    const [token, next] = [tokens[at]!, tokens[at + 1]!];
    const word = isSymbol(tokens[at - 1], '.') ? undefined : keywordOf(token);
    if (word === 'IN') break;
    if (isSymbol(token, ')') || isSymbol(token, ']') || word === 'END') depth++;
    else if (isSymbol(token, '(') || isSymbol(token, '[') || word === 'CASE') depth--;
    else if (depth > 0) continue;
    else if (isSymbol(token, ',') || BEFORE_LEFT.has(word ?? '')) depth--;
    else if (isComma(token) || isComparison(tokens, at)) break;
    // Two words in a row, as in `a LIKE b`.
    else if (token.type !== 'symbol' && next.type !== 'symbol' && at < first - 1) break;
    if (depth >= 0) continue;
    const [start, end] = [next.start, tokens[first - 1]!.end];
    const text = sql.slice(start, end);
    return text === '' ? undefined : { start, end, isField: PICKS_FIELD.test(text) };
  }
  return undefined;
}

/** Not the end of `->`, `->>` or `#>`. */
function isComparison(tokens: readonly Token[], at: number): boolean {
  const { type, text } = tokens[at]!;
  return (
    type === 'symbol' && (text === '>' ? !/^[-#>]$/.test(tokens[at - 1]?.text ?? '') : '<='.includes(text))
  );
}

/** The index after any `::type` and `COLLATE name` that start at `at`. */
function afterSuffixes(tokens: readonly Token[], at: number): number {
  while (isSymbol(tokens[at], '::') || keywordOf(tokens[at]) === 'COLLATE') at = afterName(tokens, at + 1);
  return at;
}

/** The index after the name of a type or a collation, such as `timestamp(3) with time zone`. */
function afterName(tokens: readonly Token[], at: number): number {
  for (let inLength = false; at < tokens.length; at++) {
    const token = tokens[at]!;
    if (inLength && (token.type === 'number' || isSymbol(token, ','))) continue;
    if (isSymbol(token, inLength ? ')' : '(')) inLength = !inLength;
    else if (token.type !== 'word' && token.type !== 'name' && !isSymbol(token, '.')) break;
  }
  return at;
}

/** The number of values in the row that ends before `end`; 1 for anything that is no row. */
function widthBefore(tokens: readonly Token[], end: number): number {
  if (!isSymbol(tokens[end - 1], ')')) return 1;
  let width = 1;
  let at = end - 2;
  for (let depth = 1; at >= 0 && depth > 0; at--) {
    const token = tokens[at];
    if (isSymbol(token, ')') || isSymbol(token, ']')) depth++;
    else if (isSymbol(token, '(') || isSymbol(token, '[')) depth--;
    else if (depth === 1 && isComma(token)) width += commasIn(token!);
  }
  const isSubquery = /^(SELECT|WITH)$/.test(keywordOf(tokens[at + 2]) ?? '');
  const isCall = tokens[at]?.type !== 'symbol' && !BEFORE_ROW.has(keywordOf(tokens[at]) ?? '');
  return isSubquery || isCall ? 1 : width;
}

/** Folded literals have several. */
function commasIn({ text }: Token): number {
  return text === ',' ? 1 : tokenize(text, { placeholders: 'positional' }).filter(isComma).length;
}
