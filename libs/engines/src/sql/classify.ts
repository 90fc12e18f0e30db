import { isSymbol, keywordOf, type Token } from './tokens.js';

/**
 * What a statement looks like. It steers routing and reruns, and is never trusted to keep a write out:
 * a `select` can write through a function. `commit` and `rollback` are the plain forms alone;
 * `transaction` is any other statement that starts or ends one.
 */
export type Verb = 'select' | 'dml' | 'ddl' | 'commit' | 'rollback' | 'savepoint' | 'transaction' | 'other';

const READS = new Set(['SELECT', 'VALUES', 'TABLE', 'WITH', 'SHOW']);
const WRITES = new Set(['INSERT', 'UPDATE', 'DELETE', 'MERGE', 'REPLACE']);
const DEFINITIONS = new Set(['CREATE', 'ALTER', 'DROP', 'TRUNCATE', 'RENAME', 'GRANT', 'REVOKE', 'COMMENT']);
const ROUTINES = new Set(['FUNCTION', 'PROCEDURE', 'TRIGGER', 'RULE', 'EVENT', 'PACKAGE']);
const NOISE = new Set(['WORK', 'TRANSACTION']);

export function wordsOf(tokens: readonly Token[]): string[] {
  return tokens.filter((token) => token.type === 'word').map((token) => token.text.toUpperCase());
}

export function classify(tokens: readonly Token[], words: readonly string[]): Verb {
  const [first = '', second] = words;
  if (READS.has(first)) return first !== 'SHOW' && holdsWrite(tokens) ? 'dml' : 'select';
  if (WRITES.has(first)) return 'dml';
  if (DEFINITIONS.has(first)) return 'ddl';
  const rest = words.slice(1).filter((word) => !NOISE.has(word));
  const plain = rest.length === 0 && words.length === tokens.length;
  switch (first) {
    case 'COMMIT':
    case 'END':
      return plain ? 'commit' : 'transaction';
    case 'ROLLBACK':
    case 'ABORT':
      return plain ? 'rollback' : rest[0] === 'TO' ? 'savepoint' : 'transaction';
    case 'SAVEPOINT':
    case 'RELEASE':
      return 'savepoint';
    case 'BEGIN':
      return second === 'NOT' ? 'other' : 'transaction';
    case 'START':
    case 'PREPARE':
      return second === 'TRANSACTION' ? 'transaction' : 'other';
    case 'XA':
      return 'transaction';
    default:
      return 'other';
  }
}

/** A write in a WITH clause, or SELECT INTO. */
function holdsWrite(tokens: readonly Token[]): boolean {
  return tokens.some((token, index) => {
    const word = keywordOf(token) ?? '';
    const previous = tokens[index - 1];
    if (word === 'INTO') return !isSymbol(previous, '.') && keywordOf(previous) !== 'AS';
    const startsStatement = isSymbol(previous, '(') || isSymbol(previous, ')');
    return WRITES.has(word) && startsStatement && !isSymbol(tokens[index + 1], '(');
  });
}

/** Whether semicolons can belong to the statement, as in the body of a routine. */
export function hasBody(words: readonly string[]): boolean {
  if (words[0] === 'BEGIN') return words[1] === 'NOT';
  return (
    (words[0] === 'CREATE' || words[0] === 'ALTER') && words.slice(1, 8).some((word) => ROUTINES.has(word))
  );
}

const NOT_CALLS = new Set(
  'SELECT FROM WHERE AND OR NOT IN ON AS JOIN VALUES EXISTS ANY ALL USING OVER CAST COUNT SUM MIN MAX AVG COALESCE'.split(
    ' ',
  ),
);

/** Whether the text calls a function that could write. */
export function callsFunction(tokens: readonly Token[]): boolean {
  return tokens.some((token, index) => {
    if (token.type === 'word' && /^next(val)?$/i.test(token.text)) return true;
    if (!isSymbol(tokens[index + 1], '(')) return false;
    return token.type === 'name' || (token.type === 'word' && !NOT_CALLS.has(token.text.toUpperCase()));
  });
}

/** Whether it says FOR UPDATE or FOR NO KEY UPDATE. */
export function locksRows(tokens: readonly Token[]): boolean {
  return tokens.some(
    (token, index) => keywordOf(token) === 'FOR' && /^(UPDATE|NO)$/.test(keywordOf(tokens[index + 1]) ?? ''),
  );
}

const AFTER_FROM = new Set(['WHERE', 'ORDER', 'LIMIT', 'OFFSET', 'FETCH', 'FOR']);
const COMBINES_ROWS = new Set(['JOIN', 'GROUP', 'HAVING', 'DISTINCT', 'UNION', 'INTERSECT', 'EXCEPT']);

/** The table of a SELECT that reads exactly one, with no join or grouping, as it is written there. */
export function singleTable(tokens: readonly Token[]): string | undefined {
  let depth = 0;
  const outer = tokens.filter((token) => {
    if (isSymbol(token, ')')) depth--;
    const isOuter = depth === 0;
    if (isSymbol(token, '(')) depth++;
    return isOuter;
  });
  const words = outer.map((token) => keywordOf(token) ?? '');
  const combines = words.some((word, index) => COMBINES_ROWS.has(word) && words[index + 1] !== 'FROM');
  const from = words.findIndex((word, index) => word === 'FROM' && words[index - 1] !== 'DISTINCT');
  if (words[0] !== 'SELECT' || from < 0 || combines) return undefined;

  const end = words.findIndex((word, index) => index > from && AFTER_FROM.has(word));
  const source = outer.slice(from + 1, end < 0 ? undefined : end);
  if (keywordOf(source[0]) === 'ONLY') source.shift();
  // Folded literals start with their comma.
  const isPunctuation = ({ type, text }: Token): boolean =>
    type === 'symbol' ? text !== '.' : text[0] === ',';
  if (source.length === 0 || source.some(isPunctuation)) return undefined;
  let parts = 1;
  while (isSymbol(source[parts], '.')) parts += 2;
  return source
    .slice(0, parts)
    .map((token) => token.text)
    .join('');
}
