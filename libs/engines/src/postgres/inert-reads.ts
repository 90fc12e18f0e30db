// Finds the prepared reads that can run no code but PostgreSQL's own, and so cannot hide a PREPARE.
import { OutriggerError } from '#errors/errors.js';
import { tokenize } from '../sql/tokens.js';
import { dialect } from './dialect.js';
import { namesIn } from './effects.js';
import type { Scrubber } from './scrub.js';
import type { Querier } from './session-settings.js';
import { MAX_AGE_MS } from './statements.js';

// A survey costs the server about as much as this many scans.
const SCANS_BEFORE_SURVEY = 50;
const SURVEY_INTERVAL_MS = 1000;
const MAX_RELATIONS_OF_A_NAME = 200;
const MAX_WATCHED = 2000;

/** Writes fire triggers, locks wait, and a name with Unicode escapes is not the name that it spells. */
const NEVER_INERT = /\b(insert|update|delete|merge|into|share)\b|\bu&"/i;
/** A shared write is read-only and rolled back, which these would show. A setting with a dot is the application's. */
const SEES_TRANSACTION =
  /\b(show|txid_current|pg_current_xact_id|pg_settings|current_setting(?!\s*\(\s*'\w+\.))\b/i;

/** By its source, which an alias shares. Only some of these are volatile. */
const runsSql = (proc: string): string => `${proc}.prosrc ~ '_to_xml|^ts_stat|^tsquery_rewrite_query'`;
// Objects from OID 16384 are not built in.
const runsCode = (proc: string): string =>
  `(${proc}.oid >= 16384 or ${proc}.provolatile = 'v' or ${runsSql(proc)})`;
const callsCode = (tree: string): string => `exists (
  select from regexp_matches(${tree}::text, ':(?:funcid|aggfnoid|winfnoid|tsmhandler) ([0-9]+)', 'g') as found,
    lateral (select from pg_catalog.pg_proc p where p.oid = found[1]::oid and ${runsCode('p')} offset 0) as called)`;
const DEFINITIONS = `(select ev_action as tree from pg_catalog.pg_rewrite where ev_class = id and ev_type = '1'
  union all select polqual from pg_catalog.pg_policy where polrelid = id) as definitions`;

/**
 * Which names of relations (`$1`) and of functions (`$2`) can lead to other code, by their places. Views, row
 * policies, partitions, and the expressions of indexes and constraints are followed. Casts, operators and
 * domains are used without being named, so one of them with such code counts for every read. The catalog records
 * no dependency on a built-in function, and those of an extension that take SQL return sets.
 */
const SURVEY = `
  with recursive reached (place, id) as (
    select place, c.oid from unnest($1) with ordinality as named (name, place)
      join pg_catalog.pg_class c on relname = name join pg_catalog.pg_namespace n on n.oid = relnamespace
    where pg_table_is_visible(c.oid) or nspname = any ($1)
    union
    select place, next from reached, lateral (
      select inhrelid as next from pg_catalog.pg_inherits where inhparent = id
      union all select found[1]::oid from ${DEFINITIONS}, regexp_matches(tree::text, ':relid ([0-9]+)', 'g') as found
      where found[1] <> '0') as further),
  suspect as (
    select place from reached group by place having count(*) > ${MAX_RELATIONS_OF_A_NAME} or bool_or(
      exists (select from pg_catalog.pg_foreign_table where ftrelid = id)
      or exists (select from ${DEFINITIONS} where ${callsCode('tree')})
      or exists (
        select from (select 'pg_catalog.pg_class'::regclass::oid as class, id as part
          union all select classid, objid from pg_catalog.pg_depend
          where refclassid = 'pg_catalog.pg_class'::regclass and refobjid = id and deptype in ('a', 'i')
            and classid not in ('pg_catalog.pg_trigger'::regclass, 'pg_catalog.pg_attrdef'::regclass)) as parts,
          lateral (select from pg_catalog.pg_depend where classid = class and objid = part
            and refclassid = 'pg_catalog.pg_proc'::regclass and refobjid >= 16384 offset 0) as called)))
  select array(select place::int4 from suspect) as relations,
    array(select place::int4 from unnest($2) with ordinality as named (name, place),
      lateral (select from pg_catalog.pg_proc p where proname = name and ${runsCode('p')} limit 1) as called) as functions,
    array(select distinct id from reached where place not in (select place from suspect)) as reached,
    exists (select from pg_catalog.pg_constraint where contypid > 0 and ${callsCode('conbin')})
    or exists (
      select from pg_catalog.pg_proc p where (provolatile = 'v' or proretset or ${runsSql('p')}) and p.oid = any (array(
        select oprcode::oid from pg_catalog.pg_operator where oid >= 16384
        union all select castfunc from pg_catalog.pg_cast where oid >= 16384)))
    or exists (
      select from pg_catalog.pg_depend join pg_catalog.pg_proc p on p.oid = refobjid
      where refclassid = 'pg_catalog.pg_proc'::regclass and refobjid >= 16384
        and prolang not in (select oid from pg_catalog.pg_language where lanname in ('c', 'internal'))
        and classid in ('pg_catalog.pg_cast'::regclass, 'pg_catalog.pg_operator'::regclass,
          'pg_catalog.pg_amproc'::regclass, 'pg_catalog.pg_type'::regclass)) as everywhere`;

interface Survey {
  relations: number[];
  functions: number[];
  reached: number[];
  everywhere: boolean;
}

/**
 * One connection's evidence. It holds while the scrubber's stamp does, which the server changes with any
 * relation that the reads reach, and for `MAX_AGE_MS` at most, since a new object can take over a name.
 */
export class InertReads {
  private verdicts = new Map<string, boolean>();
  private stamp: string | undefined;
  private surveyedAt = -Infinity;
  /** Scans that evidence might have saved. */
  private scans = 0;

  constructor(
    private readonly connection: Querier,
    private readonly scrubber: Scrubber,
  ) {}

  get wantsSurvey(): boolean {
    return (
      this.scans >= SCANS_BEFORE_SURVEY &&
      this.scrubber.stamp !== undefined &&
      performance.now() - this.surveyedAt >= SURVEY_INTERVAL_MS
    );
  }

  /** For a prepared read that is about to run. */
  has(sql: string): boolean {
    const verdict = this.verdictOn(sql);
    if (verdict === undefined) this.scans++;
    return verdict === true;
  }

  /** Like `has`, for a read that may not run here. */
  isKnown(sql: string): boolean {
    return this.verdictOn(sql) === true;
  }

  /** For a text that has been prepared anew, and may mean something else now. */
  forget(sql: string): void {
    this.verdicts.delete(sql);
  }

  /** Asks about `texts` on a clean connection, which needs a scrub afterwards. */
  async survey(texts: readonly string[]): Promise<void> {
    const { scrubber } = this;
    this.verdicts = new Map(texts.map((sql) => [sql, false]));
    this.surveyedAt = performance.now();
    this.scans = 0;
    const reads = texts
      .filter((sql) => !NEVER_INERT.test(sql) && !SEES_TRANSACTION.test(sql))
      .map((sql) => ({ sql, ...namesIn(tokenize(sql, dialect.syntax, true)) }));
    const names = [...new Set(reads.flatMap((read) => read.names))];
    const functions = [...new Set(reads.flatMap((read) => read.functions))];
    // An answer counts only if all that it rests on was watched from before the question.
    for (let tries = 0; tries < 2; tries++) {
      this.stamp = scrubber.stamp;
      const found = await this.ask(names, functions);
      if (!found || found.everywhere || found.reached.length > MAX_WATCHED) return;
      if (!scrubber.watches(found.reached)) {
        await scrubber.watch(found.reached);
        continue;
      }
      const badNames = new Set(found.relations.map((place) => names[place - 1]));
      const badFunctions = new Set(found.functions.map((place) => functions[place - 1]));
      for (const read of reads) {
        const suspect =
          read.names.some((name) => badNames.has(name)) ||
          read.functions.some((name) => badFunctions.has(name));
        this.verdicts.set(read.sql, !suspect);
      }
      return;
    }
  }

  private verdictOn(sql: string): boolean | undefined {
    const holds = this.stamp === this.scrubber.stamp && performance.now() - this.surveyedAt < MAX_AGE_MS;
    return holds ? this.verdicts.get(sql) : undefined;
  }

  /** Undefined if the server refuses, as where the role may not read a catalog. */
  private async ask(names: string[], functions: string[]): Promise<Survey | undefined> {
    try {
      // A recursive query's estimate is high enough to be compiled, which takes far longer than running it.
      await this.connection.query('SET jit = off');
      return (await this.connection.query<Survey>(SURVEY, [names, functions], ['name[]', 'name[]']))[0];
    } catch (error) {
      if (error instanceof OutriggerError) return undefined;
      throw error;
    }
  }
}
