import type { Connection, Result } from '#engines/contract.js';
import { isPlainBegin } from '#engines/sql/script.js';
import { isJsonObject, LargeJson, type Json } from '#engines/values/json.js';
import { invalidRequest, OutriggerError, type ErrorFields } from '#errors/errors.js';
import { paced, type Steps } from '#memory/pace.js';
import type { AdmittedCall } from '../admission/call.js';
import { expandParams } from '../admission/large-request.js';
import type { Effect } from '../once.js';
import type { BatchRequest } from '../requests.js';
import { NO_RESULT } from './batch-results.js';
import { runInWindows, WINDOW_SETS, type Part, type WindowOptions } from './batch-windows.js';
import { profileOf, refuseIfProfileOnly, templateFor } from './lookup.js';
import { Script } from './script.js';
import { styleOf, type Params, type ProfileStatement, type Template } from './template.js';

type StatementOfBatch = Omit<NonNullable<BatchRequest['statements']>[number], 'paramSets'> & {
  paramSets?: Params[] | LargeJson;
};
type Check = (template: Template, profile: ProfileStatement | undefined) => void;

// What a statement takes on the heap, from its plan to its result; and more if its text is new.
const STATEMENT_BYTES = 320;
const TEMPLATE_BYTES = 512;
const STATEMENTS_PER_STEP = 100;
const SQL_PER_STEP = 32 * 1024;

/** The statements of a batch, all checked before any of them runs. */
export class BatchPlan {
  readonly templates: Template[] = [];
  readonly profiles: (ProfileStatement | undefined)[] = [];
  /** The whole batch runs read-only, so that statements declared `read` need no guard of their own. */
  runsReadOnly = false;
  /** By statement: its item, or its sets where they are too many to keep bound. One that does not run has neither. */
  private readonly items: (Part['item'] | LargeJson | undefined)[] = [];
  /** Sets that are large themselves, one level parsed. */
  private expanded: Map<LargeJson, Params> | undefined;

  /** `check` may refuse a statement. `isOneTransaction` says that the batch begins and commits its own. */
  static async of(
    call: AdmittedCall,
    request: Pick<BatchRequest, 'statements' | 'script'>,
    check: Check,
    isOneTransaction = false,
  ): Promise<BatchPlan> {
    let script: Script | undefined;
    if (request.script !== undefined) {
      if (request.statements) throw invalidRequest('Give statements or script, not both.');
      refuseIfProfileOnly(call);
      script = await paced(Script.of(request.script, call.datasource.engine.dialect), call);
    } else if (!request.statements)
      throw invalidRequest('The field statements is missing. Give it, or script.');
    const plan = new BatchPlan(call, script?.statements ?? request.statements!, script);
    await paced(plan.checkAll(check, isOneTransaction), call);
    return plan;
  }

  private constructor(
    private readonly call: AdmittedCall,
    private readonly statements: readonly StatementOfBatch[],
    private readonly script: Script | undefined,
  ) {}

  /** The strongest effect among the statements, as if they were one transaction. */
  get effect(): Effect {
    const effects = new Set(this.templates.map(({ effect }) => effect));
    return effects.has('write') ? 'write' : effects.has('select') || effects.has('other') ? 'select' : 'read';
  }

  /** Gives results by statement, up to the one that failed. */
  async execute(
    connection: Connection,
    options: WindowOptions,
  ): Promise<{ results: Result[]; error?: Error }> {
    const { results: ran, error, failed } = await runInWindows(this.call, connection, this.parts(), options);
    const results: Result[] = [];
    let next = 0;
    for (const [index, { paramSets }] of this.statements.entries()) {
      if (error && next === ran.length) break;
      const result = this.items[index]
        ? ran[next++]!
        : paramSets
          ? { ...NO_RESULT, rowCounts: [] }
          : NO_RESULT;
      if (!paramSets && result.rowCounts) result.rowCounts = undefined;
      results.push(result);
    }
    if (failed && error instanceof OutriggerError) {
      if (!this.statements[failed.statementIndex]!.paramSets) error.fields.paramSetIndex = undefined;
      this.templates[failed.statementIndex]!.locate(error, failed.item);
      this.script?.locate(error);
    }
    return { results, error };
  }

  private *checkAll(check: Check, isOneTransaction: boolean): Steps {
    const { call, statements } = this;
    /** The BEGIN in a script that still waits for its COMMIT. The batch's transaction stands in for both. */
    let begun: number | undefined;
    let sets = 0;
    let bytes = 0;
    let length = 0;
    for (const [statementIndex, statement] of statements.entries()) {
      try {
        const { params, paramSets } = statement;
        if (params && paramSets) throw invalidRequest('Give params or paramSets, not both.');
        const profile = profileOf(call.datasource, statement);
        const first =
          paramSets instanceof LargeJson ? (yield* this.setsIn(firstWindowOf(paramSets)))[0] : paramSets?.[0];
        const template = yield* templateFor(call, statement, styleOf(first ?? params));
        const bracket = isOneTransaction && this.script ? bracketOf(template) : undefined;
        if (bracket) begun = bracket === 'begin' ? statementIndex : undefined;
        else check(template, profile);
        bytes += STATEMENT_BYTES + (template === this.templates.at(-1) ? 0 : TEMPLATE_BYTES);
        this.templates.push(template);
        if ((length += template.sql.length) > SQL_PER_STEP) {
          length = 0;
          yield;
        }
        this.profiles.push(profile);
        if (bracket || paramSets?.length === 0) this.items.push(undefined);
        else if (paramSets instanceof LargeJson)
          this.items.push(yield* this.checkSets(statementIndex, paramSets));
        else this.items.push(this.bind(statementIndex, paramSets ?? [params], 0));
        if (!bracket) sets += paramSets?.length ?? 1;
      } catch (error) {
        throw error instanceof OutriggerError ? this.located(error, { statementIndex }) : error;
      }
      if ((statementIndex + 1) % STATEMENTS_PER_STEP > 0) continue;
      yield bytes;
      bytes = 0;
    }
    if (begun !== undefined)
      throw this.located(invalidRequest('This BEGIN has no COMMIT.'), { statementIndex: begun });
    call.batchSize = sets;
    if (statements.length > 1) call.sql = call.statementName = undefined;
  }

  private *checkSets(statementIndex: number, sets: LargeJson): Steps<LargeJson> {
    let firstSet = 0;
    for (const window of windowsOf(sets)) {
      this.bind(statementIndex, yield* this.setsIn(window), firstSet);
      firstSet += window.length;
      yield;
    }
    return sets;
  }

  private *setsIn(window: readonly Json[]): Steps<Params[]> {
    for (const set of window) {
      if (set instanceof LargeJson && !this.expanded?.has(set))
        (this.expanded ??= new Map()).set(set, yield* expandParams(set));
    }
    return this.plain(window);
  }

  private plain(window: readonly Json[]): Params[] {
    return window.map((set) => (set instanceof LargeJson ? this.expanded!.get(set)! : (set as Params)));
  }

  private bind(
    statementIndex: number,
    sets: readonly (Params | undefined)[],
    firstSet: number,
  ): Part['item'] {
    const { paramSets, types } = this.statements[statementIndex]!;
    const template = this.templates[statementIndex]!;
    const spareNames = this.profiles[statementIndex] !== undefined;
    const values = sets.map((set, index) => {
      try {
        if (paramSets && !Array.isArray(set) && !isJsonObject(set))
          throw invalidRequest(
            `The field statements[${statementIndex}].paramSets[${firstSet + index}] must be an array or an object.`,
          );
        return template.values(set, spareNames);
      } catch (error) {
        if (paramSets && error instanceof OutriggerError) error.fields.paramSetIndex = firstSet + index;
        throw error;
      }
    });
    return template.bindSets(values, types);
  }

  private *parts(): Generator<Part, void> {
    for (const [statementIndex, item] of this.items.entries()) {
      const guarded = !this.runsReadOnly && this.profiles[statementIndex]?.access === 'read';
      if (!(item instanceof LargeJson)) {
        if (item) yield { item, statementIndex, firstSet: 0, guarded };
        continue;
      }
      let firstSet = 0;
      for (const window of windowsOf(item)) {
        yield {
          item: this.bind(statementIndex, this.plain(window), firstSet),
          statementIndex,
          firstSet,
          guarded,
        };
        firstSet += window.length;
      }
    }
  }

  private located(error: OutriggerError, place: ErrorFields): OutriggerError {
    Object.assign(error.fields, place);
    this.script?.locate(error);
    return error;
  }
}

function* windowsOf(sets: LargeJson): Generator<Json[], void> {
  for (const window of sets.windows()) {
    for (let at = 0; at < window.length; at += WINDOW_SETS)
      yield window.slice(at, at + WINDOW_SETS).map(([, set]) => set);
  }
}

function firstWindowOf(sets: LargeJson): Json[] {
  return windowsOf(sets).next().value ?? [];
}

function bracketOf({ compiled: { verb, text } }: Template): 'begin' | 'commit' | undefined {
  if (verb === 'commit') return 'commit';
  return isPlainBegin(text) ? 'begin' : undefined;
}
