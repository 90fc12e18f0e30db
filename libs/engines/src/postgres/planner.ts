// Finds the types that a statement's parameters are encoded for, and how the server is to confirm them.
import type { BatchItem, Connection, ExecuteOptions, Statement } from '../contract.js';
import { OutriggerError, unsent } from '#errors/errors.js';
import { listsMisfit, relisted } from '../sql/lists.js';
import { parseRows, RowWriter } from '../values/row-writer.js';
import { LOOK_UP, sentinelsFor, wordsToLookUp, type Dependencies } from './dependencies.js';
import { encodeParams } from './encode.js';
import { Exchange } from './exchange.js';
import { Messages, SCRATCH } from './messages.js';
import { Output } from './output.js';
import type { Prelude } from './prelude.js';
import { lastTypesOf } from './remembered-types.js';
import {
  guardFor,
  hasClockLiteral,
  pinsFor,
  TypeHints,
  type Plan,
  type StatementCache,
} from './statements.js';
import type { Sentinel } from './sentinels.js';
import type { Stage } from './run.js';
import type { Field, TypeCatalog } from './types.js';

const NAME_ARRAY = 1003;
// For this transaction. A recursive query's estimate can be high enough to be compiled, which takes far longer.
const NO_JIT = new Messages().command("select pg_catalog.set_config('jit', 'off', true)").take();

type Described = Plan & { fields: Field[] };

interface Describer extends Pick<Connection, 'transaction'> {
  exchange(messages: Messages, exchange?: Exchange, follower?: Exchange): Promise<Exchange>;
  /** Sent even while a cancel is on its way, and with no prelude. */
  cleanUp(messages: Messages): Promise<void>;
}

/** One connection's descriptions: those that it remembers, and those that it asks for. */
export class Planner {
  readonly hints: TypeHints;
  /** Not where the role may not read the catalog. */
  private canLookUp = true;
  /** A write that has opened a transaction, and is to be remembered once that is over. */
  private wanted: Pick<Statement, 'sql' | 'verb'> | undefined;

  constructor(
    private readonly connection: Describer,
    private readonly catalog: TypeCatalog,
    private readonly statements: StatementCache,
    private readonly prelude: Prelude,
  ) {
    this.hints = new TypeHints(catalog);
  }

  /**
   * For a transaction's first statements: the parameter types that their texts had last, in place of a round
   * trip that describes them. The server compares them before any of the statements runs; see `retractTypes`.
   */
  assumeTypes(items: readonly BatchItem[]): Map<string, Plan['params']> | undefined {
    const types = this.prelude.isOpening ? lastTypesOf(items, this.hints) : undefined;
    if (types)
      this.prelude.requireTypes(
        new Map([...types].map(([sql, params]) => [sql, params.map(({ typeId }) => typeId)])),
      );
    return types;
  }

  async describeScratch({ sql, types }: Statement): Promise<Described> {
    try {
      const typeIds = types && (await this.catalog.resolve(types));
      const messages = describing(this.startMessages(), sql, undefined, typeIds);
      return { ...(await this.described(await this.connection.exchange(messages))), typeIds };
    } catch (error) {
      return unsent(error);
    }
  }

  /** The plan that is remembered, for a clean connection. */
  recall({ sql, lists }: Statement): Plan | undefined {
    const plan = this.statements.get(sql);
    // This text would give way to another, so its sentinels would not run.
    if (plan && lists?.provisional && listsMisfit(lists, plan.params)) return undefined;
    return plan;
  }

  startMessages(): Messages {
    const messages = new Messages();
    messages.reserve(512);
    // A failure of the prelude would skip them.
    return this.prelude.isEmpty ? this.statements.closeEvicted(messages) : messages;
  }

  forget(sql: string): void {
    this.statements.evict(sql);
    this.hints.forget(sql);
  }

  /**
   * For a statement that has failed. If nothing of it has run and what was remembered may be the cause, that is
   * forgotten and this is true. A sentinel's failure is DDL's, which is likely to have touched other statements too.
   */
  dropIfStale(sql: string, plan: Plan, error: Error, stage: Stage, remembered: boolean): boolean {
    if (stage === 'prelude' || stage === 'execute') return false;
    const suspect = stage === 'sentinel' || plan.guardTypeIds || (remembered && plan.sentinels);
    if (!(suspect ? mayBeStale(error) : plan.name && mustBeStale(error))) return false;
    if (stage === 'sentinel') this.statements.evictAll();
    this.forget(sql);
    // Even new ones have failed, so the next try goes without.
    if (stage === 'sentinel' && !remembered && plan.sentinels!.every(({ hasPassed }) => !hasPassed))
      this.statements.leaveOut(sql);
    return true;
  }

  /** Unless the text was only written to be described, what is remembered of either text may be what was wrong. */
  relist(statement: Statement, { params }: Plan): Statement | undefined {
    const rewritten = relisted(statement, params);
    if (rewritten && !statement.lists!.provisional)
      for (const { sql } of [statement, rewritten]) this.forget(sql);
    return rewritten;
  }

  /** For a transaction's first statement. `isClean` says that nothing has run since the last scrub. */
  assumedPlan(statement: Statement, isClean: boolean): Plan | undefined {
    const { params, ...item } = statement;
    const { sql, verb } = item;
    if (this.hints.get(sql, [params], item.types)) return undefined;
    const mayRemember = isClean && verb === 'dml' && this.statements.accepts(statement);
    const recalled = mayRemember && this.recall(statement);
    if (recalled) return recalled;
    const assumed = this.assumeTypes([{ ...item, paramSets: [params] }])?.get(sql);
    if (assumed && mayRemember && this.canLookUp && this.statements.admits(sql)) this.wanted = { sql, verb };
    return assumed && { params: assumed };
  }

  get wantsToRemember(): boolean {
    return this.wanted !== undefined;
  }

  /** For a clean connection, which needs a scrub afterwards. Within the transaction, a refusal would have ended it. */
  async rememberWanted(): Promise<void> {
    const statement = this.wanted!;
    this.wanted = undefined;
    try {
      // It is not worth waiting for DDL.
      const { error } = await this.connection.exchange(new Messages().command('SET lock_timeout = 1'));
      const plan = error ? undefined : await this.remember(statement);
      if (plan) await this.confirm(statement.sql, plan);
    } catch (error) {
      if (!(error instanceof OutriggerError)) throw error;
    }
  }

  /**
   * For a clean connection, which needs a scrub afterwards. The server analyses each prepared read again at its next
   * run. Unlike preparing it anew, that takes no round trip and no five runs with plans of their own, but it keeps the
   * parameter types, so those are compared here.
   */
  async renewReads(): Promise<void> {
    const texts = this.statements.preparedTexts();
    // It is not worth waiting for DDL.
    const messages = new Messages().command('DISCARD PLANS').command('SET lock_timeout = 1');
    for (const sql of texts) describing(messages, sql);
    const { error, described = [] } = await this.connection.exchange(messages);
    if (error && !(error instanceof OutriggerError)) throw error;
    for (const [index, { paramTypeIds }] of described.entries())
      this.statements.renewIfUnchanged(texts[index]!, paramTypeIds);
    // It would stop the next renewal too.
    if (error && described.length < texts.length) this.statements.evict(texts[described.length]!);
  }

  /** For a transaction of which only the prelude has run. `messages` go in front of the rollback. */
  async beginAgain(messages = new Messages()): Promise<void> {
    await this.connection.cleanUp(messages.command('ROLLBACK')).catch(unsent);
    this.prelude.reopen();
  }

  /** True if the server has refused assumed types. Nothing of the caller's has run, and the transaction begins again. */
  async retractTypes(error: Error): Promise<boolean> {
    const messages = this.prelude.takeRefusal();
    if (!messages || !(error instanceof OutriggerError)) return false;
    // A wait that was cut short is no reason to wait again.
    const again = !['timeout', 'lock_timeout', 'serialization_failure'].includes(error.code);
    await (again ? this.beginAgain(messages) : this.connection.cleanUp(messages).catch(unsent));
    return again;
  }

  async plan(
    statement: Statement,
    options: ExecuteOptions,
    cacheable: boolean,
    isFirstTry: boolean,
  ): Promise<Plan> {
    const { sql, verb, params, types } = statement;
    const hinted = options.rawText ? [] : this.hints.get(sql, [params], types);
    if (cacheable && (verb === 'select' || !hinted) && !statement.lists?.provisional) {
      const plan = await this.remember(statement).catch(unsent);
      if (plan) return plan;
    }
    if (options.rows.streaming || !hinted) {
      const plan = await this.describeScratch(statement);
      // DDL can come between the description and the run.
      const guards = isFirstTry && !hinted && this.connection.transaction === 'none';
      return guards ? { ...plan, guardTypeIds: guardFor(plan.params) } : plan;
    }
    // In a transaction, where a refusal would be the end of it, remembered types are compared afterwards.
    const guards = hinted.length > 0 && this.connection.transaction === 'none';
    if (!types) return { params: hinted, guardTypeIds: guards ? guardFor(hinted) : undefined };
    const typeIds = await this.catalog.resolve(types).catch(unsent);
    const assumed = typeIds.map((typeId, index) => (typeId === 0 ? hinted[index] : this.catalog.get(typeId)));
    return { typeIds, params: assumed, guardTypeIds: guards ? guardFor(assumed) : undefined };
  }

  /** Runs the sentinels of a plan that has no run of its own to go with. */
  private async confirm(sql: string, plan: Plan): Promise<void> {
    const messages = new Messages();
    for (const { bytes } of plan.sentinels!) messages.bytes(bytes);
    const { error } = await this.connection.exchange(messages);
    if (!error) plan.isConfirmed = true;
    else if (mayBeStale(error)) {
      this.statements.evictAll();
      this.statements.leaveOut(sql);
    }
  }

  /** Has the server read a statement anew. Its sentinels stay, which saves the look-up. */
  private async renew(sql: string, { name, sentinels }: Plan): Promise<Plan> {
    try {
      const exchange = await this.connection.exchange(describing(this.startMessages(), sql, name));
      const plan = { ...watchedPlan(await this.described(exchange), name, sentinels!), isRenewed: true };
      this.statements.renew(sql, plan);
      return plan;
    } catch (error) {
      this.statements.evict(sql);
      throw error;
    }
  }

  /** Describes a statement, and keeps that with its sentinels. Undefined if it can have none. */
  private async remember({ sql, verb }: Pick<Statement, 'sql' | 'verb'>): Promise<Plan | undefined> {
    const { statements } = this;
    const earlier = statements.watched(sql);
    if (earlier) return this.renew(sql, earlier);
    if (!this.canLookUp || !statements.admits(sql)) return undefined;
    const name = verb === 'select' && !hasClockLiteral(sql) ? statements.nextName() : undefined;
    const sentinels: Sentinel[] = [];
    let plan: Plan | undefined;
    try {
      const description = await this.describeWatched(sql, name, sentinels);
      plan = description && watchedPlan(description, name, sentinels);
    } finally {
      if (!plan) statements.discard({ name, sentinels });
    }
    if (plan) statements.set(sql, plan);
    else statements.leaveOut(sql);
    return plan;
  }

  /** Adds the sentinels that it acquires to `sentinels`. */
  private async describeWatched(
    sql: string,
    name: string | undefined,
    sentinels: Sentinel[],
  ): Promise<Described | undefined> {
    const words = wordsToLookUp(sql);
    if (!words) return undefined;
    let description = new Exchange();
    const found = await this.lookUp(words, (messages) => describing(messages, sql, name), description);
    if (description.error) throw description.error;
    const texts = found && sentinelsFor(found);
    if (!texts) return undefined;
    sentinels.push(...texts.map((text) => this.statements.sentinels.acquire(text)));
    const fresh = sentinels.filter(({ isPrepared }) => !isPrepared);
    if (fresh.length > 0) {
      // A sentinel vouches for what came after it, so the statement is described once more.
      const messages = this.startMessages();
      for (const sentinel of fresh) messages.parse(sentinel.name, sentinel.text.sql);
      description = await this.connection.exchange(describing(messages, sql, name));
      if (description.error && mayBeStale(description.error)) return undefined;
    }
    const described = await this.described(description);
    for (const sentinel of fresh) sentinel.isPrepared = true;
    return described;
  }

  /** What `addNext` adds goes in the same write, and `next` gets its answers. Undefined if the server refuses. */
  private async lookUp(
    words: string[][],
    addNext: (messages: Messages) => Messages,
    next: Exchange,
  ): Promise<Dependencies | undefined> {
    const { statements, catalog } = this;
    const types = words.map(() => catalog.get(NAME_ARRAY));
    const name = statements.lookUpName ?? statements.nextName();
    const messages = this.startMessages();
    messages.bytes(NO_JIT);
    if (!statements.lookUpName) messages.parse(name, LOOK_UP, guardFor(types));
    messages.describeStatement(name).bind(name, encodeParams(words, types)).execute().sync();
    const output = new Output(new RowWriter({ format: 'object' }), catalog);
    const { error } = await this.connection.exchange(
      addNext(messages),
      new Exchange([undefined, output]),
      next,
    );
    statements.lookUpName = error ? undefined : name;
    if (!error) return parseRows<Dependencies>(output.result().rows)[0];
    statements.discard({ name });
    if ((error as OutriggerError).native?.code === '42501') this.canLookUp = false;
    return undefined;
  }

  private async described({ error, described }: Exchange): Promise<Described> {
    if (error) throw error;
    const { paramTypeIds, fields } = described![0]!;
    await this.catalog.learn([...paramTypeIds, ...fields.map((field) => field.typeId)]);
    const params = paramTypeIds.map((typeId) => this.catalog.get(typeId));
    return { params, fields, shape: this.catalog.shapeOf(fields) };
  }
}

function watchedPlan(
  { params, shape }: Described,
  name: string | undefined,
  sentinels: readonly Sentinel[],
): Plan {
  return {
    name,
    params,
    typeIds: name ? undefined : pinsFor(params),
    shape,
    sentinels,
    isConfirmed: false,
    isRenewed: false,
  };
}

function describing(messages: Messages, sql: string, name = SCRATCH, typeIds?: readonly number[]): Messages {
  return messages.close(name).parse(name, sql, typeIds).describeStatement(name);
}

/** The statement has been dropped, or its result has changed shape. */
function mustBeStale(error: Error): boolean {
  const native = (error as OutriggerError).native;
  return native?.code === '26000' || native?.routine === 'RevalidateCachedQuery';
}

/** Errors that an out-of-date parameter type or sentinel can cause, before anything has run. A dropped type gives XX000. */
function mayBeStale(error: Error): boolean {
  return (
    mustBeStale(error) || /^(22|23|3F|42|54011|XX000)/.test((error as OutriggerError).native?.code ?? '')
  );
}
