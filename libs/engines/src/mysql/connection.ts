import type {
  BatchItem,
  BatchOptions,
  BatchOutcome,
  Connection,
  Description,
  Ending,
  ExecuteOptions,
  Probe,
  Result,
  Statement,
  TransactionOptions,
} from '../contract.js';
import { ConnectionLostError, invalidRequest, unsent } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import { Batch } from './batch.js';
import type { Channel } from './channel.js';
import { clusterKind } from './clusters.js';
import type { Zone } from './datetime.js';
import { Status, type Exchange, type Prepared } from './exchange.js';
import { judgeKilled } from './killed.js';
import { tryLoneRead } from './lone-read.js';
import { LAST_PREPARED, Messages } from './messages.js';
import { MAX_WARNINGS, Output } from './output.js';
import { stringLiteral, type WireValue } from './params/encode.js';
import { withFittingLists } from './params/lists.js';
import {
  analysed,
  answersFor,
  bind,
  needsAnswers,
  typesOf,
  type Bound,
  type Given,
} from './params/typing.js';
import { askPosition } from './positions.js';
import { Prober } from './probe.js';
import type { Scrubber } from './scrub.js';
import { Errno, errnoOf } from './server-errors.js';
import { ask, readSettings } from './session.js';
import type { Text, Texts } from './text.js';
import { Transactions } from './transactions.js';
import { UNKNOWN } from './types.js';
import { runProcedureWithoutXa } from './without-xa.js';
import type { Wire } from './wire.js';

/** One execution of a statement. */
export interface Run extends Bound, Pick<Statement, 'verb'> {
  text: Text;
  output: Output;
  /** Set where the caller has prepared it already. */
  prepared?: Prepared;
  /** The scrub comes next. */
  last?: boolean;
  /** What goes first in the same write, and must succeed. */
  preamble?: Messages;
  /** The server would refuse it any write. */
  readOnly?: boolean;
  inBatch?: boolean;
}

export class MysqlConnection implements Connection {
  readonly transactions: Transactions;
  zone: Zone;
  private readonly prober = new Prober();
  /** The statements that are prepared on the server. */
  private readonly open = new Set<Prepared>();
  private profiled = false;
  /** The answer to a question for the position that left with the commit. */
  position: Promise<string> | undefined;

  constructor(
    readonly wire: Wire,
    readonly channel: Channel,
    readonly texts: Texts,
    readonly scrubber: Scrubber,
  ) {
    this.transactions = new Transactions(wire, channel, scrubber.mariadb);
    this.zone = scrubber.settings.zone;
  }

  get transaction(): Connection['transaction'] {
    return this.transactions.isOpen ? 'open' : 'none';
  }

  get beginIsPending(): boolean {
    return this.channel.isOpening;
  }

  get mariadb(): boolean {
    return this.scrubber.mariadb;
  }

  probe(): Promise<Probe> {
    return this.prober.probe(this);
  }

  execute(statement: Statement, options: ExecuteOptions): Promise<Result> {
    const output = new Output(options.rows, statement.verb, this.zone);
    if (!statement.lists) return this.executeInto(output, statement, options);
    return this.channel.operation(() =>
      withFittingLists(statement, (fitting) => this.executeInto(output, fitting, options)),
    );
  }

  executeInto(
    output: Output,
    statement: Statement,
    { scrubFollows, readOnly }: Omit<ExecuteOptions, 'rows'> = {},
  ): Promise<Result> {
    return this.channel.operation(async () => {
      const { verb } = statement;
      const text = this.texts.get(statement.sql);
      await analysed(text, statement, this.channel);
      const alone = scrubFollows && verb === 'select' && this.transaction === 'none';
      if (alone && (await tryLoneRead(this, text, statement, output, readOnly))) return output.result();
      const run: Run = { ...(await this.bind(text, statement)), verb, text, output, last: scrubFollows };
      await (readOnly && this.transaction === 'none' ? this.runReadOnly(run) : this.run(run));
      return output.result();
    });
  }

  async bind(text: Text, given: Given): Promise<Bound> {
    await analysed(text, given, this.channel);
    return bind(
      text,
      given,
      needsAnswers(text, given) ? await answersFor(this, text, given) : undefined,
      this,
    );
  }

  executeBatch(items: BatchItem[], options: BatchOptions): Promise<BatchOutcome> {
    return this.channel.operation(() => new Batch(this, items, options).run());
  }

  describe({ sql, params, types }: Statement): Promise<Description> {
    return this.channel.operation(async () => {
      const { paramCount, shape } = await this.describeText(sql);
      const text = this.texts.get(sql);
      await analysed(text, { params }, this.channel);
      const known = typesOf(text, await answersFor(this, text, { types }), types);
      return {
        params: Array.from({ length: paramCount }, (_, index) => known[index] ?? UNKNOWN),
        columns: shape.columns,
      };
    });
  }

  begin(options: TransactionOptions): Promise<void> {
    return this.transactions.begin(options);
  }

  sendBegin(): Promise<void> {
    return this.channel.confirmOpening();
  }

  // Never cancelled: a commit that is killed while it waits for a replica reports success.
  async commit({ positionFollows, scrubFollows }: Ending = {}): Promise<void> {
    const kind = positionFollows ? await clusterKind(this.wire).catch(unsent) : undefined;
    let position: Promise<string> | undefined;
    await this.transactions.commit(() => {
      position = kind && askPosition(this, kind);
      position?.catch(() => undefined);
      if (scrubFollows) this.scrubber.sendAhead();
    });
    this.position = position;
  }

  rollback(): Promise<void> {
    return this.transactions.rollback();
  }

  setLockTimeout(ms: number): Promise<void> {
    const seconds = Math.ceil(ms / 1000);
    return this.channel.run(
      new Messages().query(`SET innodb_lock_wait_timeout = ${seconds}, lock_wait_timeout = ${seconds}`),
    );
  }

  async scrub(): Promise<boolean> {
    this.transactions.forget();
    this.open.clear();
    this.position = undefined;
    this.zone = this.scrubber.settings.zone;
    try {
      if ((await this.scrubber.run()) && !this.profiled) return true;
    } catch (error) {
      this.destroy('The connection could not be scrubbed');
      throw error;
    }
    await this.close();
    return false;
  }

  cancel(): Promise<void> {
    return this.channel.cancel();
  }

  close(): Promise<void> {
    return this.wire.end();
  }

  destroy(reason: string): void {
    this.wire.destroy(reason);
  }

  /** The statement stays on the server until `release`. */
  async prepare(sql: string, messages = new Messages()): Promise<Prepared> {
    const exchange = await this.channel.exchange(messages.prepare(sql, true));
    const prepared = exchange.prepared.at(-1);
    if (prepared) this.open.add(prepared);
    if (!exchange.error) return prepared!;
    if (prepared) this.release(prepared);
    return unsent(exchange.error);
  }

  release(prepared: Prepared): void {
    if (this.open.delete(prepared)) this.wire.send(new Messages().close(prepared.id).request());
  }

  async describeText(sql: string): Promise<Prepared> {
    const prepared = await this.prepare(sql);
    this.release(prepared);
    return prepared;
  }

  /** Runs a statement whose parameters are encoded, and completes its output. */
  run(run: Run): Promise<void> {
    const procedure = this.transactions.admit(run.text, run.verb);
    return procedure
      ? runProcedureWithoutXa(this, procedure, run, () => this.runAdmitted(run))
      : this.runAdmitted(run);
  }

  private async runAdmitted(run: Run): Promise<void> {
    const { output, verb, text } = run;
    const { transactions, wire } = this;
    // Anything but a read or a write can commit the transaction that it is in.
    const commits =
      this.transaction === 'none' || (!transactions.isXa && verb !== 'select' && verb !== 'dml');
    const readOnly = run.readOnly === true || transactions.options?.readOnly === true;
    if (run.values.length > 0 && text.hasEscapedQuote)
      await paced(text.refuseIfMisread(escapedQuotes(wire.status)));
    this.profiled ||= text.mayProfile;
    output.zone = text.own ? text.own.zone : this.zone;
    output.source = { text, mariadb: this.mariadb };
    let exchange: Exchange | undefined;
    try {
      exchange = await this.send(run);
      if (exchange.error) throw exchange.error;
    } catch (cause) {
      const error = await this.afterError(cause as Error, verb === 'other');
      if (!exchange?.killed) throw error;
      throw (await judgeKilled(wire, { text, verb, commits, readOnly, error })) ?? error;
    }
    const verdict = exchange.killed && (await judgeKilled(wire, { text, verb, commits, readOnly }));
    if (output.muted && !verdict) return;
    // The statement has succeeded, and no failure of these may say otherwise.
    for (const warning of run.warnings) output.warn(warning);
    if (output.warningCount > 0 && !verdict) await this.readWarnings(output).catch(() => undefined);
    if ((wire.settingsChanged || text.mayStopTracking) && !run.last) await this.followSettings(output);
    transactions.afterStatement();
    if (verdict) throw verdict;
    output.completed();
  }

  /** Learns what became of the transaction, and returns the error to report. */
  async afterError(error: Error, mayHaveBegun = false): Promise<Error> {
    const explained = this.transactions.explain(error);
    const mayBeOpen = mayHaveBegun || this.transaction === 'open' || !(this.wire.status & Status.Autocommit);
    if (errnoOf(error) === undefined || !mayBeOpen) return explained;
    try {
      await this.transactions.afterError();
      if (mayHaveBegun) await this.followSettings();
    } catch {
      this.wire.break('The state of its transaction could not be read');
    }
    return explained;
  }

  // Rolled back, never committed.
  async runReadOnly(run: Run): Promise<void> {
    const { transactions } = this;
    run.readOnly = true;
    if (run.last && run.text.isQuery)
      run.preamble = (run.preamble ?? new Messages()).query('START TRANSACTION READ ONLY');
    else await transactions.begin({ readOnly: true }, run.text.isQuery);
    try {
      await this.run(run);
    } finally {
      if (run.last) transactions.hidden = true;
      else await transactions.rollback();
    }
  }

  private async send({ sql, verb, text, values, output, prepared, preamble }: Run): Promise<Exchange> {
    if (prepared) return this.sendPrepared(prepared, values, output);
    const messages = preamble ?? new Messages();
    // These return no rows, so they gain nothing by being prepared, and MySQL cannot prepare them all.
    const plain =
      values.length === 0 && !preamble && (verb === 'ddl' || verb === 'savepoint' || verb === 'transaction');
    if (plain) return this.channel.exchange(messages.query(sql, output));
    try {
      // Were another statement open, a failure to prepare could leave that one as the last prepared.
      if (this.wire.extended && this.open.size === 0 && text.certainParamCount === values.length) {
        return await this.sendAtOnce(sql, values, output, messages);
      }
      const own = await this.prepare(sql, messages);
      return await this.sendPrepared(own, values, output).finally(() => this.release(own));
    } catch (error) {
      if (errnoOf(error) !== Errno.NotPreparable || values.length > 0) throw error;
      return this.channel.exchange(new Messages().query(sql, output));
    }
  }

  /** Prepares, executes and closes in one round trip. */
  private async sendAtOnce(
    sql: string,
    values: readonly WireValue[],
    output: Output,
    messages: Messages,
  ): Promise<Exchange> {
    const guards = messages.steps.length;
    messages.prepare(sql).execute(LAST_PREPARED, values, output).close(LAST_PREPARED);
    const exchange = await this.channel.exchange(messages, guards);
    if (exchange.failedStep === guards) throw exchange.error!;
    if (exchange.failedStep < 0 || exchange.failedStep > guards) return exchange;
    // The statement has gone ahead without its preamble.
    this.wire.break('A read could not be set up');
    throw new ConnectionLostError('A read could not be set up', true);
  }

  async sendPrepared(
    { id, paramCount }: Prepared,
    values: readonly WireValue[],
    output: Output,
    cursor = false,
  ): Promise<Exchange> {
    if (paramCount !== values.length) {
      throw invalidRequest(
        `The server counts ${paramCount} placeholders in the SQL, and there are ${values.length} parameters.`,
      );
    }
    return this.channel.exchange(new Messages().execute(id, values, output, cursor));
  }

  private async readWarnings(output: Output): Promise<void> {
    const warnings = await ask<{ Code: number; Message: string }>(
      this.wire,
      `SHOW WARNINGS LIMIT ${MAX_WARNINGS}`,
    );
    for (const { Code, Message } of warnings) output.warn({ message: Message, vendorCode: Code });
  }

  /** Follows the session's time zone, and undoes settings that would garble later statements. */
  async followSettings(output?: Output): Promise<void> {
    const fresh = this.scrubber.settings;
    try {
      const { zone, inUtf8, connectionCharset, tracked } = await readSettings(this.wire);
      this.zone = zone;
      if (!inUtf8 || (connectionCharset !== 'utf8mb4' && connectionCharset !== fresh.connectionCharset)) {
        await this.channel.run(new Messages().query('SET NAMES utf8mb4'));
        output?.warn({ message: 'Outrigger needs the character set to be utf8mb4, and has set it back.' });
      }
      if (tracked !== fresh.tracked)
        await ask(this.wire, `SET session_track_system_variables = ${stringLiteral(fresh.tracked)}`);
      this.wire.settingsChanged = false;
    } catch {
      this.wire.break('Its settings could not be read');
    }
  }
}

/** The quotes inside which the session's `sql_mode` makes a backslash an escape. */
function escapedQuotes(status: number): string {
  if (status & Status.NoBackslashEscapes) return '';
  return status & Status.AnsiQuotes ? "'" : `'"`;
}
