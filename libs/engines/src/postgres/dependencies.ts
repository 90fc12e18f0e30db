// What a statement's description rests on, and the sentinels that fail once any of it has changed.
import { isSymbol, keywordOf, tokenize, type Token } from '../sql/tokens.js';
import { dialect } from './dialect.js';
import { namesIn } from './effects.js';

/** Of what can only be checked by a scan of the catalog, and hardly ever changes. */
const RULES_INTERVAL_MS = 1000;
// The server takes 1,664 in a result.
const MAX_COLUMNS = 1600;
/** A longer literal is taken for data, and not for a name as in `'orders'::regclass`. */
const MAX_NAME_LITERAL = 140;
const EQUALS = 'operator(pg_catalog.=)';

/** Objects from this OID are not built in. */
const isAdded = (id: string): string => `${id} operator(pg_catalog.>=) 16384::pg_catalog.oid`;
const digestOf = (fields: string, rows: string): string =>
  `(select pg_catalog.concat(pg_catalog.sum(pg_catalog.hashtext(pg_catalog.concat_ws(' ', ${fields})))) from ${rows})`;

// The cast keeps the planner from the index of OIDs.
const functionsDigest = (names: string, schemas: string): string =>
  digestOf(
    'oid, proname, pronamespace, pronargdefaults, provariadic, proargnames',
    `pg_catalog.pg_proc where proname ${EQUALS} any (${names}) and pronamespace ${EQUALS} any (${schemas}::pg_catalog.oid[])
      and oid::pg_catalog.int8 operator(pg_catalog.>=) 16384`,
  );
const labelsDigest = (types: string): string =>
  digestOf('oid, enumlabel', `pg_catalog.pg_enum where enumtypid ${EQUALS} any (${types})`);

const RULE_CATALOGS = ['operator', 'cast', 'collation', 'ts_config', 'ts_dict'];
const PARSER_SETTINGS = ['array_nulls', 'timezone_abbreviations', 'transform_null_equals'];
/** What a statement can use without the server's noting that it does. */
const RULES = `pg_catalog.md5(pg_catalog.concat(pg_catalog.current_schemas(false),
  ${PARSER_SETTINGS.map((name) => `pg_catalog.current_setting('${name}')`).join()},
  ${digestOf(
    'oid, xmin',
    `(${RULE_CATALOGS.map((name) => `select oid, xmin from pg_catalog.pg_${name} where ${isAdded('oid')}`).join(' union all ')}) as added`,
  )}))`;

/**
 * For the words of a statement (`$1`), those that it calls (`$2`), those that it may call (`$3`), those that may
 * name rows (`$4`), and those of them that stand for a type (`$5`). Types are followed into their elements and fields. The sub-selects hide the values from the
 * planner, which then keeps one plan.
 */
export const LOOK_UP = `
  with recursive schemas as (
    select array(select oid::pg_catalog.regnamespace from pg_catalog.pg_namespace
      where nspname = any ((select $1 || pg_catalog.current_schemas(true))::name[]) and nspname !~ '^pg_temp_'
        and pg_catalog.has_schema_privilege(oid, 'usage') order by oid) as ids),
  relations as (
    select oid, relnamespace, relname from pg_catalog.pg_class
    where relname = any ((select $1)::name[]) and relnamespace = any ((select ids from schemas)::oid[])),
  types as (
    select oid, typrelid, typname, typnamespace from pg_catalog.pg_type
    where typname = any ((select $1)::name[]) and typnamespace = any ((select ids from schemas)::oid[])),
  functions as (
    select oid, proname, prorettype, proallargtypes from pg_catalog.pg_proc
    where proname = any ((select $2 || $3)::name[]) and pronamespace = any ((select ids from schemas)::oid[])
      and (proname = any ((select $2)::name[]) or oid::int8 >= 16384)),
  reached (id) as (
    select pg_catalog.unnest(array(
      select oid from types where typrelid = 0 or typname = any ((select $4)::name[]) and (pg_catalog.pg_type_is_visible(oid)
        or (select nspname from pg_catalog.pg_namespace where oid = typnamespace) = any ((select $4)::name[]))
      union all
      select pg_catalog.unnest(prorettype || proallargtypes) from functions where ${isAdded('oid')}))
    union
    select next from reached, lateral (
      select pg_catalog.unnest(array[typelem, typbasetype]
        || array(select atttypid from pg_catalog.pg_attribute where attrelid = typrelid and attnum > 0)) as next
      from pg_catalog.pg_type where oid = id offset 0) as parts
    where ${isAdded('next')}),
  found as (
    select oid, typtype, typrelid, typnamespace, typname from pg_catalog.pg_type
    where oid = any (array(select id from reached))),
  called as (select array(select distinct proname from functions order by 1) as names),
  enums as (select array(select oid from found where typtype = 'e' order by 1) as ids),
  rows as (
    select pg_catalog.format('%s.%I', typnamespace::pg_catalog.regnamespace, typname) as name,
      (select relnatts from pg_catalog.pg_class where oid = typrelid) as width
    from found where typrelid <> 0 and pg_catalog.has_schema_privilege(typnamespace, 'usage'))
  select array(select name from rows order by 1) as "rowTypes",
    (select pg_catalog.sum(width)::int4 from rows) as columns,
    array(
      select pg_catalog.format('%L::pg_catalog.regclass is not null', name) from rows
      union all
      select pg_catalog.format('pg_catalog.pg_table_is_visible(%L::pg_catalog.regclass)',
        pg_catalog.format('%s.%I', relnamespace::pg_catalog.regnamespace, relname))
      from relations where pg_catalog.pg_table_is_visible(oid)
      union all
      select pg_catalog.format('pg_catalog.format_type(%L, null) ${EQUALS} %L', oid, pg_catalog.format_type(oid, null))
      from types where typrelid = 0 or typname = any ((select $5)::name[])
      order by 1) as conditions,
    pg_catalog.quote_literal(nullif(names, '{}')) as functions,
    pg_catalog.quote_literal(schemas.ids) as schemas,
    ${functionsDigest('names', 'schemas.ids')} as "functionsDigest",
    pg_catalog.quote_literal(nullif(enums.ids, '{}')) as enums,
    ${labelsDigest('enums.ids')} as "labelsDigest",
    ${RULES} as rules
  from schemas, called, enums`;

/** The row of `LOOK_UP`. Names and arrays come as SQL. */
export interface Dependencies {
  rowTypes: string[];
  columns: number | null;
  conditions: string[];
  functions: string | null;
  schemas: string;
  functionsDigest: string;
  enums: string | null;
  labelsDigest: string;
  rules: string;
}

/** What the words at a point of a statement stand for. A `condition` is a join's, and `columns` may have types. */
type Place = 'relations' | 'condition' | 'cast' | 'columns' | 'values';

export interface SentinelText {
  sql: string;
  /** How long a run of it counts. With 0 it goes with every run of its statements. */
  intervalMs: number;
}

/** The parameters of `LOOK_UP`. Undefined where Unicode escapes hide a name. */
export function wordsToLookUp(sql: string): string[][] | undefined {
  if (/\bu&"/i.test(sql)) return undefined;
  const tokens = tokenize(sql, dialect.syntax, true);
  const { names, functions } = namesIn(tokens);
  const called = namesIn(tokens.filter((_, at) => isSymbol(tokens[at + 1], '('))).names;
  const quoted = tokens
    .filter(({ type, text }) => type === 'string' && text.length <= MAX_NAME_LITERAL)
    .flatMap(({ text }) => namesIn(tokenize(text.slice(text.indexOf("'") + 1, -1), dialect.syntax)).names);
  const { relations, types } = mayNameRows(tokens);
  return [
    [...names, ...quoted],
    called,
    functions,
    namesIn([...relations, ...types]).names,
    namesIn(types).names,
  ];
}

const BEFORE_RELATIONS = new Set(['FROM', 'JOIN', 'INTO', 'UPDATE', 'TABLE', 'USING']);
/** All reserved, so that none can be a name. */
const BEFORE_VALUES = new Set(['SELECT', 'WHERE', 'ORDER', 'RETURNING']);
const BEFORE_NESTED_RELATIONS = new Set(['FROM', 'JOIN', 'USING', 'ONLY', ',', '(']);

/**
 * Leaves out the words that stand where no relation or type can. Reading a table's columns can wait for a lock on it,
 * and a column is often called like a table that its statement has nothing to do with.
 */
function mayNameRows(tokens: readonly Token[]): { relations: Token[]; types: Token[] } {
  // A number can end with its point.
  const isQualified = (at: number): boolean =>
    isSymbol(tokens[at - 1], '.') && tokens[at - 2]?.type !== 'number';
  const words = tokens.map((token, at) =>
    token.type === 'symbol' ? token.text : isQualified(at) ? '' : (keywordOf(token) ?? ''),
  );
  const outer: Place[] = [];
  let place: Place = 'values';
  let inType = false;
  const relations: Token[] = [];
  const types: Token[] = [];
  for (const [at, token] of tokens.entries()) {
    const [before = '', word = '', after] = [words[at - 1], words[at], words[at + 1]];
    if (word === '(') {
      outer.push(place);
      if (before === 'CAST' || before === 'TREAT') place = 'cast';
      else if (place !== 'relations') place = 'values';
      else if (!BEFORE_NESTED_RELATIONS.has(before)) place = 'columns';
    } else if (word === ')') place = outer.pop() ?? 'relations';
    else if (BEFORE_RELATIONS.has(word) || (word === ',' && place === 'condition')) place = 'relations';
    else if (BEFORE_VALUES.has(word)) place = 'values';
    else if (word === 'ON' && place === 'relations') place = 'condition';
    inType =
      before === '::' ||
      (before === 'AS' && place === 'cast') ||
      (place === 'columns' && tokens[at - 1]!.type !== 'symbol') ||
      (inType && (word === '.' || before === '.'));
    const typesLiteral = tokens[at + (after === '.' ? 3 : 1)]?.type === 'string';
    if (inType || typesLiteral) types.push(token);
    else if (place === 'relations' && after !== '=') relations.push(token);
  }
  return { relations, types };
}

/** Undefined if there is too much to watch. */
export function sentinelsFor(found: Dependencies): SentinelText[] | undefined {
  if ((found.columns ?? 0) > MAX_COLUMNS) return undefined;
  const { rowTypes, functions, schemas, enums } = found;
  const is = (digest: string, value: string): string => `${digest} ${EQUALS} '${value}'`;
  const conditions = [...found.conditions];
  if (functions)
    conditions.push(
      is(functionsDigest(functions, `${schemas}::pg_catalog.regnamespace[]`), found.functionsDigest),
    );
  const rules = [is(RULES, found.rules)];
  if (enums) rules.push(is(labelsDigest(enums), found.labelsDigest));
  return [
    ...(conditions.length > 0 ? [{ sql: sentinel(rowTypes, conditions), intervalMs: 0 }] : []),
    ...rules.map((condition) => ({ sql: sentinel([], [condition]), intervalMs: RULES_INTERVAL_MS })),
  ];
}

/**
 * Gives no row, and reads no table of the user's. After DDL on a relation that a `regclass` names, the server analyses
 * it again, and refuses it if its result has other columns than at first. ANALYZE and new indexes leave it alone.
 * `concat` keeps the planner from failing by itself.
 */
function sentinel(rowTypes: readonly string[], conditions: readonly string[]): string {
  return `select ${rowTypes.map((name) => `(null::${name}).*`).join()} where case when ${conditions.join(' and ')}
    then false else pg_catalog.concat('Outrigger is describing again')::pg_catalog.int4 is null end`;
}
