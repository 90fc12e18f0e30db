import { backticked, emptySelect, type Dialect, type Escapes } from '../sql/dialect.js';
import { stringifyJson, textOf } from '../values/json.js';
import { mayCommit } from './heads.js';

export { backticked };

const CASTS: [target: string, jdbcTypes: string][] = [
  ['signed', 'BIGINT BIT BOOLEAN INTEGER SMALLINT TINYINT'],
  ['char', 'CHAR LONGVARCHAR VARCHAR'],
  ['binary', 'BINARY VARBINARY'],
  ['double', 'DOUBLE FLOAT REAL'],
  ['decimal(65, 30)', 'DECIMAL NUMERIC'],
  ['date', 'DATE'],
  ['time(6)', 'TIME'],
  ['datetime(6)', 'TIMESTAMP'],
];

/** JDBC counts fractions of a second in nanoseconds. */
function withUnit(template: (unit: string) => string, inNanoseconds: string): Escapes['functions'][string] {
  return ([name = '']) => {
    const unit = /^SQL_TSI_(FRAC_SECOND|SECOND|MINUTE|HOUR|DAY|WEEK|MONTH|QUARTER|YEAR)$/i
      .exec(name)?.[1]!
      .toUpperCase();
    return unit === 'FRAC_SECOND' ? inNanoseconds : unit && template(unit);
  };
}

// Most of JDBC's names are MySQL's own.
const functions: Escapes['functions'] = {
  CHAR: 'convert(char($1 using utf32) using utf8mb4)',
  CONVERT: ([, type = '']) => {
    const name = type.toUpperCase().replace(/^SQL_/, '');
    const cast = CASTS.find(([, jdbcTypes]) => jdbcTypes.split(' ').includes(name));
    return cast && `cast($1 as ${cast[0]})`;
  },
  LENGTH: 'char_length(rtrim($1))',
  TIMESTAMPADD: withUnit(
    (unit) => `timestampadd(${unit}, $2, $3)`,
    'timestampadd(microsecond, ($2) div 1000, $3)',
  ),
  TIMESTAMPDIFF: withUnit(
    (unit) => `timestampdiff(${unit}, $2, $3)`,
    '(timestampdiff(microsecond, $2, $3) * 1000)',
  ),
  USER: "substring_index(current_user(), '@', 1)",
  WEEK: 'weekofyear($1)',
};

export const dialect: Dialect = {
  syntax: { placeholders: 'positional', mysql: true },
  quoteName: backticked,
  escapes: { date: 'DATE $1', time: 'TIME $1', timestamp: 'TIMESTAMP $1', functions },
  checksLists: true,
  emptyList: emptySelect(' FROM DUAL'),
  listGuard: {
    // No expression can SIGNAL. An overflow is an error in every sql_mode, and quotes its expression.
    fail: (message) => `exp(710 + length(${message}))`,
    spellings: (item) => [stringifyJson(item), typeof item === 'string' ? item : stringifyJson(textOf(item))],
  },
  mayCommit,
  refuse(words) {
    if (words[0] !== 'LOAD' || words[words.indexOf('INFILE') - 1] !== 'LOCAL') return undefined;
    return "LOAD DATA LOCAL is not supported, since it would read the sidecar's files. Load rows with paramSets in a batch.";
  },
};
