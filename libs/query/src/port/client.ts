import type { CancelKey, PinReason, PortSession, SessionHost } from '#engines/port.js';
import { ConnectionLostError, OutriggerError } from '#errors/errors.js';
import type { PooledConnection } from '#topology/pooled-connection.js';
import type { Access } from '#topology/router.js';
import type { Admission } from '../admission/admission.js';
import type { AdmittedCall, Call } from '../admission/call.js';
import type { Caller } from '../admission/caller.js';
import type { Datasource } from '../datasources/datasource.js';
import type { Holder } from '../sessions/holders.js';
import { acquire } from '../routed/acquire.js';
import { takesTickets } from '../routed/lost-commit.js';
import { LostWork } from './lost-work.js';
import { PinPlace } from './pin-place.js';
import { Transit } from './transit.js';
import { Turn } from './turn.js';

/** What a client needs of the port that it belongs to. */
export interface ClientOwner {
  readonly admission: Admission;
  readonly alwaysHandOver: boolean;
  /** The sidecar is stopping: a client goes on only while it has something to lose. */
  readonly draining: boolean;
  /** The present datasource of that name. Throws if the client may no longer use it. */
  datasourceFor(client: PortClient): Datasource;
  /** The error that ends a pinned client, if there are too many. */
  checkPins(client: PortClient): OutriggerError | undefined;
  handedOver(client: PortClient): void;
  left(client: PortClient): void;
}

export interface ClientIdentity {
  caller: Caller;
  readonly datasource: string;
  readonly access: 'read' | 'write';
  readonly key: CancelKey;
}

/** A client whose state may have changed is probed at once, but at most this often unless it surely has. */
const PROBE_INTERVAL_MS = 100;
const MAX_LOST_BACKENDS = 8;

/**
 * Lends one client its backends. Between transactions the backend stays parked with it. When the pool wants it
 * back it is probed, and then either handed over or found to be pinned.
 *
 * Invariants: `call` is set from the first message of a transaction to its end; a step (getting a backend, a
 * probe, a handover, asking about a lost commit) runs only while the client's own work does not, and one at a time.
 */
export class PortClient implements SessionHost {
  readonly session: PortSession;
  private readonly transit: Transit;
  private readonly lostWork: LostWork;
  private readonly turn = new Turn();
  private pooled: PooledConnection | undefined;
  /** Where `pooled` is from. A reload can have replaced it. */
  private lender: Datasource | undefined;
  private call: Call | undefined;
  private working = false;
  private step: Promise<void> | undefined;
  private closed = false;
  /** The backend has just been got for the waiting statement. */
  private granted = false;
  /** The client has run something since the latest probe. */
  private spoke = false;
  private readonly place = new PinPlace();
  /** The waiting statement needs a place. */
  private mayPin = false;
  private probedAt = -Infinity;
  private lingerTimer: NodeJS.Timeout | undefined;
  private probeTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly owner: ClientOwner,
    readonly identity: ClientIdentity,
    openSession: (host: SessionHost) => PortSession,
  ) {
    const { timeoutMs } = owner.datasourceFor(this).settings;
    this.transit = new Transit(owner.admission.memory, {
      readTimeoutMs: () => this.lender?.settings.timeoutMs ?? timeoutMs,
      shed: (refusal) => void (this.working || this.call?.abort(refusal)),
      cutOff: (reason) => this.session.terminate(reason),
    });
    this.session = openSession(this);
    this.lostWork = new LostWork(this.session, {
      succeed: () => this.finishCall(),
      fail: (thrown) => this.failCall(thrown),
    });
  }

  get state(): 'active' | 'waiting' | 'idle' {
    return this.working ? 'active' : this.call ? 'waiting' : 'idle';
  }

  get pins(): readonly PinReason[] {
    return this.session.pins;
  }

  /** For the operator's view. A backend that is merely parked is held by nobody. */
  get holder(): Holder | undefined {
    const { pooled, pins, working, call } = this;
    if (!pooled || this.closed || (!working && pins.length === 0)) return undefined;
    return {
      identity: this,
      kind: 'client',
      datasource: this.lender!,
      pooled,
      caller: this.identity.caller.name,
      transport: 'postgres',
      since: pins.length > 0 ? this.turn.startedAt : call!.startedAt,
      idleSince: this.session.quietSince,
      transaction: pooled.connection.transaction,
      reasons: pins,
      end: () => this.session.terminate(endedByOperator()),
    };
  }

  /** Completes the login, with a backend only if that is needed. */
  start(): void {
    if (this.session.welcome()) return this.session.resume();
    const call = this.admit();
    if (!call) return;
    startClock(call);
    this.run(async () => {
      // While there is no primary, a secondary can tell a client what it needs to get in.
      if (!(await this.obtain(call, this.identity.access === 'write' ? 'auto' : 'read'))) return;
      this.granted = false;
      this.session.welcome();
      this.finishCall();
    });
  }

  begin(mayPin: boolean): boolean {
    const isNew = !this.call;
    const call = (this.call as AdmittedCall | undefined) ?? this.admit();
    if (!call) return false;
    if (this.step || !this.isReadyFor(call, mayPin)) {
      if (isNew) startClock(call);
      if (!this.step) this.run(() => this.obtain(call));
      return false;
    }
    this.pooled!.unpark();
    call.stopClock();
    call.server = this.pooled!.server;
    this.turn.spoke(call.startedAt);
    this.granted = false;
    return (this.working = this.spoke = true);
  }

  claimPin(wait: boolean): boolean | OutriggerError {
    return this.place.claim(this.lender!.pinLimit, wait ? () => this.session.resume() : undefined);
  }

  shouldYield(): boolean {
    const { pooled } = this;
    if (!pooled || this.owner.draining || this.owner.alwaysHandOver || !this.mayKeep(pooled)) return true;
    return pooled.isWanted && this.pins.length === 0 && this.turn.isOver(performance.now());
  }

  idle(): void {
    this.working = false;
    this.finishCall();
    this.turn.answered(performance.now());
    this.rest();
  }

  rerunFailed(error: OutriggerError): OutriggerError | undefined {
    return this.lostWork.rerunFailed(error);
  }

  buffered(bytes: number, blocked: boolean): void {
    this.transit.update(bytes, blocked);
  }

  ended(settled: Promise<void> | undefined): void {
    this.closed = true;
    this.transit.update(0, false);
    clearTimeout(this.lingerTimer);
    clearTimeout(this.probeTimer);
    this.pooled?.unpark(!settled);
    this.call?.hangUp();
    void Promise.all([settled, this.step]).then(() => {
      this.release();
      this.finishCall();
      this.owner.left(this);
    });
  }

  async cancel(): Promise<void> {
    const error = new OutriggerError('sql_error', 'canceling statement due to user request', {
      sqlState: '57014',
    });
    if (!this.working) return this.call?.abort(error);
    this.place.abort(error);
    return this.session.cancel();
  }

  /** Has an idle client looked at again, since the sidecar has begun to stop. */
  drain(): void {
    if (this.isResting) this.rest();
  }

  private get isResting(): boolean {
    return !this.call && !this.step && !this.closed;
  }

  /** Whether a transaction can start at once. If so, and it may pin the client, a place has been taken for that. */
  private isReadyFor(call: Call, mayPin: boolean): boolean {
    const { pooled } = this;
    this.mayPin = mayPin;
    if (!pooled || call.aborted || !(this.granted || this.mayKeep(pooled))) return false;
    return !mayPin || this.place.take(this.lender!.pinLimit, false);
  }

  private admit(): AdmittedCall | undefined {
    const { owner } = this;
    const call = (this.call = owner.admission.begin('transaction', 'postgres'));
    call.caller = this.identity.caller;
    try {
      return call.admitUntimed(owner.draining && this.lender ? this.lender : owner.datasourceFor(this));
    } catch (error) {
      this.session.terminate(this.failCall(error));
      return undefined;
    }
  }

  private finishCall(): void {
    if (this.call) this.owner.admission.succeed(this.call);
    this.call = undefined;
  }

  private failCall(thrown: unknown): OutriggerError {
    const call = this.call ?? this.owner.admission.begin('transaction', 'postgres');
    this.call = undefined;
    return this.owner.admission.fail(call, thrown);
  }

  /** Whether a transaction may start on it. A pinned client has no better choice than one that is merely outdated. */
  private mayKeep(pooled: PooledConnection): boolean {
    const { router } = this.lender!.topology;
    const { access } = this.identity;
    return this.pins.length > 0 ? router.allows(pooled, access) : router.prefers(pooled, access);
  }

  private run(step: () => Promise<unknown>): void {
    this.pooled?.unpark(true);
    // The step starts only once it is on record, since it may call back.
    this.step = Promise.resolve()
      .then(step)
      .catch((error) => this.session.terminate(this.failCall(error)))
      .then(() => {
        this.step = undefined;
        this.session.resume();
        if (this.isResting) this.rest();
      });
  }

  /** Gets the waiting statement a backend, or has it refused. */
  private async obtain(call: AdmittedCall, access: Access = this.identity.access): Promise<boolean> {
    try {
      call.throwIfAborted();
      if (this.pooled) await this.handOver();
      for (let held; (held = this.pooled) && !this.mayKeep(held);) {
        held.park(this.reclaim, this.pins);
        await this.lender!.topology.router.awaitChange(this.identity.access, call);
      }
      if (this.mayPin && !this.pooled) await this.place.promise(call.datasource.pinLimit, call);
      for (let losses = 0; !this.pooled; losses++)
        await this.borrow(call, access, losses === MAX_LOST_BACKENDS);
      call.throwIfAborted();
      return (this.granted = !this.closed);
    } catch (error) {
      if (this.pins.length === 0) this.place.release();
      if (this.closed) return false;
      const refusal = this.failCall(error);
      if (refusal.code === 'shutting_down') this.session.terminate(refusal);
      else this.session.refuse(refusal);
      return false;
    }
  }

  private async borrow(call: AdmittedCall, access: Access, lastTry: boolean): Promise<void> {
    const { session, identity } = this;
    call.throwIfAborted();
    const pooled = await acquire(call, access, undefined, session.kind);
    this.pooled = pooled;
    this.lender = call.datasource;
    pooled.use = identity.access;
    pooled.onLost = this.lose;
    try {
      const since = performance.now();
      await session.attach(pooled.connection, takesTickets(call, pooled));
      this.turn.start(since, performance.now(), pooled.server.pool.stats());
    } catch (error) {
      this.release();
      if (error instanceof ConnectionLostError) {
        if (lastTry)
          throw new OutriggerError('unavailable', 'Every server connection was lost as soon as it was lent.');
        return;
      }
      if (!(error instanceof OutriggerError)) throw error;
      const detail = `terminating connection because its settings could not be restored: ${error.message}`;
      session.terminate(new OutriggerError('sql_error', detail, error.fields));
      throw error;
    }
  }

  /** Decides what becomes of the backend of an idle client. */
  private rest(): void {
    const { pooled, owner, session } = this;
    const pinned = this.pins.length > 0;
    if (this.spoke && pooled && (owner.alwaysHandOver || (owner.draining && (pinned || session.hinted))))
      return this.run(() => this.handOver());
    // One that only listens has no work to finish.
    if (owner.draining && this.pins.every((reason) => reason === 'listen'))
      return session.terminate(shuttingDown());
    if (!pooled) return;
    if (!pinned && (owner.alwaysHandOver || !this.mayKeep(pooled))) return this.run(() => this.handOver());
    if (this.spoke && (pinned || session.hinted || this.place.isHeld)) {
      const waitMs = this.probedAt + PROBE_INTERVAL_MS - this.turn.idleSince;
      if (waitMs <= 0 || ((session.changed || this.place.isWanted) && !pinned))
        return this.run(() => this.probe());
      this.probeTimer ??= setTimeout(this.probeIfResting, waitMs);
    }
    if (pinned || !pooled.isWanted || !this.turn.isWorthLingering) pooled.park(this.reclaim, this.pins);
    else if (this.lingerTimer) this.lingerTimer.refresh();
    else this.lingerTimer = setTimeout(this.stopLingering, this.turn.lingerMs);
  }

  private readonly stopLingering = (): void => {
    const { idleSince } = this.turn;
    // Timers run before sockets are read, so the client may have spoken long since.
    setImmediate(() => {
      if (this.isResting && this.turn.idleSince === idleSince) this.pooled?.park(this.reclaim, this.pins);
    });
  };

  private readonly probeIfResting = (): void => {
    this.probeTimer = undefined;
    if (this.isResting && this.pooled && this.spoke) this.run(() => this.probe());
  };

  /** The pool wants the backend. It asks for a pinned one only when it closes. */
  private readonly reclaim = (): void => {
    if (this.pins.length > 0) this.session.terminate(serverRetired());
    else if (!this.step) this.run(() => this.handOver());
  };

  private readonly lose = (): void => {
    const { pooled } = this;
    const interruption = this.session.lose();
    if (this.closed) return;
    this.release();
    if (!interruption) return;
    const call = this.call as AdmittedCall;
    this.working = false;
    startClock(call);
    this.run(() => this.lostWork.recover(call, interruption, pooled!.probe));
  };

  private async probe(): Promise<void> {
    if (this.closed || !this.pooled) return;
    this.spoke = false;
    const since = performance.now();
    await this.session.probe().catch((error) => {
      if (!(error instanceof ConnectionLostError)) throw error;
      this.lose();
    });
    this.probedAt = performance.now();
    this.turn.probeMs = this.probedAt - since;
    if (this.pooled && this.pins.length > 0) this.place.hold(this.lender!.pinLimit);
    else this.place.release();
    const refusal = this.pins.length > 0 && !this.closed ? this.owner.checkPins(this) : undefined;
    if (refusal) this.session.terminate(refusal);
  }

  private async handOver(): Promise<void> {
    if (this.spoke) await this.probe();
    if (this.closed || !this.pooled || this.pins.length > 0) return;
    this.session.detach();
    this.release();
    this.owner.handedOver(this);
  }

  private release(): void {
    this.pooled?.release();
    this.place.release();
    clearTimeout(this.lingerTimer);
    this.pooled = this.lingerTimer = undefined;
    this.spoke = this.granted = false;
  }
}

/** Only a wait has a deadline. */
function startClock(call: AdmittedCall): void {
  call.setTimeout(call.datasource.settings.timeoutMs);
}

export function shuttingDown(): OutriggerError {
  return new OutriggerError('shutting_down', 'terminating connection because the sidecar is shutting down');
}

function endedByOperator(): OutriggerError {
  return new OutriggerError('shutting_down', 'terminating connection due to administrator command');
}

function serverRetired(): OutriggerError {
  return new OutriggerError(
    'shutting_down',
    'terminating connection because the server that it is pinned to is no longer in use',
  );
}
