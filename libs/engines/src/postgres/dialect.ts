import { doubleQuoted, type Dialect, type Escapes } from '../sql/dialect.js';
import { ExactNumber, textOf } from '../values/json.js';

const INTERVALS: Record<string, string> = {
  SQL_TSI_FRAC_SECOND: '0.000000001',
  SQL_TSI_SECOND: '1',
  SQL_TSI_MINUTE: '60',
  SQL_TSI_HOUR: '3600',
  SQL_TSI_DAY: '86400',
  SQL_TSI_WEEK: '604800',
};
const MONTHS: Record<string, number> = { SQL_TSI_MONTH: 1, SQL_TSI_QUARTER: 3, SQL_TSI_YEAR: 12 };

const JDBC_TYPES: Record<string, string> = {
  ...Object.fromEntries(
    'BIGINT BOOLEAN DATE DECIMAL INTEGER NUMERIC REAL SMALLINT TIME TIMESTAMP VARCHAR'
      .split(' ')
      .map((name) => [name, name]),
  ),
  BINARY: 'bytea',
  BIT: 'boolean',
  CHAR: 'text',
  DOUBLE: 'float8',
  FLOAT: 'float8',
  LONGVARCHAR: 'text',
  TINYINT: 'smallint',
  VARBINARY: 'bytea',
};

const extract = (field: string): string => `floor(extract(${field} from $1))::int4`;

const functions: Escapes['functions'] = {
  CHAR: 'chr($1)',
  CONCAT: '(($1) || ($2))',
  CONVERT: ([, type = '']) => {
    const name = JDBC_TYPES[type.toUpperCase().replace(/^SQL_/, '')];
    return name && `cast($1 as ${name})`;
  },
  CURDATE: 'current_date',
  CURRENT_DATE: 'current_date',
  CURRENT_TIME: 'localtime',
  CURRENT_TIMESTAMP: 'current_timestamp',
  CURTIME: 'localtime',
  DATABASE: 'current_database()',
  DAYNAME: "to_char($1, 'FMDay')",
  DAYOFMONTH: extract('day'),
  DAYOFWEEK: `(${extract('dow')} + 1)`,
  DAYOFYEAR: extract('doy'),
  HOUR: extract('hour'),
  IFNULL: 'coalesce($1, $2)',
  INSERT: 'overlay($1 placing $4 from $2 for $3)',
  LCASE: 'lower($1)',
  LENGTH: "length(rtrim($1, ' '))",
  'LOCATE/2': 'strpos($2, $1)',
  'LOCATE/3': 'coalesce(nullif(strpos(substr($2, $3), $1), 0) + ($3) - 1, 0)',
  LOG: 'ln($1)',
  LOG10: 'log($1)',
  MINUTE: extract('minute'),
  MONTH: extract('month'),
  MONTHNAME: "to_char($1, 'FMMonth')",
  QUARTER: extract('quarter'),
  'RAND/0': 'random()',
  'ROUND/2': 'round(($1)::numeric, $2)',
  SECOND: extract('second'),
  SPACE: "repeat(' ', $1)",
  SUBSTRING: 'substr($*)',
  TIMESTAMPADD: ([unit = '']) => {
    const [seconds, months] = [INTERVALS[unit.toUpperCase()], MONTHS[unit.toUpperCase()]];
    const interval = seconds ? `${seconds} * interval '1 second'` : months && `interval '${months} months'`;
    return interval ? `(($3) + ($2) * ${interval})` : undefined;
  },
  TIMESTAMPDIFF: ([unit = '']) => {
    const [seconds, months] = [INTERVALS[unit.toUpperCase()], MONTHS[unit.toUpperCase()]];
    const age = 'age(($3)::timestamp, ($2)::timestamp)';
    if (seconds) return `trunc(extract(epoch from ($3)::timestamp - ($2)::timestamp) / ${seconds})::int8`;
    return months
      ? `trunc((extract(year from ${age}) * 12 + extract(month from ${age})) / ${months})::int8`
      : undefined;
  },
  TRUNCATE: 'trunc(($1)::numeric, $2)',
  UCASE: 'upper($1)',
  USER: 'current_user',
  WEEK: extract('week'),
  YEAR: extract('year'),
};

const DIGITS = /^-?(0|[1-9]\d{0,99})(\.\d{1,99})?$/;

export const dialect: Dialect = {
  syntax: { placeholders: 'numbered', dollarQuotes: true, nestedComments: true },
  quoteName: doubleQuoted,
  escapes: { date: 'DATE $1', time: 'TIME $1', timestamp: 'TIMESTAMP $1', functions },
  rawText: true,
  checksLists: true,
  emptyList: (negated, width) => (width > 1 ? undefined : negated ? " <> ALL ('{}')" : " = ANY ('{}')"),
  listGuard: {
    // A constant would fail as the statement is planned.
    fail: (message, left) => `(${message} || substr((${left()})::text, 1, 0))::boolean`,
    spellings: (item) => [
      item,
      typeof item === 'string' && DIGITS.test(item) ? new ExactNumber(item) : textOf(item),
    ],
  },
  refuse(words) {
    if (words[0] !== 'COPY' || !(words.includes('STDIN') || words.includes('STDOUT'))) return undefined;
    return 'COPY FROM STDIN and COPY TO STDOUT are not supported. Use the PostgreSQL port, or load rows with paramSets in a batch and read them as a stream.';
  },
};
