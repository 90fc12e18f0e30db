// What the server's own functions do with their arguments.
import type { Relation } from './values.js';
import { words } from './tree.js';

/** How a function's result comes from the arguments at `places`, or from all. */
export interface Passage {
  relation: Relation;
  places?: readonly number[];
  /** It computes with them as numbers. */
  computes?: boolean;
}

const PASSAGES: [names: string, passage: Passage][] = [
  ['COALESCE IFNULL NVL NULLIF GREATEST LEAST MIN MAX ANY_VALUE VALUES VALUE DEFAULT', { relation: 'same' }],
  ['FIRST_VALUE LAST_VALUE NTH_VALUE', { relation: 'same', places: [0] }],
  ['LAG LEAD', { relation: 'same', places: [0, 2] }],
  ['IF NVL2', { relation: 'same', places: [1, 2] }],
  ['ELT', { relation: 'same', places: Array.from({ length: 63 }, (_, index) => index + 1) }],
  ['CONCAT CONCAT_WS REPLACE TRIM LTRIM RTRIM REVERSE', { relation: 'part' }],
  ['LEFT RIGHT MID SUBSTR SUBSTRING REPEAT', { relation: 'part', places: [0] }],
  ['SUBSTRING_INDEX', { relation: 'part', places: [0, 1] }],
  ['LPAD RPAD', { relation: 'part', places: [0, 2] }],
  ['INSERT', { relation: 'part', places: [0, 3] }],
  ['ABS CEIL CEILING FLOOR ROUND TRUNCATE SUM AVG', { relation: 'operand', places: [0], computes: true }],
  ['MOD', { relation: 'operand', computes: true }],
  ['DATE_ADD DATE_SUB ADDDATE SUBDATE ADDTIME SUBTIME', { relation: 'operand', places: [0] }],
];
const BY_NAME = new Map(
  PASSAGES.flatMap(([names, passage]) => names.split(' ').map((name) => [name, passage])),
);

const SMALL_INTEGERS = words(`
  ASCII BIT_COUNT BIT_LENGTH CHAR_LENGTH CHARACTER_LENGTH COUNT DATEDIFF DAY DAYOFMONTH DAYOFWEEK DAYOFYEAR
  DENSE_RANK FIND_IN_SET HOUR INSTR ISNULL JSON_LENGTH LENGTH LOCATE MICROSECOND MINUTE MONTH NTILE OCTET_LENGTH
  POSITION QUARTER RANK ROW_NUMBER SECOND SIGN STRCMP TO_DAYS WEEK WEEKDAY WEEKOFYEAR YEAR YEARWEEK`);

// One that is missing here costs a look in the catalog, and nothing else.
const OTHERS = words(`
  ACOS AES_DECRYPT AES_ENCRYPT AGAINST ASIN ATAN ATAN2 BENCHMARK BIN BINARY BIN_TO_UUID BIT_AND BIT_OR BIT_XOR CAST
  CHAR COMPRESS CONNECTION_ID CONV CONVERT CONVERT_TZ COS CRC32 CURDATE CURRENT_DATE CURRENT_TIME CURRENT_TIMESTAMP
  CURRENT_USER CURTIME DATABASE DATE DATETIME DATE_FORMAT DAYNAME DECIMAL DEGREES EXP EXTRACT FIELD FLOAT FORMAT
  FOUND_ROWS FROM_BASE64 FROM_DAYS FROM_UNIXTIME GET_LOCK GROUP_CONCAT HEX INET6_ATON INET6_NTOA INET_ATON INET_NTOA
  IS_FREE_LOCK IS_USED_LOCK LASTVAL LAST_DAY LAST_INSERT_ID LCASE LN LOG LOG10 LOG2 LOWER MAKEDATE MAKETIME
  MASTER_GTID_WAIT MASTER_POS_WAIT MATCH MD5 MONTHNAME NEXTVAL NOW ORD PI POINT POW POWER QUOTE RADIANS RAND
  RELEASE_LOCK ROW_COUNT SEC_TO_TIME SETVAL SHA SHA1 SHA2 SIN SLEEP SOUNDEX SPACE SQRT STD STDDEV STR_TO_DATE
  SYSDATE TAN TIME TIMEDIFF TIMESTAMP TIMESTAMPADD TIMESTAMPDIFF TIME_FORMAT TIME_TO_SEC TO_BASE64 TO_CHAR UCASE
  UNCOMPRESS UNHEX UNIX_TIMESTAMP UPPER USER UTC_DATE UTC_TIME UTC_TIMESTAMP UUID UUID_SHORT UUID_TO_BIN VARCHAR
  VARIANCE VERSION`);

/** Of the server's own functions only those named JSON can give a document, and these give a part of one as text. */
export function mayGiveJson(name: string | undefined): boolean {
  return !isBuiltIn(name) || /^JSON_(?!(VALUE|UNQUOTE|QUOTE|TYPE|LENGTH)$)/.test(name!);
}

export function passageOf(name: string | undefined): Passage | undefined {
  return BY_NAME.get(name!);
}

export function givesSmallInteger(name: string | undefined): boolean {
  return SMALL_INTEGERS.has(name);
}

export function isBuiltIn(name: string | undefined): boolean {
  return (
    BY_NAME.has(name!) ||
    SMALL_INTEGERS.has(name) ||
    OTHERS.has(name) ||
    /^(JSON|ST|REGEXP)_/.test(name ?? '')
  );
}
