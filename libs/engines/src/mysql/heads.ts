// Statements whose first word shows that they cannot end a transaction. Anything but blanks and plain
// comments before that word leaves that open: the server may skip an executable comment.
const LEAD = String.raw`^(?:[\s(]|(?:--[ \t]|#)[^\n]*\n|\/\*(?!M?!)(?:[^*]|\*(?!\/))*\*\/)*`;
const HEAD_LENGTH = 2000;

const head = (words: string): RegExp => new RegExp(`${LEAD}(?:${words})(?![\\w$:\u0080-\uffff])`, 'i');

const QUERY = head(
  String.raw`select|with|values|table|show|explain|describe|desc|analyze(?:\s+format\s*=\s*json)?\s+select`,
);
const OTHER = head(
  String.raw`insert|update|delete|replace|do|use|savepoint|release|rollback(?:\s+work)?\s+to|signal|get`,
);
const WRITE = head('insert|update|delete|replace');
const SET = head('set');
const SET_STATEMENT = new RegExp(String.raw`${LEAD}set\s+statement\s+([\w\s=,.]+?)\s+for\s`, 'i');
// What a SET can commit by, or make writable.
const RISKY_SETTING =
  /(?<![@\w])(password|role|statement|transaction)\b|autocommit|read_only|global|persist|\/\*M?!/i;

export function isQuery(sql: string): boolean {
  return QUERY.test(sql.slice(0, HEAD_LENGTH));
}

export function isPlainWrite(sql: string): boolean {
  return WRITE.test(sql.slice(0, HEAD_LENGTH));
}

/** `looksPlain` is what the tokens say, which holds unless the server reads a comment otherwise. */
export function mayCommit(sql: string, looksPlain: boolean): boolean {
  return (!looksPlain || sql.includes('--\x7f') || /\/\*M?!/.test(sql)) && !keepsTransaction(sql);
}

export function keepsTransaction(sql: string): boolean {
  const start = sql.slice(0, HEAD_LENGTH);
  if (QUERY.test(start) || OTHER.test(start)) return true;
  const [prefix, settings] = SET_STATEMENT.exec(start) ?? [];
  if (prefix === undefined) return SET.test(start) && !RISKY_SETTING.test(sql);
  const rest = start.slice(prefix.length);
  return !RISKY_SETTING.test(settings!) && (QUERY.test(rest) || OTHER.test(rest));
}
