import type { Form } from '../jdbc/bridge/protocol.js';
import { doubleQuoted, type Dialect } from '../sql/dialect.js';

/** The driver translates JDBC escapes itself. */
export const dialect: Dialect = {
  syntax: { placeholders: 'positional', braceComments: true },
  // Without DELIMIDENT, double quotes make a string.
  quoteName: (name) => (/^[a-z_][a-z\d_$]*$/.test(name) ? name : doubleQuoted(name)),
  checksLists: true,
  refuse([first, second]) {
    const switches = ['DATABASE', 'CONNECT', 'DISCONNECT'].includes(first ?? '');
    if (!switches && !['CLOSE DATABASE', 'SET CONNECTION'].includes(`${first} ${second}`)) return undefined;
    return 'A pooled connection stays in its database. Write database:table, or add a datasource.';
  },
};

/** By type name. The driver reports every DATETIME as a timestamp, and several of these as CHAR or OTHER. */
export const TYPE_OVERRIDES: Record<string, Form> = {
  '^datetime year to day$': 'date',
  '^datetime hour to (minute|second|fraction)': 'time',
  '^datetime( year to (minute|second|fraction).*)?$': 'timestamp',
  '^(datetime|interval)\\b': 'text',
  '^(row|set|multiset|list|collection|bson|json)\\b': 'complex',
  '^boolean$': 'boolean',
  '^(int8|serial8|bigint|bigserial)$': 'bigint',
  '^(money|decimal)\\b': 'decimal',
  '^(byte|blob)$': 'binary',
  '^(text|clob|lvarchar)\\b': 'text',
};
