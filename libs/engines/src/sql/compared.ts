// Finds the placeholders whose text IN, ANY or ALL compares as an item. An array there would equal nothing.
// One that a function, an operator or a condition takes first, as in `translate(?, '[]', '')`, is none of them.
import type { Steps } from '#memory/pace.js';
import { endsStep } from './long-text.js';
import { isSymbol, keywordOf, type Token } from './tokens.js';

const words = (list: string): ReadonlySet<string | undefined> => new Set(list.trim().split(/\s+/));

/** Functions whose result is, or holds, their argument, which still looks like JSON. */
const PASS_ANY = words('ROW ARRAY UNNEST COALESCE IFNULL NVL GREATEST LEAST MIN MAX');
const PASS_ALONE = words('LOWER UPPER LCASE UCASE INITCAP UNACCENT TRIM BTRIM LTRIM RTRIM CONCAT');
/** Split at its commas, JSON text keeps its brackets. */
const SPLITS = words('STRING_TO_ARRAY STRING_TO_TABLE REGEXP_SPLIT_TO_ARRAY REGEXP_SPLIT_TO_TABLE');
const TEXT_TYPES = words('TEXT VARCHAR CHAR CHARACTER NCHAR NVARCHAR LVARCHAR BPCHAR NAME CITEXT BINARY');
/** Clauses whose values are the result of their query or CASE. */
const RESULTS = words('SELECT VALUES THEN ELSE');
const CONDITIONS = words('WITH WHERE JOIN ON GROUP HAVING WINDOW ORDER LIMIT OFFSET FETCH WHEN');
const BEFORE_VALUE = words('SELECT VALUES THEN ELSE FROM DISTINCT ALL BINARY UNION EXCEPT INTERSECT');
const OPERATORS = words(`AND OR XOR NOT IN IS ISNULL NOTNULL LIKE ILIKE RLIKE REGEXP SIMILAR BETWEEN
  OPERATOR DIV MOD AT MEMBER`);

/** A placeholder, or a pair of brackets or a CASE. `first` and `last` are indexes of tokens. */
interface Term {
  first: number;
  last: number;
  outer?: Group;
  /** The clause of `outer` that it is in, and the number of commas before it there. */
  clause: string;
  place: number;
}

interface Group extends Term {
  /** The clause that is being read, and the commas so far. */
  reading: string;
  commas: number;
  /** It is a query that gives one column of one table, with no condition. */
  passesTable: boolean;
  /** What it gives is compared. */
  compared?: boolean;
}

/** The indexes of those placeholders. */
export function* comparedPlaceholders(tokens: readonly Token[]): Steps<Set<number>> {
  const compared = new Set<number>();
  // An outer group comes before what it holds.
  for (const [index, term] of (yield* termsOf(tokens)).entries()) {
    if (endsStep(index)) yield;
    if (isGroup(term)) term.compared = startsList(tokens, term) || isCompared(tokens, term);
    else if (isCompared(tokens, term)) compared.add(term.first);
  }
  return compared;
}

function isPlaceholder(token: Token | undefined): boolean {
  return token?.type === 'numbered' || isSymbol(token, '?');
}

/** Also one that starts a run of folded literals. */
export function isComma(token: Token | undefined): boolean {
  return token?.text[0] === ',';
}

function isGroup(term: Term): term is Group {
  return 'reading' in term;
}

function* termsOf(tokens: readonly Token[]): Steps<Term[]> {
  const terms: Term[] = [];
  let outer: Group | undefined;
  for (let at = 0; at < tokens.length; at++) {
    if (endsStep(at)) yield;
    const token = tokens[at]!;
    const word = isSymbol(tokens[at - 1], '.') ? undefined : keywordOf(token);
    const [clause, place] = outer ? [outer.reading, outer.commas] : ['', 0];
    if (isSymbol(token, '(') || isSymbol(token, '[') || word === 'CASE') {
      const reading = word ?? '';
      outer = { first: at, last: at, outer, clause, place, reading, commas: 0, passesTable: false };
      terms.push(outer);
    } else if (!outer) continue;
    else if (isPlaceholder(token)) terms.push({ first: at, last: at, outer, clause, place });
    else if (isSymbol(token, ')') || isSymbol(token, ']') || (word === 'END' && isCase(tokens, outer))) {
      // A column named `end` or `case` can leave a CASE open.
      while (!word && outer.outer && isCase(tokens, outer)) outer = outer.outer;
      outer.last = at;
      outer = outer.outer;
    } else if (isComma(token)) {
      outer.commas++;
      outer.passesTable = false;
    } else if (word === 'FROM' || RESULTS.has(word) || CONDITIONS.has(word)) {
      outer.passesTable = word === 'FROM' && selectsOneName(tokens, at);
      outer.reading = word!;
    }
  }
  return terms;
}

function isCase(tokens: readonly Token[], group: Group): boolean {
  return tokens[group.first]!.type === 'word';
}

/** Whether the FROM at `from` follows `SELECT a`, `SELECT t.a` or `SELECT *`. */
function selectsOneName(tokens: readonly Token[], from: number): boolean {
  return /^(SELECT|DISTINCT)$/.test(
    keywordOf(tokens[from - (isSymbol(tokens[from - 2], '.') ? 4 : 2)]) ?? '',
  );
}

function startsList(tokens: readonly Token[], { first: open, outer }: Group): boolean {
  const word = keywordOf(tokens[open - 1]) ?? '';
  if (word === 'IN') return keywordOf(outer && tokens[outer.first - 1]) !== 'POSITION';
  // Not the ALL of UNION ALL.
  const before = tokens[open - 2];
  return (
    /^(ANY|SOME|ALL)$/.test(word) && (before?.type === 'symbol' || /LIKE$/.test(keywordOf(before) ?? ''))
  );
}

function isCompared(tokens: readonly Token[], term: Term): boolean {
  const { outer, clause, first, last } = term;
  if (!outer?.compared) return false;
  if (clause === 'FROM' ? !outer.passesTable : clause !== '' && !RESULTS.has(clause)) return false;
  const previous = tokens[first - 1]!;
  const isCall = isGroup(term) && previous.type === 'word' && !BEFORE_VALUE.has(keywordOf(previous));
  const start = isCall ? first - (isSymbol(tokens[first - 2], '.') ? 3 : 1) : first;
  const before = tokens[start - 1];
  if (start - 1 !== outer.first && !isComma(before) && !BEFORE_VALUE.has(keywordOf(before))) return false;
  const end = afterTextCasts(tokens, last + 1, !isGroup(term));
  const next = tokens[end];
  const endsValue =
    end === outer.last || isComma(next) || (next?.type !== 'symbol' && !OPERATORS.has(keywordOf(next)));
  return endsValue && passesOn(tokens, outer, term, end);
}

/** Whether a group gives on the value of `term`, which ends before `end`. */
function passesOn(tokens: readonly Token[], group: Group, term: Term, end: number): boolean {
  const name = isCase(tokens, group) ? undefined : keywordOf(tokens[group.first - 1]);
  if (!name || BEFORE_VALUE.has(name) || PASS_ANY.has(name) || startsList(tokens, group)) return true;
  if (name === 'IF') return term.place > 0;
  if (term.place > 0) return false;
  if (name === 'NULLIF' || keywordOf(tokens[end]) === 'USING') return true;
  if (name === 'CAST' || name === 'CONVERT')
    return keepsText(tokens[end + 1], isPlaceholder(tokens[end - 1]));
  if (SPLITS.has(name)) return /^,\s*','$/.test(tokens[end]!.text) || tokens[end + 1]?.text === "','";
  return PASS_ALONE.has(name) && end === group.last;
}

/** A cast right on a placeholder gives it its type, of which the engine judges. */
function keepsText(type: Token | undefined, onPlaceholder: boolean): boolean {
  return onPlaceholder ? !/json/i.test(type?.text ?? '') : TEXT_TYPES.has(keywordOf(type));
}

/** The index after any collations, and casts that leave text as it is. */
function afterTextCasts(tokens: readonly Token[], at: number, onPlaceholder: boolean): number {
  for (; ; onPlaceholder = false) {
    const isCast = isSymbol(tokens[at], '::');
    if (!isCast && keywordOf(tokens[at]) !== 'COLLATE') return at;
    let name = at + 1;
    while (isSymbol(tokens[name + 1], '.')) name += 2;
    if (isCast && !keepsText(tokens[name], onPlaceholder)) return at;
    at = name + (keywordOf(tokens[name + 1]) === 'VARYING' ? 2 : 1);
    if (isSymbol(tokens[at], '(') && isSymbol(tokens[at + 2], ')')) at += 3;
    if (isSymbol(tokens[at], '[') && isSymbol(tokens[at + 1], ']')) at += 2;
  }
}
