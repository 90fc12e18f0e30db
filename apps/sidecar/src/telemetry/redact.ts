// SQL text for logs and traces. Wherever it is unsure what is a value, it says less.
import type { Syntax } from '#engines/sql/dialect.js';
import { keywordOf, tokenize, type Token } from '#engines/sql/tokens.js';

export interface RedactedSql {
  /** With `?` for each literal, and without comments. `…` marks where it was cut. */
  text: string;
  /** Its first keyword, if that is a known one. */
  operation: string | undefined;
}

export const MAX_SQL_LENGTH = 2048;

const keywords = (list: string): ReadonlySet<string | undefined> => new Set(list.split(' '));
/** In these a bare word is a keyword or a name. In others it can be a value: `IDENTIFIED BY hunter2`. */
const DATA_STATEMENTS = keywords('SELECT INSERT UPDATE DELETE MERGE REPLACE WITH VALUES TABLE CALL EXECUTE');
const OTHER_STATEMENTS = keywords(
  'ALTER ANALYZE BEGIN CLOSE CLUSTER COMMENT COMMIT COPY CREATE DEALLOCATE DECLARE DISCARD DO DROP END EXPLAIN ' +
    'FETCH GRANT LISTEN LOCK NOTIFY PREPARE REFRESH REINDEX RELEASE RENAME RESET REVOKE ROLLBACK SAVEPOINT SET ' +
    'SHOW START TRUNCATE USE VACUUM',
);
const OBJECT_KINDS = keywords(
  'TABLE INDEX VIEW SCHEMA SEQUENCE FUNCTION PROCEDURE TRIGGER ROLE USER DATABASE',
);
const LITERAL_WORDS = keywords('TRUE FALSE');

export function redactSql(sql: string, syntax: Syntax): RedactedSql {
  const tokens = tokenize(sql.slice(0, MAX_SQL_LENGTH), syntax);
  const first = tokens.findIndex(({ text }) => text !== '(' && text !== '{');
  const operation = keywordOf(tokens[first]);
  if (DATA_STATEMENTS.has(operation)) {
    const kept = tokens.slice(0, trustedLength(tokens, syntax));
    const whole = kept.length === tokens.length && sql.length <= MAX_SQL_LENGTH;
    return { text: withoutLiterals(kept, syntax) + (whole ? '' : ' …'), operation };
  }
  if (!OTHER_STATEMENTS.has(operation)) return { text: '…', operation: undefined };
  const kind = keywordOf(tokens[first + 1]);
  const words = OBJECT_KINDS.has(kind) ? [operation, kind] : [operation];
  return { text: [...words, ...(tokens.length > words.length ? ['…'] : [])].join(' '), operation };
}

/** How many tokens the server is sure to read as the tokenizer did. */
function trustedLength(tokens: readonly Token[], syntax: Syntax): number {
  const known = syntax.dollarQuotes === true || syntax.mysql === true;
  const doubt = tokens.findIndex((token, index) => {
    const { type, text } = token;
    // An unknown database may quote in ways of its own: `$$…$$`, `q'[…]'`.
    if (!known && (/^[$#]/.test(text) || (/^n?q$/i.test(text) && touches(token, tokens[index + 1]))))
      return true;
    if (type !== 'string' && type !== 'name') return false;
    // Whether a backslash escapes a quote depends on the server's settings.
    if (/\\['"]/.test(text)) return true;
    // A value that was pasted in with its own quote unescaped, as in 'O'Brien'.
    const next = tokens[index + 1];
    return !isClosed(text) || (touches(token, next) && next!.type !== 'symbol');
  });
  if (doubt < 0) return tokens.length;
  // One stray quote turns all that follows inside out, and it can be in any earlier string.
  const firstString = tokens.findIndex(({ type }) => type === 'string');
  return firstString < 0 ? doubt : Math.min(doubt, firstString);
}

function withoutLiterals(tokens: readonly Token[], syntax: Syntax): string {
  let text = '';
  let inNumber = false;
  for (const [index, token] of tokens.entries()) {
    const joined = touches(tokens[index - 1], token);
    // The tokenizer splits 1.5e10, 0xFF and 1_000.
    if (inNumber && joined && (token.type === 'word' || token.type === 'number' || token.text === '.'))
      continue;
    inNumber = token.type === 'number';
    text += (joined || index === 0 ? '' : ' ') + (isLiteral(token, syntax) ? '?' : token.text);
  }
  return text;
}

function isLiteral(token: Token, syntax: Syntax): boolean {
  // Informix and others take "text" for a string.
  if (token.type === 'name') return !syntax.dollarQuotes && !syntax.mysql;
  return token.type === 'string' || token.type === 'number' || LITERAL_WORDS.has(keywordOf(token));
}

function isClosed(quoted: string): boolean {
  const quote = /['"`$]/.exec(quoted)![0];
  return quoted.split(quote).length % 2 === 1 || quote === '$';
}

function touches(before: Token | undefined, after: Token | undefined): boolean {
  return before !== undefined && before.end === after?.start;
}
