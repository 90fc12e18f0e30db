import { atOnce, type Steps } from '#memory/pace.js';
import { Lru } from '../lru.js';
import { classify, wordsOf, type Verb } from '../sql/classify.js';
import type { Syntax } from '../sql/dialect.js';
import { endsStep, reading } from '../sql/long-text.js';
import type { SavepointAction } from '../sql/savepoints.js';
import { isSymbol, keywordOf, tokensOf, unquoted, type Token } from '../sql/tokens.js';

/** How a statement could leave something on its connection, from the least likely to the most. */
export const Residue = { None: 0, ThroughTriggers: 1, ThroughRoutines: 2, Direct: 3 } as const;
export type Residue = (typeof Residue)[keyof typeof Residue];

/** What a statement's text shows, for products that have no complete reset or no reliable read-only mode. */
export interface StatementFacts {
  verb: Verb;
  /** The first few keywords, with blanks between them. */
  start: string;
  residue: Residue;
  insert?: InsertFacts;
  savepoint?: SavepointFacts;
}

export type InsertFacts = {
  /** As written. */
  table: string;
  /** Without quotes. Left out where the statement lists none. */
  columns?: string[];
  /** It ends with one row of VALUES. */
  singleRow: boolean;
};

export type SavepointFacts = {
  action: SavepointAction;
  /** Without quotes. */
  name: string;
  quoted: boolean;
  /** Nothing follows the name. */
  plain: boolean;
};

// Keywords that a bracket can follow, type names, and built-in functions that touch no session state.
const HARMLESS = new Set(
  `SELECT FROM WHERE AND OR NOT IN ON AS JOIN VALUES EXISTS ANY ALL SOME USING OVER BY HAVING SET WHEN THEN ELSE
   CASE LIKE BETWEEN UNION INTERSECT EXCEPT DISTINCT INSERT OUTER TABLE ROW FILTER LIMIT
   CHAR CHARACTER VARCHAR NCHAR NVARCHAR LVARCHAR DEC DECIMAL NUMERIC MONEY FRACTION DATETIME INTERVAL TIME TIMESTAMP
   CAST COUNT SUM MIN MAX AVG COALESCE NULLIF NVL DECODE ABS MOD ROUND TRUNC FLOOR CEIL CEILING POWER SQRT
   UPPER LOWER TRIM LTRIM RTRIM LENGTH CHAR_LENGTH OCTET_LENGTH SUBSTR SUBSTRING REPLACE CONCAT POSITION LPAD RPAD
   EXTRACT DATE DAY MONTH YEAR WEEKDAY MDY EXTEND TO_CHAR TO_DATE ROW_NUMBER RANK DENSE_RANK LAG LEAD`.split(
    /\s+/,
  ),
);
const SEQUENCE_WORDS = new Set(['NEXTVAL', 'NEXT']);
// On MySQL, whether these are comments depends on the server and its version.
const DOUBTFUL_COMMENT = /\/\*M?!|--\x7f/;
const UNREADABLE: StatementFacts = { verb: 'other', start: '', residue: Residue.Direct };
const CACHED_LENGTH = 10_000;

export class StatementReader {
  private readonly known = new Lru<string, StatementFacts>(1000);

  constructor(private readonly syntax: Syntax) {}

  factsOf(sql: string): StatementFacts {
    let facts = this.known.get(sql);
    if (facts) return facts;
    facts = atOnce(this.read(sql));
    if (sql.length <= CACHED_LENGTH) this.known.set(sql, facts);
    return facts;
  }

  /** `factsOf`, for a long text. */
  inSteps(sql: string): Steps<StatementFacts> {
    return reading(sql, this.read(sql));
  }

  /** Every word and quoted name, in capitals. */
  *namesIn(sql: string): Steps<string[]> {
    const names = new Set<string>();
    const tokens = yield* reading(sql, tokensOf(sql, this.syntax, true));
    for (const [index, { type, text }] of tokens.entries()) {
      if (endsStep(index)) yield;
      if (type === 'word' || type === 'name') names.add(unquoted(text).toUpperCase());
    }
    return [...names];
  }

  private *read(sql: string): Steps<StatementFacts> {
    if (this.syntax.mysql && DOUBTFUL_COMMENT.test(sql)) return UNREADABLE;
    const tokens = yield* tokensOf(sql, this.syntax, true);
    const words = wordsOf(tokens);
    yield;
    const verb = classify(tokens, words);
    yield;
    const facts: StatementFacts = {
      verb,
      start: words.slice(0, 4).join(' '),
      residue: residueOf(tokens, words, verb),
    };
    if (words[0] === 'INSERT') facts.insert = insertOf(sql, tokens);
    if (verb === 'savepoint') facts.savepoint = savepointOf(tokens);
    return facts;
  }
}

function residueOf(tokens: readonly Token[], words: readonly string[], verb: Verb): Residue {
  if (['commit', 'rollback', 'savepoint', 'transaction'].includes(verb)) return Residue.None;
  if (words[0] === 'CALL' || /^EXECUTE (PROCEDURE|FUNCTION) /.test(words.slice(0, 3).join(' '))) {
    return Residue.ThroughRoutines;
  }
  const selectsInto = verb === 'dml' && ['SELECT', 'WITH'].includes(words[0]!) && words.includes('INTO');
  // `@x := 1` sets a variable on MySQL, and `SET(@x, 1)` on H2.
  const assigns = tokens.some(
    (token, index) =>
      (isSymbol(token, ':') && isSymbol(tokens[index + 1], '=')) ||
      (keywordOf(token) === 'SET' && isSymbol(tokens[index + 1], '(') && isSymbol(tokens[index + 2], '@')),
  );
  if ((verb !== 'select' && verb !== 'dml') || selectsInto || assigns) return Residue.Direct;
  if (words.some((word) => SEQUENCE_WORDS.has(word)) || tokens.some(isCall)) return Residue.ThroughRoutines;
  return verb === 'dml' ? Residue.ThroughTriggers : Residue.None;
}

function isCall(token: Token, index: number, tokens: readonly Token[]): boolean {
  if (!isSymbol(tokens[index + 1], '(') || (token.type !== 'word' && token.type !== 'name')) return false;
  let first = index;
  while (isSymbol(tokens[first - 1], '.') || isSymbol(tokens[first - 1], ':')) first -= 2;
  // In `INSERT INTO t (a, b)` the bracket holds columns.
  if (keywordOf(tokens[first - 1]) === 'INTO') return false;
  return first < index || !HARMLESS.has(keywordOf(token) ?? '');
}

function insertOf(sql: string, tokens: readonly Token[]): InsertFacts | undefined {
  if (keywordOf(tokens[1]) !== 'INTO' || !tokens[2]) return undefined;
  let at = 3;
  while (tokens[at + 1] && ['.', ':', '@'].some((symbol) => isSymbol(tokens[at], symbol))) at += 2;
  const table = sql.slice(tokens[2].start, tokens[at - 1]!.end);
  let columns: string[] | undefined;
  if (isSymbol(tokens[at], '(') && keywordOf(tokens[at + 1]) !== 'SELECT') {
    const close = groupEnd(tokens, at);
    columns = tokens
      .slice(at, close)
      .filter(({ type }) => type !== 'symbol')
      .map(({ text }) => unquoted(text));
    at = close + 1;
  }
  const hasValues = keywordOf(tokens[at]) === 'VALUES' && isSymbol(tokens[at + 1], '(');
  return { table, columns, singleRow: hasValues && groupEnd(tokens, at + 1) === tokens.length - 1 };
}

function savepointOf(tokens: readonly Token[]): SavepointFacts | undefined {
  const first = keywordOf(tokens[0]);
  const action = first === 'SAVEPOINT' ? 'set' : first === 'RELEASE' ? 'release' : 'rollback';
  let at = action === 'rollback' ? tokens.findIndex((token) => keywordOf(token) === 'TO') + 1 : 1;
  if (action !== 'set' && keywordOf(tokens[at]) === 'SAVEPOINT') at++;
  const name = tokens[at];
  if (name?.type !== 'word' && name?.type !== 'name') return undefined;
  return { action, name: unquoted(name.text), quoted: name.type === 'name', plain: at === tokens.length - 1 };
}

/** The index of the bracket that closes the one at `open`, or else the number of tokens. */
export function groupEnd(tokens: readonly Token[], open: number): number {
  let depth = 0;
  const close = tokens.findIndex(
    (token, index) =>
      index >= open && (depth += Number(isSymbol(token, '(')) - Number(isSymbol(token, ')'))) === 0,
  );
  return close < 0 ? tokens.length : close;
}
