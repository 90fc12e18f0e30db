import type { Connection, Result } from '#engines/contract.js';
import type { Verb } from '#engines/sql/classify.js';
import { isLong } from '#engines/sql/long-text.js';
import { isPlainBegin } from '#engines/sql/script.js';
import { isJsonObject, LargeJson, type Json } from '#engines/values/json.js';
import { invalidRequest, OutriggerError, type ErrorFields } from '#errors/errors.js';
import { paced, type Steps } from '#memory/pace.js';
import type { AdmittedCall } from '../admission/call.js';
import { expandParams } from '../admission/large-request.js';
import { MAX_KEPT_STATEMENTS, type List } from '../admission/long-list.js';
import type { Effect } from '../once.js';
import type { BatchRequest, StatementRequest } from '../requests.js';
import { runInWindows, WINDOW_SETS, type Part, type WindowOptions } from './batch-windows.js';
import { profileOf, refuseIfProfileOnly, templateFor } from './lookup.js';
import { NO_RESULT } from './result-packer.js';
import { Script } from './script.js';
import { styleOf, type Params, type ProfileStatement, type Template } from './template.js';

type StatementOfBatch = StatementRequest & { paramSets?: Params[] | LargeJson };
type Check = (template: Template, profile: ProfileStatement | undefined) => void;

/** A statement that has been checked. */
interface Checked {
  index: number;
  statement: StatementOfBatch;
  template: Template;
  profile: ProfileStatement | undefined;
  /** Its item, or its sets where they are too many to keep bound. One that does not run has neither. */
  item?: Part['item'] | LargeJson;
}

// On the heap: any statement, one of a script, one that is kept, and a text that is new.
const PLACE_BYTES = 16;
const SCRIPT_BYTES = 80;
const KEPT_BYTES = 320;
const TEMPLATE_BYTES = 512;
const STATEMENTS_PER_STEP = 100;
const SQL_PER_STEP = 32 * 1024;

/** The statements of a batch, all checked before any of them runs. */
export class BatchPlan {
  /** What there is among the statements. One that is no profile statement has no declared access. */
  readonly verbs = new Set<Verb>();
  readonly effects = new Set<Effect>();
  readonly declaredAccess = new Set<ProfileStatement['access'] | undefined>();
  /** A statement could commit the transaction that it is in. */
  mayCommit = false;
  /** The whole batch runs read-only, so that statements declared `read` need no guard of their own. */
  runsReadOnly = false;
  /** By statement. A long batch keeps only those that took steps or do not run, and binds the others again. */
  private readonly kept: (Checked | undefined)[] = [];
  /** As they were checked, whatever a reload has made of them since. */
  private readonly profiles: (ProfileStatement | undefined)[] = [];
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
    private readonly statements: List<StatementOfBatch>,
    private readonly script: Script | undefined,
  ) {}

  /** The strongest effect among the statements, as if they were one transaction. */
  get effect(): Effect {
    const { effects } = this;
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
    for (const kept of this.kept) {
      if (error && next === ran.length) break;
      if (!kept || kept.item) results.push(ran[next++]!);
      else results.push(kept.statement.paramSets ? { ...NO_RESULT, rowCounts: [] } : NO_RESULT);
    }
    if (failed && error instanceof OutriggerError) {
      if (!failed.hasSets) error.fields.paramSetIndex = undefined;
      failed.template.locate(error, failed.item);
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
    for (const statement of statements) {
      const index = this.kept.length;
      try {
        const { params, paramSets } = statement;
        if (params && paramSets) throw invalidRequest('Give params or paramSets, not both.');
        const hasLargeSets = paramSets instanceof LargeJson;
        const first = hasLargeSets ? (yield* this.setsIn(firstWindowOf(paramSets)))[0] : paramSets?.[0];
        const profile = profileOf(call.datasource, statement);
        const template = yield* templateFor(call, statement, styleOf(first ?? params));
        const bracket = isOneTransaction && this.script ? bracketOf(template) : undefined;
        if (bracket) begun = bracket === 'begin' ? index : undefined;
        else check(template, profile);
        const checked: Checked = { index, statement, template, profile, item: undefined };
        if (!bracket && paramSets?.length !== 0)
          checked.item = hasLargeSets ? yield* this.checkSets(checked, paramSets) : this.bindAll(checked);
        if (!bracket) sets += paramSets?.length ?? 1;
        bytes += this.add(checked);
        length += template.sql.length;
      } catch (error) {
        throw error instanceof OutriggerError ? this.located(error, { statementIndex: index }) : error;
      }
      if ((index + 1) % STATEMENTS_PER_STEP > 0 && length <= SQL_PER_STEP) continue;
      yield bytes;
      bytes = length = 0;
    }
    if (begun !== undefined)
      throw this.located(invalidRequest('This BEGIN has no COMMIT.'), { statementIndex: begun });
    call.batchSize = sets;
    if (statements.length > 1) call.sql = call.statementName = undefined;
  }

  /** Returns the memory that this takes. */
  private add(checked: Checked): number {
    const { template, profile, item } = checked;
    this.verbs.add(template.compiled.verb);
    this.effects.add(template.effect);
    this.declaredAccess.add(profile?.access);
    if (template.compiled.mayCommit) this.mayCommit = true;
    const keeps =
      this.statements.length <= MAX_KEPT_STATEMENTS ||
      !item ||
      item instanceof LargeJson ||
      isLong(template.sql);
    const isNew = template !== this.kept.at(-1)?.template;
    this.kept.push(keeps ? checked : undefined);
    this.profiles.push(profile);
    const bytes = PLACE_BYTES + (this.script ? SCRIPT_BYTES : 0);
    return keeps ? bytes + KEPT_BYTES + (isNew ? TEMPLATE_BYTES : 0) : bytes;
  }

  private *checkSets(checked: Checked, sets: LargeJson): Steps<LargeJson> {
    let firstSet = 0;
    for (const window of windowsOf(sets)) {
      this.bind(checked, yield* this.setsIn(window), firstSet);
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

  private bindAll(checked: Checked): Part['item'] {
    const { params, paramSets } = checked.statement;
    return this.bind(checked, (paramSets as Params[] | undefined) ?? [params], 0);
  }

  private bind(
    { index: statementIndex, statement: { paramSets, types }, template, profile }: Checked,
    sets: readonly (Params | undefined)[],
    firstSet: number,
  ): Part['item'] {
    const spareNames = profile !== undefined;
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
    let next = 0;
    for (const statement of this.statements) {
      const checked = this.kept[next] ?? this.again(next, statement);
      const { item, template, profile } = checked;
      const statementIndex = next++;
      const hasSets = statement.paramSets !== undefined;
      const guarded = !this.runsReadOnly && profile?.access === 'read';
      if (!(item instanceof LargeJson)) {
        if (item) yield { item, template, statementIndex, hasSets, firstSet: 0, guarded };
        continue;
      }
      let firstSet = 0;
      for (const window of windowsOf(item)) {
        const some = this.bind(checked, this.plain(window), firstSet);
        yield { item: some, template, statementIndex, hasSets, firstSet, guarded };
        firstSet += window.length;
      }
    }
  }

  private again(index: number, statement: StatementOfBatch): Checked {
    const profile = this.profiles[index];
    const style = styleOf((statement.paramSets as Params[] | undefined)?.[0] ?? statement.params);
    const template = profile?.template ?? this.call.datasource.templates.get(statement.sql!, style);
    const checked: Checked = { index, statement, template, profile, item: undefined };
    checked.item = this.bindAll(checked);
    return checked;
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
