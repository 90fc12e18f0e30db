import { setTimeout as delay, setImmediate as nextTurn } from 'node:timers/promises';
import type { ConnectionSettings } from '#config/settings.js';
import type {
  BatchItem,
  BatchOptions,
  BatchOutcome,
  ConnectOptions,
  Connection,
  Description,
  Ending,
  ExecuteOptions,
  Probe,
  Result,
  Statement,
  TransactionOptions,
} from '../contract.js';
import { OutriggerError, unsent } from '#errors/errors.js';
import { LARGE_PART_BYTES } from '../outlet.js';
import { paced } from '#memory/pace.js';
import { ownQuery } from '../own-query.js';
import type { Json } from '../values/json.js';
import { Batch } from './batch.js';
import { sendCancel } from './cancel.js';
import { Effects, unconfirmedCommit } from './effects.js';
import { encodeLargeParams, encodeParams } from './encode.js';
import { CellExchange, Exchange } from './exchange.js';
import type { Handshake } from './handshake.js';
import { InertReads } from './inert-reads.js';
import { MAX_ROW_LIMIT, Messages, ROLLBACK } from './messages.js';
import { Output } from './output.js';
import { Planner } from './planner.js';
import { backendPid } from './pooler.js';
import { CURRENT_POSITION } from './positions.js';
import { Prelude } from './prelude.js';
import { Prober } from './probe.js';
import { READ_ONLY_GUARD, refusalIn } from './read-only.js';
import { failIfMisread } from './remembered-types.js';
import { Run } from './run.js';
import { Scrubber } from './scrub.js';
import { establishBaseline, moneyFormat, REQUIRED_SETTINGS } from './session-settings.js';
import { PostgresSharedWrite } from './shared-reads.js';
import { StatementCache, type Plan } from './statements.js';
import { publicType, TypeCatalog, type Field } from './types.js';
import { Wire } from './wire.js';

const POSITION = new Messages().command(CURRENT_POSITION).sync().take();
const CANCEL_AGAIN_MS = 100;
// DDL can strike again between describing a statement and running it.
const MAX_TRIES = 4;

export class PostgresConnection implements Connection {
  readonly catalog = new TypeCatalog((sql, param, type) => this.query(sql, [param], [type]));
  readonly prelude = new Prelude();
  readonly planner: Planner;
  private readonly effects = new Effects(this);
  private readonly wire: Wire;
  private readonly statements: StatementCache;
  private readonly scrubber: Scrubber;
  private readonly inertReads: InertReads;
  private readonly prober = new Prober();
  /** The question for the position that went out behind the last operation. */
  private position: CellExchange | undefined;
  /** The server is in a read-only transaction of the engine's own, whose rollback is on its way. */
  private rollbackSent = false;
  private beganReadOnly = false;
  /** Nothing has been sent since the last scrub. */
  private isClean = false;
  private running: Exchange | undefined;
  /** While set, nothing more of the cancelled call is sent. */
  private cancelling = false;
  /** Resolves once no cancel request is on its way. */
  private cancelsDelivered: Promise<void> | undefined;
  /** Work that a cancel waits for: encoding, the scrub between two tries, or the look at a commit it may have hit. */
  private followUp: Promise<unknown> | undefined;
  /** That look is running, and is no part of the cancelled call. */
  private checkingCommit = false;

  constructor(
    private readonly handshake: Handshake,
    preparedStatements: number,
    onBroken: (error: Error) => void,
  ) {
    this.wire = new Wire(handshake, onBroken);
    this.statements = new StatementCache(preparedStatements);
    this.planner = new Planner(this, this.catalog, this.statements, this.prelude);
    this.scrubber = new Scrubber(this.wire, () => {
      this.statements.clear();
      this.prelude.forgetPrepared();
    });
    this.inertReads = new InertReads(this, this.scrubber);
  }

  get transaction(): Connection['transaction'] {
    if (this.prelude.isOpening) return 'open';
    return this.rollbackSent ? 'none' : this.wire.transaction;
  }

  get beginIsPending(): boolean {
    return this.prelude.isOpening;
  }

  get isOpen(): boolean {
    return this.wire.isOpen;
  }

  /** Makes a connection that has just logged in ready for its first borrower. */
  async setUp(
    settings: ConnectionSettings,
    purpose: ConnectOptions['purpose'],
    settingsLeftOut: boolean,
    checkPooler: () => Promise<void>,
  ): Promise<void> {
    const pid = await backendPid(this);
    // A pooler gives out cancel keys of its own.
    const pooled = pid !== this.handshake.processId;
    if (pooled) await checkPooler();
    const readable = this.handshake.parameters.get('DateStyle')?.startsWith('ISO');
    if (purpose === 'monitor' && readable && !pooled && !settingsLeftOut) return;
    const baseline = await establishBaseline(this, settings);
    this.wire.acceptParameters();
    this.catalog.money = await moneyFormat(this, settings);
    if (purpose === 'work') await this.scrubber.prepare(baseline, pooled ? pid : undefined);
  }

  probe(): Promise<Probe> {
    return this.prober.probe(this);
  }

  async execute(statement: Statement, given: ExecuteOptions): Promise<Result> {
    const options = given.scrubFollows && !this.scrubber.reusable ? { ...given, scrubFollows: false } : given;
    const inTransaction = this.transaction !== 'none';
    if (statement.verb === 'ddl') this.effects.forget();
    const rowLimit = options.rows.maxRows < MAX_ROW_LIMIT ? await this.rowLimit(statement, options) : 0;
    // Only a borrowing's first call meets a clean connection, where the same text means the same thing.
    const cacheable =
      options.scrubFollows === true &&
      !options.rawText &&
      !options.rows.streaming &&
      this.statements.accepts(statement);
    let plan = cacheable ? this.planner.recall(statement) : undefined;
    if (this.prelude.isOpening && !options.rawText && !options.rows.streaming)
      plan = this.planner.assumedPlan(statement, this.isClean);
    for (let tries = 1; ; tries++, plan = undefined) {
      const remembered = plan !== undefined;
      plan ??= await this.planner.plan(statement, options, cacheable, tries === 1);
      if (plan.name && !remembered && !plan.isRenewed) this.inertReads.forget(statement.sql);
      const rewritten = statement.lists && this.planner.relist(statement, plan);
      if (rewritten) return this.execute(rewritten, given);
      const encoding = this.encodeAhead(statement.params, plan.params, statement);
      if (encoding) await encoding;
      const output = new Output(
        options.rows,
        this.catalog,
        options.rawText,
        plan.name ? plan.shape : undefined,
      );
      let exchange;
      try {
        exchange = this.send(statement, plan, options, output, rowLimit);
      } catch (error) {
        // A parameter did not suit the remembered type, which may be out of date.
        if (!remembered) throw error;
        this.planner.forget(statement.sql);
        continue;
      }
      await exchange.done;
      this.running = undefined;
      const { error } = exchange;
      if (this.rollbackSent && !options.scrubFollows) await this.finishReadOnly();
      if (!error) {
        if (exchange.stepAtCancel !== undefined)
          await this.refuseIfUnconfirmed(statement, options, inTransaction);
        this.planner.hints.set(statement.sql, output.paramTypeIds);
        const misread = inTransaction && (await failIfMisread(this, [statement.params], plan, output));
        if (misread) throw misread;
        if (output.needsTypes || this.wire.changedParameters.size > 0)
          await this.completeOutput(output, options.scrubFollows);
        return output.result();
      }
      if (await (this.followUp = this.planner.retractTypes(error))) continue;
      if (
        tries === MAX_TRIES ||
        !this.planner.dropIfStale(statement.sql, plan, error, exchange.stage, remembered)
      )
        throw error;
      if (options.scrubFollows) await (this.followUp = this.clean().catch(unsent));
      else if (inTransaction) await (this.followUp = this.planner.beginAgain());
    }
  }

  async executeBatch(items: BatchItem[], options: BatchOptions): Promise<BatchOutcome> {
    if (items.some(({ verb }) => verb === 'ddl')) this.effects.forget();
    const outcome = await new Batch(this, items, options, true).run();
    if (!outcome.error) return outcome;
    const again = await (this.followUp = this.planner.retractTypes(outcome.error)).catch(() => false);
    return again ? new Batch(this, items, options, false).run() : outcome;
  }

  shareReads(): PostgresSharedWrite {
    const { statements, inertReads, scrubber, catalog } = this;
    const send = (bytes: Buffer, exchanges: Exchange[]): void => {
      this.running = exchanges.at(-1);
      this.wire.send(bytes, ...exchanges);
    };
    return new PostgresSharedWrite({ statements, inertReads, scrubber, catalog, send });
  }

  async describe(statement: Statement): Promise<Description> {
    const { params, shape } = await this.planner.describeScratch(statement);
    return { params: params.map((type) => publicType(type!)), columns: shape!.columns };
  }

  begin({ isolation, readOnly, deferrable }: TransactionOptions): Promise<void> {
    const level = isolation ? ` ISOLATION LEVEL ${isolation.replace('_', ' ')}` : '';
    this.prelude.begin(`BEGIN${level}${readOnly ? ' READ ONLY' : ''}${deferrable ? ' DEFERRABLE' : ''}`);
    // Once a query has run, the server refuses SET TRANSACTION READ WRITE.
    if (readOnly) this.prelude.add('SELECT');
    this.beganReadOnly = readOnly === true;
    return Promise.resolve();
  }

  sendBegin(): Promise<void> {
    return this.run(new Messages());
  }

  async commit(ending: Ending = {}): Promise<void> {
    if (this.transaction === 'failed') {
      await this.rollback().catch(unsent);
      throw new OutriggerError(
        'sql_error',
        'The transaction had failed, so it was rolled back, not committed.',
        { sqlState: '25P02' },
      );
    }
    if (this.cancelling) throw cancelled();
    const guard =
      this.beganReadOnly && this.transaction === 'open' ? this.prelude.add(READ_ONLY_GUARD) : undefined;
    const exchange = new Exchange();
    this.writeLast(new Messages().command('COMMIT').sync(), exchange, ending);
    await exchange.done;
    this.running = undefined;
    const { error, stepAtCancel } = exchange;
    // The server has skipped the COMMIT.
    if (error instanceof OutriggerError && exchange.prelude) await this.rollback().catch(() => undefined);
    if (error) throw guard?.failed ? refusalIn(error) : error;
    if (stepAtCancel !== undefined && !this.beganReadOnly && (await this.mayBeUnconfirmed()))
      throw unconfirmedCommit();
  }

  async rollback(): Promise<void> {
    // Sent even while a cancel is on its way: it is how a cancelled call cleans up.
    this.prelude.clear();
    if (this.transaction !== 'none') await this.cleanUp(new Messages().command('ROLLBACK'));
  }

  setLockTimeout(ms: number): Promise<void> {
    // To the server, 0 means no limit.
    return this.run(new Messages().command(`SET lock_timeout = ${Math.max(1, Math.trunc(ms))}`));
  }

  async scrub(): Promise<boolean> {
    await this.clean();
    if (this.planner.wantsToRemember) {
      await this.planner.rememberWanted();
      await this.clean();
    }
    if (this.statements.takeTurnToRenewAll()) {
      await this.planner.renewReads();
      await this.clean();
    }
    if (this.inertReads.wantsSurvey) {
      await this.inertReads.survey(this.statements.preparedTexts());
      await this.clean();
    }
    return this.scrubber.reusable;
  }

  /** The position that was asked for along with the last operation, if one was. */
  takePosition(): Promise<string> | undefined {
    const { position } = this;
    this.position = undefined;
    return position?.done.then(() => {
      if (position.error) throw position.error;
      return position.cell!;
    });
  }

  async cancel(): Promise<void> {
    if (this.cancelling) return;
    this.cancelling = true;
    this.wire.unthrottle();
    await (this.cancelsDelivered = this.deliverCancels());
    // A call that is between two of its steps must still find the flag set at the next.
    await nextTurn();
    let awaited;
    do {
      await (awaited = this.followUp)?.catch(() => undefined);
      await nextTurn();
    } while (awaited !== this.followUp);
    this.cancelling = false;
  }

  /** Whether a commit that met a cancel may lack its synchronous standby's word. See `Effects`. */
  mayBeUnconfirmed(texts?: readonly string[]): Promise<boolean> {
    const check = async (): Promise<boolean> => {
      await this.cancelsDelivered;
      this.checkingCommit = true;
      return this.effects.mayBeUnconfirmed(texts).finally(() => (this.checkingCommit = false));
    };
    return (this.followUp = check());
  }

  close(): Promise<void> {
    this.wire.end(new Messages().terminate().take());
    return this.wire.ended;
  }

  destroy(reason: string): void {
    this.wire.destroy(reason);
  }

  /** `ownQuery`, for the parts of the engine that take a `Querier`. */
  query<Row>(sql: string, params?: Json[], types?: string[]): Promise<Row[]> {
    return ownQuery(this, sql, params, types);
  }

  /**
   * Sends `messages` with a Sync, and resolves with the finished exchange, failed or not. With a `follower`,
   * they hold one Sync already, and it takes the answers after that.
   */
  async exchange(messages: Messages, exchange = new Exchange(), follower?: Exchange): Promise<Exchange> {
    const all = follower ? [exchange, follower] : [exchange];
    if (this.cancelling && !this.checkingCommit) for (const each of all) each.fail(cancelled());
    else this.transmit(messages.sync(), exchange, all.slice(1));
    for (const each of all) await (this.running = each).done;
    this.running = undefined;
    return exchange;
  }

  /** Sent even while a cancel is on its way, and with no prelude. */
  async cleanUp(messages: Messages): Promise<void> {
    const exchange = new Exchange();
    this.wire.send(messages.sync().take(), exchange);
    await exchange.done;
    if (exchange.error) throw exchange.error;
  }

  /** A cancel that comes meanwhile waits for it, and so still stops the statement from being sent. */
  encodeAhead(
    params: Statement['params'],
    types: Plan['params'],
    statement: Pick<Statement, 'lists'>,
  ): Promise<void> | undefined {
    const encoding = encodeLargeParams(params, types, statement);
    if (encoding) this.followUp = encoding;
    return encoding;
  }

  describeScratch(statement: Statement): Promise<Plan & { fields: Field[] }> {
    return this.planner.describeScratch(statement);
  }

  /**
   * Looks up the types that held rows wait for, and undoes settings that would garble later results. The types of
   * `all` that came with it are looked up too, since a cancel during its encoding would prevent that.
   */
  async completeOutput(output: Output, scrubSent = false, all = [output]): Promise<void> {
    // The statement has succeeded, and no failure here may say otherwise.
    try {
      if (!scrubSent) await this.restoreRequiredSettings(output);
      if (!output.needsTypes) return;
      if (scrubSent) await this.clean();
      await this.catalog.learn(all.flatMap(({ fields }) => fields.map((field) => field.typeId)));
    } catch {
      if (scrubSent) this.destroy('The connection could not be scrubbed');
    }
    if (output.needsTypes) await (this.followUp = paced(output.release()));
  }

  private async restoreRequiredSettings(output: Output): Promise<void> {
    for (const [name, value] of Object.entries(REQUIRED_SETTINGS)) {
      if (this.wire.changedParameters.get(name)?.startsWith(value) ?? true) continue;
      await this.run(new Messages().command(`SET ${name} = '${value}'`));
      output.warn({ message: `Outrigger needs ${name} to be ${value}, and has set it back.` });
    }
  }

  /** The server ignores a cancel that finds it between two messages, so one may not be enough. */
  private async deliverCancels(): Promise<void> {
    for (let target; (target = this.running) && this.wire.pending(target);) {
      target.stepAtCancel ??= target.executed;
      if (!(await sendCancel(this.handshake))) return this.wire.break('A cancel request was not confirmed');
      await Promise.race([target.done, delay(CANCEL_AGAIN_MS)]);
    }
  }

  private async refuseIfUnconfirmed(
    { sql, verb }: Statement,
    { readOnly }: ExecuteOptions,
    inTransaction: boolean,
  ): Promise<void> {
    if (inTransaction ? verb !== 'commit' && verb !== 'transaction' : readOnly) return;
    if (await this.mayBeUnconfirmed([sql])) throw unconfirmedCommit();
  }

  /** Where the server may stop a statement that has `maxRows`; 0 if it must run to its end. */
  private async rowLimit({ sql, verb }: Statement, { rows, readOnly }: ExecuteOptions): Promise<number> {
    if (verb !== 'select') return 0;
    const cannotWrite = this.transaction === 'none' ? readOnly : this.beganReadOnly;
    // One more than asked for shows whether any were left out.
    return cannotWrite || (await this.effects.isPure(sql).catch(unsent)) ? rows.maxRows + 1 : 0;
  }

  private async run(messages: Messages): Promise<void> {
    const { error } = await this.exchange(messages);
    if (error) throw error;
  }

  private async clean(): Promise<void> {
    this.prelude.clear();
    this.position = undefined;
    await this.scrubber.finish();
    this.beganReadOnly = false;
    this.rollbackSent = false;
    this.catalog.trim();
    this.isClean = true;
  }

  /** One write: the statement, its Sync, and where the borrowing ends with it, the scrub. */
  private send(
    statement: Statement,
    plan: Plan,
    options: ExecuteOptions,
    output: Output,
    rowLimit: number,
  ): Run {
    if (this.cancelling && !this.checkingCommit) throw cancelled();
    const values = encodeParams(statement.params, options.rawText ? [] : plan.params, statement);
    const wrapped = options.readOnly === true && this.transaction === 'none';
    const exchange = new Run(plan, output, wrapped);
    const messages = exchange.appendTo(this.planner.startMessages(), statement.sql, values, rowLimit);

    // Rolled back, never committed: whatever got past READ ONLY is undone.
    if (wrapped && options.scrubFollows) messages.bytes(ROLLBACK);
    this.rollbackSent = wrapped;
    this.writeLast(
      messages,
      exchange,
      options,
      plan.name !== undefined && this.inertReads.has(statement.sql),
    );
    return exchange;
  }

  /** Sends an operation's last messages, which end with a Sync, and behind them what is known to follow. */
  private writeLast(messages: Messages, exchange: Exchange, ending: Ending, inert = false): void {
    const followers: Exchange[] = [];
    const position = ending.positionFollows ? new CellExchange() : undefined;
    if (position) {
      messages.bytes(POSITION);
      followers.push(position);
    }
    if (ending.scrubFollows && this.scrubber.reusable)
      followers.push(this.scrubber.appendTo(messages, inert));
    this.transmit(messages, (this.running = exchange), followers);
    this.position = position;
  }

  private transmit(messages: Messages, exchange: Exchange, followers: Exchange[]): void {
    let bytes = messages.takeParts();
    if (!this.prelude.isEmpty) {
      exchange.prelude = this.prelude.take();
      const parts = exchange.prelude.map((step) => step.bytes).concat(bytes);
      bytes = Array.isArray(bytes) || bytes.length >= LARGE_PART_BYTES ? parts : Buffer.concat(parts);
    }
    this.position = undefined;
    this.isClean = false;
    this.wire.send(bytes, exchange, ...followers);
  }

  private async finishReadOnly(): Promise<void> {
    this.rollbackSent = false;
    await this.rollback();
  }
}

function cancelled(): OutriggerError {
  return new OutriggerError('timeout', 'The statement was cancelled.', { sqlState: '57014' });
}
