// What a backend is asked about its session. It is parsed anew each time, since a client could see, drop or replace
// a prepared statement, so a part that is seldom needed is left out until it is.
import type { OwnStatement } from './backend.js';

/** Runs first: records the client's time limit, and lifts it for the probe. */
const TIMEOUT = `select 'setting', 'statement_timeout', pg_catalog.current_setting('statement_timeout'),
  pg_catalog.set_config('statement_timeout', '0', true)`;

/** In a select list the function's rows are not stored first. A `defined` setting is a library's, and so not custom. */
const SESSION = `select case (known).source when 'session' then 'setting' else 'defined' end, (known).name, (known).setting
  from (select pg_catalog.pg_show_all_settings()) as settings (known)
  where ((known).source = 'session' or (known).name like '%.%') and (known).name <> 'statement_timeout'
union all select 'identity', pg_catalog.current_setting('session_authorization'), pg_catalog.current_setting('role')
union all select case when from_sql then 'prepare' else 'statement' end, name, null
  from pg_catalog.pg_prepared_statement()
union all select 'advisory_lock', null, null
  from pg_catalog.pg_lock_status() where locktype = 'advisory' and pid = pg_catalog.pg_backend_pid()
union all select 'listen', null, null from pg_catalog.pg_listening_channels()
union all select 'cursor', null, null from pg_catalog.pg_cursor() where is_holdable
union all select 'temporary', null, null where pg_catalog.pg_my_temp_schema() <> 0`;

/** The schema outlives its objects. */
const HAS_OBJECTS = ` and exists (select from pg_catalog.pg_depend
  where refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass and refobjid = pg_catalog.pg_my_temp_schema())`;

/** `$1` lists custom settings, which no catalog does. */
const custom = (moreNames: string): string => `select 'custom', name, pg_catalog.current_setting(name, true)
  from (select pg_catalog.unnest(pg_catalog.string_to_array($1, ',')) ${moreNames}) as names (name)`;

/** The custom settings that users' own functions name after SET or set_config. */
const NAMES_IN_FUNCTIONS = String.raw`union select pg_catalog.replace(found[1], '"', '') from pg_catalog.pg_proc,
  pg_catalog.regexp_matches(case when prosrc = '' then pg_catalog.pg_get_functiondef(oid) else prosrc end,
    $$\mset(?:_config\s*\(\s*e?'+|\s+(?:session\s+)?)([\w"]+(?:\.[\w"]+)+)$$, 'gi') as found
  where oid >= 16384 and (prosrc = '' or prosrc ilike '%set%')`;

/** A name can reach set_config through a variable or another function, so any string counts that names a setting. */
const STRINGS_IN_FUNCTIONS = String.raw`
  union select found[1] from pg_catalog.pg_proc,
  pg_catalog.regexp_matches(prosrc, $$['$]([a-z_][a-z_0-9]*(?:\.[a-z_][a-z_0-9]*)+)['$]$$, 'gi') as found
  where oid >= 16384 and pg_catalog.current_setting(found[1], true) <> ''
    and exists (select from pg_catalog.pg_proc where oid >= 16384 and prosrc ilike '%set_config%')`;

const SIZE_OF_FUNCTIONS = `
union all select 'functions', null, pg_catalog.sum(pg_catalog.pg_column_size(prosrc))::pg_catalog.text
  from pg_catalog.pg_proc where oid >= 16384`;

/** Leaves a mark for the transaction if `lastval()` is set. Caught inside, its error stays out of the log. */
const LASTVAL = `do $$ begin
  perform pg_catalog.lastval(), pg_catalog.set_config('outrigger.lastval', 'set', true);
exception
  when object_not_in_prerequisite_state then null;
  when insufficient_privilege then perform pg_catalog.set_config('outrigger.lastval', 'set', true);
end $$`;
const LASTVAL_RESULT = `select 'sequence' where pg_catalog.current_setting('outrigger.lastval', true) = 'set'`;

export interface ProbeScope {
  /** Custom settings to read. */
  names: readonly string[];
  /** Where in users' functions more are looked for. */
  functions: 'nowhere' | 'after set' | 'in any string';
  /** Without it, a temporary schema counts as `temporary` even if it is empty. */
  temporaryObjects: boolean;
  lastval: boolean;
}

/** Their rows are a kind, a name and a value: one for each setting and prepared statement, and some for each pin. */
export function probeStatements({ names, functions, temporaryObjects, lastval }: ProbeScope): OwnStatement[] {
  const statements: OwnStatement[] = [
    [TIMEOUT, []],
    [temporaryObjects ? SESSION + HAS_OBJECTS : SESSION, []],
  ];
  if (functions !== 'nowhere') {
    const moreNames = NAMES_IN_FUNCTIONS + (functions === 'in any string' ? STRINGS_IN_FUNCTIONS : '');
    statements.push([custom(moreNames) + SIZE_OF_FUNCTIONS, [names.join()]]);
  } else if (names.length > 0) statements.push([custom(''), [names.join()]]);
  if (lastval) statements.push([LASTVAL, []], [LASTVAL_RESULT, []]);
  return statements;
}
