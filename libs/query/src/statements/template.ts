// Turns the statement in a request into one that an engine can run.
import type { BatchItem, Statement } from '#engines/contract.js';
import { invalidRequest, OutriggerError } from '#errors/errors.js';
import { Lru } from '#engines/lru.js';
import type { Steps } from '#memory/pace.js';
import {
  compileInSteps,
  compileSql,
  sourcePosition,
  type CompiledSql,
  type ParamStyle,
} from '#engines/sql/compile.js';
import type { Dialect } from '#engines/sql/dialect.js';
import { InLists, type Expanded } from '#engines/sql/lists.js';
import { reading } from '#engines/sql/long-text.js';
import type { Json } from '#engines/values/json.js';
import { separateForms } from '#engines/values/text-forms.js';
import type { Effect } from '../once.js';
import type { StatementRequest } from '../requests.js';

/** A statement that is declared ahead of time, in the variant for its datasource's engine. */
export interface ProfileStatement {
  name: string;
  sql: string;
  access: 'read' | 'write';
  timeoutMs?: number;
  /** It takes parameters by name or by position, however its text is written. */
  template: Template;
}

export type Params = NonNullable<StatementRequest['params']>;

/** Set where arrays have been written out as IN lists, so that the text is not the template's own. */
type Rewritten = Partial<Pick<Expanded, 'compiledPosition'>>;

const CACHED_STATEMENTS = 500;
const MAX_CACHED_LENGTH = 8 * 1024;

/** A caller's text, checked and rewritten for the engine. */
export class Template {
  readonly sql: string;
  readonly compiled: CompiledSql;
  private readonly lists: InLists;

  constructor(
    sql: string,
    readonly style: ParamStyle,
    dialect: Dialect,
    compiled?: CompiledSql,
  ) {
    this.sql = withoutBom(sql);
    this.compiled = compiled ?? compileSql(this.sql, style, dialect);
    this.lists = new InLists(this.compiled.text, dialect);
  }

  /** For a long text. With `hasArrays`, it also finds the IN lists, which `bind` would do in one piece. */
  static *inSteps(sql: string, style: ParamStyle, dialect: Dialect, hasArrays: boolean): Steps<Template> {
    const compiled = yield* reading(sql, compileInSteps(withoutBom(sql), style, dialect));
    const template = new Template(sql, style, dialect, compiled);
    if (hasArrays) yield* template.lists.read();
    return template;
  }

  /** Whether it is a write on its face. */
  get writes(): boolean {
    return this.compiled.verb === 'dml' || this.compiled.verb === 'ddl';
  }

  get effect(): Effect {
    if (this.compiled.verb === 'select') return this.compiled.callsFunction ? 'select' : 'read';
    return this.writes ? 'write' : 'other';
  }

  /** Whether it starts or ends a transaction. */
  get controlsTransaction(): boolean {
    const { verb } = this.compiled;
    return verb === 'transaction' || verb === 'commit' || verb === 'rollback';
  }

  /** With `spareNames`, the caller may give names that this text does not use. */
  bind(
    { params, types }: Pick<StatementRequest, 'params' | 'types'>,
    spareNames = false,
  ): Statement & Rewritten {
    const { text: sql, verb } = this.compiled;
    const statement = {
      sql,
      verb,
      params: this.values(params, spareNames),
      types: types && this.typesOf(types),
    };
    const expanded = this.lists.expand([statement.params], statement.types);
    if (!expanded) return separateForms(statement);
    const { paramSets, ...rest } = expanded;
    return separateForms({ ...rest, verb, params: paramSets[0]! });
  }

  /** As `bind`, for sets that `values` has made. */
  bindSets(paramSets: BatchItem['paramSets'], given: StatementRequest['types']): BatchItem & Rewritten {
    const { text: sql, verb } = this.compiled;
    const types = given && this.typesOf(given);
    return separateForms({ sql, verb, paramSets, types, ...this.lists.expand(paramSets, types) });
  }

  values(params: Params | undefined, spareNames = false): Json[] {
    const { slots, keys } = this.compiled;
    if (params === undefined || Array.isArray(params)) {
      const given = params ?? [];
      if (this.style === 'named')
        throw invalidRequest('The parameter sets must be all arrays or all objects.');
      if (given.length !== keys.length) {
        throw invalidRequest(
          `The SQL takes ${count(keys.length, 'parameter')}, and params has ${given.length}.`,
        );
      }
      return slots.map((slot) => given[slot as number] as Json);
    }
    if (this.style !== 'named') throw invalidRequest('The parameter sets must be all arrays or all objects.');
    const missing = keys.find((key) => !Object.hasOwn(params, key));
    if (missing !== undefined) throw invalidRequest(`The parameter :${missing} is missing from params.`);
    const names = Object.keys(params);
    if (!spareNames && names.length > keys.length) {
      const used = new Set(keys);
      const spare = names.find((name) => !used.has(name))!;
      throw invalidRequest(`params has ${JSON.stringify(spare.slice(0, 64))}, which the SQL does not use.`);
    }
    return slots.map((slot) => params[slot] as Json);
  }

  typesOf(types: NonNullable<StatementRequest['types']>): (string | null | undefined)[] {
    const { slots, keys } = this.compiled;
    const used = new Set(keys);
    const spare = Object.keys(types).find((key) => !used.has(Array.isArray(types) ? Number(key) : key));
    if (spare !== undefined)
      throw invalidRequest('types must be shaped like params, and name no other parameter.');
    return slots.map((slot) =>
      Object.hasOwn(types, slot) ? (types as Record<string, string>)[slot] : undefined,
    );
  }

  /** Makes the position in a server's error count in the caller's text. `bound` is what the engine was given. */
  locate<E>(error: E, bound?: Rewritten & { sql: string }): E {
    if (error instanceof OutriggerError && error.fields.position !== undefined) {
      const position = bound?.compiledPosition?.(error.fields.position) ?? error.fields.position;
      error.fields.position = sourcePosition(this.sql, this.compiled, position);
      if (error.native) error.native.position = String(error.fields.position);
    }
    return error;
  }
}

/** A cache of the templates of recent statements. */
export class Templates {
  private readonly recent: Record<ParamStyle, Lru<string, Template>> = {
    none: new Lru(CACHED_STATEMENTS),
    positional: new Lru(CACHED_STATEMENTS),
    named: new Lru(CACHED_STATEMENTS),
  };

  constructor(private readonly dialect: Dialect) {}

  get(sql: string, style: ParamStyle): Template {
    if (sql.length > MAX_CACHED_LENGTH) return new Template(sql, style, this.dialect);
    let template = this.recent[style].get(sql);
    if (!template) this.recent[style].set(sql, (template = new Template(sql, style, this.dialect)));
    return template;
  }
}

/** Text read from a file can keep its BOM. A blank in its place leaves positions as they are. */
function withoutBom(sql: string): string {
  return sql[0] === '\ufeff' ? ` ${sql.slice(1)}` : sql;
}

export function styleOf(params: object | undefined): ParamStyle {
  return params === undefined ? 'none' : Array.isArray(params) ? 'positional' : 'named';
}

function count(number: number, noun: string): string {
  return `${number} ${noun}${number === 1 ? '' : 's'}`;
}
