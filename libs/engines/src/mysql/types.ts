import { BINARY_TYPE, type Column, type ValueKind, type ValueType } from '../contract.js';
import { invalidRequest } from '#errors/errors.js';
import { Lru } from '../lru.js';
import { binaryDecoder, textDecoder, type Decoder } from './decode.js';
import { Reader } from './reader.js';

/** The protocol's numbers for the types that parameters are sent as. */
export const TypeCode = {
  Long: 3,
  Double: 5,
  Null: 6,
  LongLong: 8,
  Decimal: 246,
  Blob: 252,
  String: 253,
} as const;

export interface Field {
  name: string;
  /** The table and column that it comes from; empty for an expression. */
  schema: string;
  table: string;
  column: string;
  /** The type without `unsigned`. */
  base: string;
  kind: ValueKind;
  unsigned: boolean;
  /** It is a column in some index. */
  indexed: boolean;
  /** It is what JSON stands for on MariaDB, a LONGTEXT with a binary collation, and is not marked as JSON. */
  likeJson: boolean;
  decimals: number;
  /** MariaDB sends an expression of type BIT as decimal digits, and a column as bits. */
  bitsAsDigits: boolean;
  /** The most bytes that it can have, or for BIT bits. */
  length: number;
}

/** What is needed to write a statement's rows. */
export interface Shape {
  fields: readonly Field[];
  columns: readonly Column[];
  binary: readonly Decoder[];
  text: readonly Decoder[];
}

export const NO_ROWS: Shape = { fields: [], columns: [], binary: [], text: [] };

const NAMES: Record<number, string> = {
  0: 'decimal',
  1: 'tinyint',
  2: 'smallint',
  3: 'int',
  4: 'float',
  5: 'double',
  6: 'null',
  7: 'timestamp',
  8: 'bigint',
  9: 'mediumint',
  10: 'date',
  11: 'time',
  12: 'datetime',
  13: 'year',
  14: 'date',
  16: 'bit',
  242: 'vector',
  245: 'json',
  246: 'decimal',
  255: 'geometry',
};

const NAMES_BY_KIND: Record<ValueKind, string> = {
  boolean: 'bool boolean',
  integer: 'tinyint smallint mediumint int integer year',
  bigint: 'bigint bit',
  float: 'float double real',
  decimal: 'decimal numeric',
  date: 'date',
  time: 'time',
  timestamp: 'datetime timestamp',
  json: 'json',
  binary:
    'binary varbinary tinyblob blob mediumblob longblob vector geometry point linestring polygon multipoint ' +
    'multilinestring multipolygon geometrycollection geomcollection',
  text: 'char varchar tinytext text mediumtext longtext enum set uuid inet4 inet6 null unknown',
};
const KINDS = new Map(
  Object.entries(NAMES_BY_KIND).flatMap(([kind, names]) =>
    names.split(' ').map((name) => [name, kind as ValueKind]),
  ),
);

const Flag = { Unsigned: 0x20, Binary: 0x80, Enum: 0x100, Set: 0x800, AnyKey: 0x400e } as const;
const BINARY_CHARSET = 63;
const LONGTEXT_LENGTH = 2 ** 32 - 1;
const FIXED_STRING = 254;

export const UNKNOWN: ValueType = { type: 'unknown', kind: 'text' };

/** For a name as in DDL, such as `varbinary(16)`; undefined if it is none of the known ones. */
export function typeByName(name: string): ValueType | undefined {
  const type = name === BINARY_TYPE ? 'longblob' : /^\s*(\w*)/.exec(name)![1]!.toLowerCase();
  const kind = KINDS.get(type);
  return kind && { type, kind };
}

export function namedType(name: string): ValueType {
  const type = typeByName(name);
  if (!type) throw invalidRequest(`types names ${JSON.stringify(name)}, which is not a MySQL type.`);
  return type;
}

const MAX_CACHED_KEY = 16 * 1024;
const shapes = new Lru<string, Shape>(1000);

/** `definitions` are column packets as latin1 text. Equal ones give the same shape, so its JSON is made once. */
export function shapeOf(definitions: readonly string[], extended: boolean): Shape {
  const key = definitions.join('') + (extended ? 'x' : '');
  const known = shapes.get(key);
  if (known) return known;
  const fields = definitions.map((definition) => readField(Buffer.from(definition, 'latin1'), extended));
  const columns = fields.map(({ name, base, unsigned, kind }) => ({
    name,
    type: unsigned && base.endsWith('int') ? `${base} unsigned` : base,
    kind,
  }));
  const shape = { fields, columns, binary: fields.map(binaryDecoder), text: fields.map(textDecoder) };
  if (key.length <= MAX_CACHED_KEY) shapes.set(key, shape);
  return shape;
}

/** For the results in which MariaDB's flags misstate how it sends BIT values. */
export function withBitsAsDigits(shape: Shape, bitsAsDigits: boolean): Shape {
  if (shape.fields.every(({ base }) => base !== 'bit')) return shape;
  const fields = shape.fields.map((field) => ({ ...field, bitsAsDigits }));
  return { ...shape, fields, binary: fields.map(binaryDecoder), text: fields.map(textDecoder) };
}

function readField(definition: Buffer, extended: boolean): Field {
  const reader = new Reader(definition);
  const [, schema = '', , table = '', name = '', column = ''] = Array.from({ length: 6 }, () =>
    reader.text(),
  );
  // MariaDB's name for a type that travels as a string: `uuid`, `json`, `point`.
  let ownName: string | undefined;
  for (const end = extended ? reader.count() + reader.at : 0; reader.at < end; ownName = reader.text())
    reader.at++;
  reader.at++;
  const [charset = 0, length = 0, code = 0, flags = 0, decimals = 0] = [2, 4, 1, 2, 1].map((bytes) =>
    reader.unsigned(bytes),
  );
  const base = NAMES[code] ?? ownName ?? stringType(code, flags, charset === BINARY_CHARSET);
  return {
    name,
    schema,
    table,
    column,
    base,
    kind: base === 'bit' && length === 1 ? 'boolean' : (KINDS.get(base) ?? 'text'),
    unsigned: (flags & Flag.Unsigned) !== 0,
    indexed: (flags & Flag.AnyKey) !== 0,
    likeJson: extended && base === 'text' && length === LONGTEXT_LENGTH && (flags & Flag.Binary) !== 0,
    decimals,
    length,
    bitsAsDigits: extended && (flags & Flag.Binary) !== 0,
  };
}

function stringType(code: number, flags: number, binary: boolean): string {
  if (flags & Flag.Enum) return 'enum';
  if (flags & Flag.Set) return 'set';
  if (code >= 249 && code <= TypeCode.Blob) return binary ? 'blob' : 'text';
  return `${code === FIXED_STRING ? '' : 'var'}${binary ? 'binary' : 'char'}`;
}
