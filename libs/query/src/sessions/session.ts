import type { Connection, Ending, TransactionOptions } from '#engines/contract.js';
import type { CommitTicket } from '#engines/commits.js';
import type { Cursor } from '#engines/features.js';
import { ConnectionLostError, OutriggerError, undone } from '#errors/errors.js';
import { WaitQueue } from '#pool/wait-queue.js';
import type { PooledConnection } from '#topology/pooled-connection.js';
import type { AdmittedCall } from '../admission/call.js';
import type { Datasource, SessionEndReason } from '../datasources/datasource.js';
import type { Holder } from './holders.js';
import { decide, isLoss, transactionLost, type SessionStep } from '../once.js';
import { resolveCommit, takesTickets } from '../routed/lost-commit.js';
import { savepoint } from '../statements/transaction.js';

export interface SessionOptions extends TransactionOptions {
  autoCommit: boolean;
  lockTimeoutMs?: number;
  idleTimeoutMs: number;
}

/** A cursor, as the session that it lives in sees it. */
export interface SessionCursor {
  readonly cursor: Cursor;
  /** Whether it stays open as its transaction ends. */
  outlives(committed: boolean): boolean;
  close(): Promise<void>;
  /** Drops it without telling the server. */
  forget(): void;
}

const MAX_QUEUED_CALLS = 256;
const MAX_KEPT_SQL = 4096;
const OWN_SAVEPOINT = 'outrigger_step';

/** One pinned connection. Its calls run one at a time, in the order they came, and it is never replaced silently. */
export class Session {
  readonly owner: string;
  readonly datasource: Datasource;
  readonly cursors = new Set<SessionCursor>();
  /** Set by a step that can commit: if its connection is lost from then on, the outcome is unknown. */
  mayCommit = false;
  /** Runs once, when a call leaves no transaction open. It never rejects. */
  afterTransaction: (() => Promise<void>) | undefined;
  private readonly turns = new WaitQueue<void>(
    () => Infinity,
    () => new Error('Each call has its own deadline'),
  );
  private running: AdmittedCall | undefined;
  private busy = false;
  private ended: OutriggerError | undefined;
  private released = false;
  private holdsConnection = true;
  /** The server has rolled the transaction back by itself, as MySQL does after a deadlock. */
  private rolledBack = false;
  /** Why the last commit failed. A repeated commit is told this, and not that its empty transaction succeeded. */
  private failedCommit: Error | undefined;
  /** The open transaction has run more than plain reads. */
  private hasActed = false;
  /** Its connection was lost under a commit that succeeded, and nothing else has been asked of it since. */
  private lostAfterCommit = false;
  private keptSavepoints = 0;
  private readonly origin: Pick<Holder, 'kind' | 'transport' | 'since'>;
  private idleSince = performance.now();
  private lastWork: Holder['work'];
  private readonly idleTimer: NodeJS.Timeout;
  private readonly lifeTimer: NodeJS.Timeout | undefined;

  /** `onGone` is called once nobody needs to be told any more what became of it. */
  constructor(
    opener: AdmittedCall,
    public pooled: PooledConnection,
    readonly options: SessionOptions,
    private readonly onGone: () => void,
  ) {
    const { caller, datasource, operation, transport } = opener;
    this.owner = caller.name;
    this.datasource = datasource;
    this.origin = { kind: operation === 'cursor' ? 'cursor' : 'session', transport, since: this.idleSince };
    this.watch(pooled);
    this.idleTimer = setTimeout(
      () => (this.busy ? this.idleTimer.refresh() : this.end('idle')),
      options.idleTimeoutMs,
    );
    const { maxLifetimeMs } = datasource.settings.sessions;
    if (Number.isFinite(maxLifetimeMs))
      this.lifeTimer = setTimeout(() => this.end('lifetime'), maxLifetimeMs);
  }

  get connection(): Connection {
    return this.pooled.connection;
  }

  get inTransaction(): boolean {
    return !this.lostAfterCommit && (this.rolledBack || this.connection.transaction !== 'none');
  }

  /** Whether a statement that ran now would commit by itself. */
  get commitsAtOnce(): boolean {
    return this.options.autoCommit && !this.inTransaction;
  }

  /**
   * Whether work that would commit by itself needs a transaction around it, for the session's isolation level or
   * to stay read-only. An engine keeps one statement read-only by itself; a batch must commit each of its own.
   */
  needsOwnTransaction(work: 'statement' | 'routine' | 'batch'): boolean {
    const { isolation, readOnly = false } = this.options;
    return (
      this.commitsAtOnce &&
      ((isolation !== undefined && work !== 'batch') || (readOnly && work !== 'statement'))
    );
  }

  /** Whether it still holds its connection. */
  get isLive(): boolean {
    return !this.released;
  }

  /** Undefined if it has no connection now. */
  asHolder(): Holder | undefined {
    if (this.released || !this.holdsConnection) return undefined;
    return {
      ...this.origin,
      identity: this,
      datasource: this.datasource,
      pooled: this.pooled,
      caller: this.owner,
      idleSince: this.busy ? undefined : this.idleSince,
      transaction: this.rolledBack ? 'failed' : this.connection.transaction,
      reasons: this.origin.kind === 'session' && this.cursors.size > 0 ? ['cursor'] : [],
      work: this.lastWork,
      end: () => this.end('operator'),
    };
  }

  /** Runs `step` when its turn comes. `facts` is read only after a failure, so it can have getters. */
  async run<T>(
    call: AdmittedCall,
    step: () => Promise<T>,
    facts?: SessionStep,
    isCommit = false,
  ): Promise<T> {
    try {
      call.throwIfAborted();
      if (this.turns.length >= MAX_QUEUED_CALLS) {
        throw new OutriggerError('pool_exhausted', `${MAX_QUEUED_CALLS} calls already wait on this session.`);
      }
      if (this.busy) await this.turns.wait(call);
    } catch (error) {
      throw decide({ kind: 'session', ...facts, mayCommit: false, readOnly: false }, error).error;
    }
    this.busy = true;
    this.mayCommit = false;
    try {
      this.lostAfterCommit &&= isCommit;
      if (this.ended && !this.lostAfterCommit) throw this.ended;
      call.throwIfAborted();
      call.attach(this.pooled);
      this.running = call;
      if (call.sql !== undefined)
        this.lastWork = { sql: beginningOf(call.sql), statementName: call.statementName };
      return await step();
    } catch (error) {
      throw this.afterFailure(call, error, facts);
    } finally {
      call.detach();
      this.running = undefined;
      this.idleSince = performance.now();
      const { afterTransaction } = this;
      if (
        afterTransaction &&
        !this.released &&
        this.holdsConnection &&
        this.connection.transaction === 'none'
      ) {
        this.afterTransaction = undefined;
        await this.tidyUp(afterTransaction);
      }
      void this.passTurn();
    }
  }

  /** Runs a step of the caller's transaction, first beginning one unless each statement commits by itself. */
  async work<T>(call: AdmittedCall, step: () => Promise<T>, onlyReads = false): Promise<T> {
    if (this.rolledBack) throw rolledBackByServer('Roll back before you go on.');
    this.failedCommit = undefined;
    this.hasActed = !onlyReads || (this.hasActed && this.inTransaction);
    if (!this.options.autoCommit && !this.inTransaction) await this.begin(call);
    const { inTransaction } = this;
    if (!inTransaction) this.mayCommit = true;
    try {
      return await step();
    } catch (error) {
      // What can commit may end the transaction by doing so, but a deadlock never does.
      const undone = !this.mayCommit || (error as OutriggerError).code === 'serialization_failure';
      if (inTransaction && this.connection.transaction === 'none' && undone) this.rolledBack = true;
      throw error;
    }
  }

  /** Like `work`, but all or nothing: a failure leaves the session as it was. */
  atomically<T>(
    call: AdmittedCall,
    step: () => Promise<T>,
    { keepSavepoints = false, forbidImplicitCommit = false } = {},
  ): Promise<T> {
    return this.work(call, async () => {
      const own = !this.inTransaction;
      // A savepoint that stays must never be taken for that of a later step.
      const mark = keepSavepoints ? `${OWN_SAVEPOINT}_${++this.keptSavepoints}` : OWN_SAVEPOINT;
      this.mayCommit = false;
      if (!own) await savepoint(call, this.connection, 'set', mark);
      let value: T;
      try {
        if (own) await this.begin(call, forbidImplicitCommit);
        call.throwIfAborted();
        value = await step();
        call.throwIfAborted();
        if (!own && !keepSavepoints) await savepoint(call, this.connection, 'release', mark);
      } catch (error) {
        if (!(error instanceof ConnectionLostError)) await this.undo(call, own ? undefined : mark);
        throw undone(error);
      }
      if (own) await this.commitOpenWork();
      return value;
    });
  }

  async begin(call: AdmittedCall, forbidImplicitCommit = false): Promise<void> {
    await this.connection.begin({ ...this.options, forbidImplicitCommit });
    call.throwIfAborted();
  }

  async commit(ending?: Ending): Promise<void> {
    if (this.lostAfterCommit) return;
    if (this.failedCommit && !this.inTransaction) throw this.failedCommit;
    try {
      await this.commitOpenWork(ending);
      this.failedCommit = undefined;
    } catch (error) {
      throw (this.failedCommit = error as Error);
    }
  }

  async rollback(): Promise<void> {
    this.rolledBack = false;
    this.failedCommit = undefined;
    await this.connection.rollback();
    await this.closeCursors((cursor) => !cursor.outlives(false));
  }

  /** Closes cursors and ignores failures, which must not put a commit in doubt. */
  async closeCursors(which: (cursor: SessionCursor) => boolean): Promise<void> {
    for (const cursor of [...this.cursors].filter(which)) await cursor.close().catch(() => undefined);
  }

  /** Drops the cursors that the server has closed by itself, as at a rollback to a savepoint. */
  async forgetClosedCursors(): Promise<void> {
    for (const open of [...this.cursors]) if ((await open.cursor.exists?.()) === false) open.forget();
  }

  /** Scrubs at the caller's request. Where only a new connection would be clean, `replacement` gives one. */
  async scrub(call: AdmittedCall, replacement: () => Promise<PooledConnection>): Promise<void> {
    const { pooled, connection, options } = this;
    if (await connection.scrub().catch(() => false)) {
      if (options.lockTimeoutMs !== undefined) await connection.setLockTimeout(options.lockTimeoutMs);
      return;
    }
    if (this.ended) throw this.ended;
    call.detach();
    pooled.onLost = undefined;
    pooled.destroy('It could not be scrubbed');
    pooled.release();
    this.holdsConnection = false;
    try {
      this.watch((this.pooled = await replacement()));
      this.holdsConnection = true;
    } catch (error) {
      this.end('lost', new Error('No new connection could be had for the scrub'));
      throw error;
    }
  }

  /** Rolls back and frees the connection, as soon as no call is using it. */
  end(reason: SessionEndReason, cause?: Error): void {
    if (!this.ended) this.datasource.sessionsEnded[reason]++;
    this.ended ??= endedError(reason, cause);
    clearTimeout(this.lifeTimer);
    // A lost session stays known for one more idle period, so that its owner hears why.
    if (reason === 'lost') this.idleTimer.refresh();
    else {
      clearTimeout(this.idleTimer);
      for (const cursor of this.cursors) cursor.forget();
      this.onGone();
      this.running?.abort(this.ended);
    }
    if (!this.busy) this.release();
  }

  private watch(pooled: PooledConnection): void {
    if (this.options.readOnly && pooled.probe.role === 'secondary') pooled.use = 'read';
    pooled.onLost = () => this.end('lost', new Error('The server went away or was replaced'));
  }

  private async commitOpenWork(ending?: Ending): Promise<void> {
    if (this.rolledBack) {
      await this.rollback();
      throw rolledBackByServer('It was not committed.');
    }
    if (!this.inTransaction) return;
    let committed = false;
    try {
      const ticket = await this.takeTicket(this.running!);
      this.mayCommit = true;
      await this.connection.commit(ending).catch((error) => this.resolve(this.running!, ticket, error));
      committed = true;
    } finally {
      await this.closeCursors((cursor) => !cursor.outlives(committed));
    }
  }

  /** A failure ends the transaction, as one of the commit itself would. */
  private async takeTicket(call: AdmittedCall): Promise<CommitTicket | undefined> {
    const { connection, pooled, options } = this;
    if (options.readOnly || connection.transaction !== 'open' || !takesTickets(call, pooled))
      return undefined;
    try {
      return await this.datasource.engine.commits!.ticket(connection);
    } catch (error) {
      if (!isLoss(error)) await this.undo(call, undefined);
      throw error;
    }
  }

  /** Resolves if the commit that met `failure` has succeeded all the same. The session is lost either way. */
  private async resolve(
    call: AdmittedCall,
    ticket: CommitTicket | undefined,
    failure: unknown,
  ): Promise<void> {
    if (!ticket || !(failure instanceof ConnectionLostError) || !failure.sent) throw failure;
    const { pooled } = this;
    call.detach();
    pooled.destroy(failure.message);
    pooled.release();
    this.holdsConnection = false;
    try {
      await resolveCommit(call, { ticket, issuer: pooled.probe, actsWithoutId: this.hasActed }, failure);
      this.lostAfterCommit = true;
    } catch (error) {
      // Whoever asks again about this commit must hear the same.
      if (error instanceof OutriggerError) this.ended = error;
      throw error;
    }
  }

  /** Goes back to the savepoint `mark`, or with none to before the transaction. */
  private undo(call: AdmittedCall, mark: string | undefined): Promise<void> {
    call.detach();
    return this.tidyUp(async () => {
      await this.pooled.settle();
      if (mark === undefined) return this.rollback();
      if (this.connection.transaction === 'none') return;
      try {
        await savepoint(call, this.connection, 'rollback', mark);
        await savepoint(call, this.connection, 'release', mark);
      } catch (error) {
        if (!(error instanceof OutriggerError)) throw error;
        // The step went back past the mark or released it, so only undoing everything leaves no part of it.
        await this.rollback();
        this.rolledBack = true;
      }
    });
  }

  /** Runs clean-up steps under a deadline of their own, since they must go on after their call's. */
  private async tidyUp(steps: () => Promise<void>): Promise<void> {
    const giveUp = (): void => this.pooled.destroy('The server stopped answering');
    const timer = setTimeout(giveUp, this.datasource.settings.timeoutMs);
    await steps().finally(() => clearTimeout(timer));
  }

  /** Acts on a failed step, and returns what the caller is to be told. */
  private afterFailure(call: AdmittedCall, failure: unknown, facts: SessionStep | undefined): unknown {
    const { readOnly = false } = this.options;
    if (isLoss(failure)) this.pooled.destroy(failure.message);
    else if (failure instanceof OutriggerError && failure.code === 'read_only' && !readOnly)
      this.datasource.topology.requestProbes();
    const { mayCommit } = this;
    const { error } = decide(
      { kind: 'session', ...facts, mayCommit, readOnly, aborted: call.aborted },
      failure,
    );
    // Whoever asks again about this commit must not hear that it failed.
    const inDoubt = isLoss(failure) && error instanceof OutriggerError && error.code === 'outcome_unknown';
    if (inDoubt && failure === this.failedCommit) this.ended = error;
    return error;
  }

  private async passTurn(): Promise<void> {
    const settled = this.released || !this.holdsConnection ? undefined : this.pooled.settle();
    if (settled) await settled;
    if (this.ended) this.release();
    else this.idleTimer.refresh();
    this.busy = this.turns.serve();
  }

  private release(): void {
    if (this.released) return;
    this.released = true;
    if (this.holdsConnection) this.pooled.release();
    this.datasource.pinLimit.release();
  }
}

export function rolledBackByServer(consequence: string): OutriggerError {
  return new OutriggerError('sql_error', `The server has rolled the transaction back. ${consequence}`, {
    sqlState: '25P02',
  });
}

/** A copy, since a slice would keep all of a long text alive. */
function beginningOf(sql: string): string {
  return sql.length <= MAX_KEPT_SQL ? sql : Buffer.from(sql.slice(0, MAX_KEPT_SQL)).toString();
}

function endedError(reason: SessionEndReason, cause: Error | undefined): OutriggerError {
  if (reason === 'lost') return transactionLost(cause!);
  if (reason === 'shutdown')
    return new OutriggerError('shutting_down', 'The session was rolled back for a shutdown.');
  const how =
    reason === 'closed'
      ? 'has been closed'
      : reason === 'operator'
        ? 'was ended by an operator'
        : 'has expired';
  return new OutriggerError('not_found', `The session ${how}, and its open work was rolled back.`);
}
