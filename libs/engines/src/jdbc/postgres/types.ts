import { TypeCatalog, type PgType } from '../../postgres/types.js';
import type { DriverType } from '../bridge/protocol.js';

const JDBC_ARRAY = 2003;
// The OIDs of built-in types end here.
const FIRST_ASSIGNED_OID = 10_000;
// pgjdbc gives these names to columns that have a sequence.
const SERIALS = new Map([
  ['smallserial', 'int2'],
  ['serial', 'int4'],
  ['bigserial', 'int8'],
]);

const builtIn = new TypeCatalog(() => Promise.resolve([]));
const BY_NAME = new Map(
  Array.from({ length: FIRST_ASSIGNED_OID }, (_, oid) => oid)
    .filter((oid) => builtIn.knows(oid))
    .map((oid) => [builtIn.get(oid).type, builtIn.get(oid)]),
);

export function builtInType(name: string): PgType | undefined {
  return BY_NAME.get(name);
}

/** pgjdbc gives a name, not an OID: `_int4` for an array, and `"schema"."name"` off the search path. */
export function pgTypeOf({ type, jdbcType }: DriverType): PgType {
  const array = jdbcType === JDBC_ARRAY;
  const bare = /"([^"]*)"$/.exec(type)?.[1] ?? type;
  const base = array ? bare.replace(/^_/, '') : (SERIALS.get(bare) ?? bare);
  const name = array ? `${base}[]` : base;
  const delimiter = base === 'box' ? ';' : ',';
  return (
    builtInType(name) ?? { type: name, kind: 'text', typeId: 0, base, delimiter, ...(array && { array }) }
  );
}
