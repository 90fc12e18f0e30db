import type { Column, ValueKind, ValueType } from '../contract.js';
import { invalidRequest } from '#errors/errors.js';
import { decoderFor, type Decoder } from './decode.js';
import type { MoneyFormat } from './money.js';

export interface PgType extends ValueType {
  typeId: number;
  /** The name of the built-in type whose text form it has; for an array, of its elements. */
  base: string;
  isRange?: boolean;
  /** What separates array elements. */
  delimiter: string;
  /** For money, where `lc_monetary` is not C. */
  money?: MoneyFormat;
}

/** A column as RowDescription gives it. */
export interface Field {
  name: string;
  typeId: number;
  tableId: number;
  attribute: number;
}

/** What is needed to write a statement's rows. */
export interface Shape {
  columns: readonly Column[];
  decoders: readonly Decoder[];
}

export const NO_ROWS: Shape = { columns: [], decoders: [] };

// Name, OID, the OID of its array, and kind. These OIDs are fixed; all others are looked up.
const BUILT_IN: [string, number, number, ValueKind][] = [
  ['bool', 16, 1000, 'boolean'],
  ['bytea', 17, 1001, 'binary'],
  ['char', 18, 1002, 'text'],
  ['name', 19, 1003, 'text'],
  ['int8', 20, 1016, 'bigint'],
  ['int2', 21, 1005, 'integer'],
  ['int4', 23, 1007, 'integer'],
  ['text', 25, 1009, 'text'],
  ['oid', 26, 1028, 'integer'],
  ['json', 114, 199, 'json'],
  ['float4', 700, 1021, 'float'],
  ['float8', 701, 1022, 'float'],
  ['money', 790, 791, 'decimal'],
  ['bpchar', 1042, 1014, 'text'],
  ['varchar', 1043, 1015, 'text'],
  ['date', 1082, 1182, 'date'],
  ['time', 1083, 1183, 'time'],
  ['timestamp', 1114, 1115, 'timestamp'],
  ['timestamptz', 1184, 1185, 'timestamp'],
  ['interval', 1186, 1187, 'text'],
  ['timetz', 1266, 1270, 'time'],
  ['numeric', 1700, 1231, 'decimal'],
  ['void', 2278, 0, 'text'],
  ['uuid', 2950, 2951, 'text'],
  ['jsonb', 3802, 3807, 'json'],
];

function arrayOf(element: PgType, typeId: number): PgType {
  return { ...element, type: `${element.type}[]`, typeId, array: true };
}

function textType(type: string, typeId: number, delimiter = ','): PgType {
  return { type, typeId, kind: 'text', base: type, delimiter };
}

const BUILT_IN_TYPES = BUILT_IN.flatMap(([name, typeId, arrayId, kind]) => {
  const type = { ...textType(name, typeId), kind };
  return arrayId === 0 ? [type] : [type, arrayOf(type, arrayId)];
});
const BY_ID = new Map(BUILT_IN_TYPES.map((type) => [type.typeId, type]));
// In SQL, `char` means bpchar.
const BY_NAME = new Map(
  BUILT_IN_TYPES.filter(({ base }) => base !== 'char').map((type) => [type.type, type]),
);

const LOOK_UP = `
  select oid, typname::text as name, typbasetype as base, typdelim::text as delimiter, typtype::text as class,
    case when typoutput operator(pg_catalog.=) 'pg_catalog.array_out'::regproc then typelem else 0 end as element
  from pg_catalog.pg_type where oid operator(pg_catalog.=) any ($1)`;

interface TypeRow {
  oid: number;
  name: string;
  base: number;
  element: number;
  delimiter: string;
  class: string;
}

type Query = <Row>(sql: string, param: string | number[], type: string) => Promise<Row[]>;

const MAX_LEARNED = 2000;

/** The types that one connection has met. */
export class TypeCatalog {
  money: MoneyFormat | undefined;
  private readonly learned = new Map<number, PgType>();

  constructor(private readonly query: Query) {}

  knows(typeId: number): boolean {
    return BY_ID.has(typeId) || this.learned.has(typeId);
  }

  /** A type that is gone, such as that of a dropped temporary table, is read as text. */
  get(typeId: number): PgType {
    return this.localized(BY_ID.get(typeId) ?? this.learned.get(typeId) ?? textType('unknown', typeId));
  }

  localized(type: PgType): PgType {
    return this.money && type.base === 'money' ? { ...type, money: this.money } : type;
  }

  async learn(typeIds: readonly number[]): Promise<void> {
    const missing = typeIds.filter((typeId) => typeId !== 0 && !this.knows(typeId));
    if (missing.length === 0) return;
    const rows = await this.query<TypeRow>(LOOK_UP, missing, 'oid[]');
    await this.learn(rows.flatMap((row) => [row.base, row.element]));
    for (const { oid, name, base, element, delimiter, class: typeClass } of rows) {
      if (base !== 0) this.learned.set(oid, { ...this.get(base), type: name, typeId: oid });
      else if (element !== 0 && !this.get(element).array)
        this.learned.set(oid, arrayOf(this.get(element), oid));
      else this.learned.set(oid, { ...textType(name, oid, delimiter), isRange: typeClass === 'r' });
    }
  }

  /** Called between borrowers, since temporary tables bring new types without end. */
  trim(): void {
    if (this.learned.size > MAX_LEARNED) this.learned.clear();
  }

  /** The OID for each name, and 0 where the server is to infer the type. */
  async resolve(names: readonly (string | null | undefined)[]): Promise<number[]> {
    const typeIds: number[] = [];
    for (const name of names) {
      typeIds.push(name ? (BY_NAME.get(name)?.typeId ?? (await this.lookUpName(name))) : 0);
    }
    await this.learn(typeIds);
    return typeIds;
  }

  shapeOf(fields: readonly Field[], rawText = false): Shape {
    const types = fields.map((field) => this.get(field.typeId));
    return {
      columns: types.map((type, index) => ({ name: fields[index]!.name, ...publicType(type) })),
      decoders: types.map((type) => decoderFor(rawText ? textType(type.type, type.typeId) : type)),
    };
  }

  private async lookUpName(name: string): Promise<number> {
    const [row] = await this.query<{ oid: number | null }>(
      'select pg_catalog.to_regtype($1)::oid as oid',
      name,
      'text',
    );
    if (!row?.oid)
      throw invalidRequest(`types names ${JSON.stringify(name)}, which is not a type on this server.`);
    return row.oid;
  }
}

export function publicType({ type, kind, array, typeId }: PgType): ValueType {
  return array ? { type, kind, array, typeId } : { type, kind, typeId };
}

export function readRowDescription(body: Buffer, start: number): Field[] {
  let at = start + 2;
  return Array.from({ length: body.readUInt16BE(start) }, () => {
    const nameEnd = body.indexOf(0, at);
    const name = body.toString('utf8', at, nameEnd);
    at = nameEnd + 19;
    return {
      name,
      tableId: body.readUInt32BE(nameEnd + 1),
      attribute: body.readInt16BE(nameEnd + 5),
      typeId: body.readUInt32BE(nameEnd + 7),
    };
  });
}
