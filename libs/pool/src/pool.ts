import { backoffMs } from './backoff.js';
import { Parking } from './parking.js';
import {
  AcquireError,
  DEFAULT_KIND,
  type Abortable,
  type CloseReason,
  type Factory,
  type PoolListener,
  type PoolOptions,
  type PoolStats,
} from './types.js';
import { WaitQueue } from './wait-queue.js';

/** A resource and what the pool knows of it. Borrowers use `resource`, and hand the whole back. */
export interface Pooled<T> {
  readonly resource: T;
  readonly kind: string;
  readonly generation: number;
  readonly expiresAt: number;
  /** When it was last given back, or opened. */
  freeSince: number;
  broken: boolean;
}

/** A resource that is being opened. */
interface Opening {
  readonly kind: string;
  /** It may have hung. It counts against the limit, but no waiter counts on it. */
  overdue: boolean;
}

/** How long a waiter is passed over, before a resource of another kind is closed so that its own can be opened. */
const KIND_PATIENCE_MS = 250;
/** The least time between two such changes, while the old kind is busy too. */
const KIND_TURN_MS = 50;
/** A resource that has been idle this long is not missed by its kind. */
const UNMISSED_MS = 1000;
/** An opening that takes longer may have hung. */
const OVERDUE_MS = 500;

/**
 * Invariants: a resource is idle, borrowed or closing, and only one of them; nothing is opened while
 * `size` is at the limit; and nothing is idle or parked while someone waits for whom nothing is on its way,
 * unless that one is still waiting for a resource of its own kind.
 */
export class Pool<T> {
  /** Called when a borrower must wait only because of `setCapacity`. */
  onStarved: (() => void) | undefined;

  /** A stack: the most recently used is lent first, so that the rest can age out. */
  private readonly idle: Pooled<T>[] = [];
  private readonly borrowed = new Set<Pooled<T>>();
  private readonly waiters = new WaitQueue<Pooled<T>>(
    () => this.options.acquireTimeoutMs,
    () => this.failure('timeout'),
  );
  private readonly listeners: PoolListener<T>[] = [];
  private readonly parking = new Parking<Pooled<T>>();
  private readonly openings: Opening[] = [];
  private kindChangedAt = 0;
  private closing = 0;
  private generation = 0;
  private capacity = Infinity;
  private peakDemand = 0;
  private lastUsed = performance.now();
  private initialToOpen: number;
  private state: 'suspended' | 'running' | 'closed' = 'suspended';
  private openFailures = 0;
  private openError: unknown;
  private backoffTimer: NodeJS.Timeout | undefined;
  private patienceTimer: NodeJS.Timeout | undefined;
  private serviceTimer: NodeJS.Timeout | undefined;
  private onEmpty: (() => void) | undefined;
  private closed: Promise<void> | undefined;

  constructor(
    private readonly factory: Factory<T>,
    private options: PoolOptions,
  ) {
    this.initialToOpen = options.initial;
  }

  /** Resources open, opening or closing. */
  get size(): number {
    return this.idle.length + this.borrowed.size + this.opening + this.closing;
  }

  get demand(): number {
    return this.borrowed.size - this.parking.parked.size + this.waiters.length;
  }

  /** Whether nothing is in use or asked for. A pinned resource at rest is not in use. */
  get isQuiet(): boolean {
    return this.demand === this.parking.pinned.size;
  }

  get hasWaiters(): boolean {
    return this.waiters.length > 0;
  }

  get max(): number {
    return this.options.max;
  }

  /** Why the latest attempt to open a resource failed, if it did. */
  get lastOpenError(): unknown {
    return this.openError;
  }

  private get opening(): number {
    return this.openings.length;
  }

  private get limit(): number {
    return Math.min(this.options.max, this.capacity);
  }

  stats(): PoolStats {
    const { opening, closing, limit, waiters } = this;
    const waiting = waiters.length;
    return {
      idle: this.idle.length,
      borrowed: this.borrowed.size,
      opening,
      closing,
      waiting,
      oldestWaitMs: waiters.oldestWaitMs,
      limit,
    };
  }

  /** The highest demand since the last call. */
  takePeakDemand(): number {
    const peak = Math.max(this.peakDemand, this.demand);
    this.peakDemand = 0;
    return peak;
  }

  listen(listener: PoolListener<T>): void {
    this.listeners.push(listener);
  }

  /** Lets the pool open resources. It starts out suspended. */
  resume(): void {
    if (this.state !== 'suspended') return;
    this.state = 'running';
    this.lastUsed = performance.now();
    this.forgetFailures();
    this.scheduleService();
    this.fill(Math.min(this.options.minIdle, this.options.maxIdle));
  }

  suspend(): void {
    if (this.state !== 'running') return;
    this.state = 'suspended';
    clearTimeout(this.serviceTimer);
  }

  configure(options: PoolOptions): void {
    this.options = options;
    this.forgetFailures();
    this.scheduleService();
    this.applyLimit();
  }

  /** A limit below `max`, given from outside. Borrowed resources over it are closed when they come back. */
  setCapacity(capacity: number): void {
    this.capacity = capacity;
    this.applyLimit();
  }

  tryAcquire(kind = DEFAULT_KIND): Pooled<T> | undefined {
    const { idle } = this;
    let at = idle.length - 1;
    while (at >= 0 && idle[at]!.kind !== kind) at--;
    const pooled = at < 0 ? undefined : at === idle.length - 1 ? idle.pop() : idle.splice(at, 1)[0];
    if (pooled) {
      this.borrowed.add(pooled);
      this.noteDemand();
    }
    return pooled;
  }

  acquire(signal?: Abortable, kind = DEFAULT_KIND): Promise<Pooled<T>> {
    const pooled = this.tryAcquire(kind);
    if (pooled) return Promise.resolve(pooled);
    if (this.state === 'closed') return Promise.reject(this.failure('closed'));
    // Those for whom a resource is being opened are not queueing behind anyone.
    if (this.demand >= this.options.max + this.options.queueLimit)
      return Promise.reject(this.failure('queue_full'));
    const waiting = this.waiters.wait(signal, kind);
    this.noteDemand();
    this.fill(0);
    if (this.capacity < this.options.max && this.demand > this.capacity) this.onStarved?.();
    return waiting;
  }

  /** Takes in a resource that was opened elsewhere, if there is room and a use for it. Only then is `create` called. */
  offer(create: Factory<T>['create'], kind = DEFAULT_KIND): boolean {
    const wanted = this.waiters.length > 0 || this.idle.length < Math.min(1, this.options.maxIdle);
    const room = wanted && this.state === 'running' && this.size < this.limit;
    if (room) void this.open(kind, create);
    return room;
  }

  release(pooled: Pooled<T>): void {
    this.takeBack(pooled);
    this.dispatch(pooled);
  }

  discard(pooled: Pooled<T>, reason: CloseReason): void {
    this.takeBack(pooled);
    this.close(pooled, pooled.broken ? 'broken' : reason);
  }

  /** The borrower is done for now, and keeps the resource. `reclaim` asks it to release it, or to park it as pinned. */
  park(pooled: Pooled<T>, reclaim: () => void, pinned: boolean): void {
    this.parking.add(pooled, reclaim, pinned);
    if (this.state === 'closed') this.reclaimAll();
    else if (this.waiters.length > 0 || this.borrowed.size > this.limit) this.applyLimit();
  }

  /** The borrower uses the resource again or, if `returning`, is about to release it or park it anew. */
  unpark(pooled: Pooled<T>, returning = false): void {
    const awaited = this.parking.returning.has(pooled);
    this.parking.remove(pooled);
    if (returning) this.parking.returning.add(pooled);
    else if (awaited) this.fill(0);
    this.noteDemand();
  }

  /** Asks for every parked resource, and once the pool is closed for the pinned ones too. */
  reclaimAll(): void {
    this.parking.reclaimEach();
    if (this.state === 'closed') this.parking.reclaimPinned();
  }

  /** Whether the resource will be closed when it comes back. */
  isRetired(pooled: Pooled<T>): boolean {
    return pooled.broken || pooled.generation !== this.generation;
  }

  /** Starts a new generation: idle resources close now, and borrowed or opening ones when they arrive. */
  retire(): void {
    this.generation++;
    this.forgetFailures();
    for (const pooled of this.idle.splice(0)) this.close(pooled, 'retired');
    this.reclaimAll();
  }

  rejectWaiters(error: Error): void {
    this.waiters.rejectAll(error);
  }

  /** Resolves once every resource has come back and been closed. */
  shutDown(): Promise<void> {
    this.suspend();
    this.state = 'closed';
    this.forgetFailures();
    this.waiters.rejectAll(this.failure('closed'));
    for (const pooled of this.idle.splice(0)) this.close(pooled, 'shutdown');
    this.reclaimAll();
    this.closed ??= this.size === 0 ? Promise.resolve() : new Promise((resolve) => (this.onEmpty = resolve));
    return this.closed;
  }

  private noteDemand(): void {
    if (this.demand > this.peakDemand) this.peakDemand = this.demand;
  }

  private takeBack(pooled: Pooled<T>): void {
    if (!this.borrowed.delete(pooled)) throw new Error('A resource was returned that is not borrowed.');
    this.parking.remove(pooled);
    this.lastUsed = performance.now();
  }

  /** Gives a free resource to the first waiter, or else keeps it idle or closes it. */
  private dispatch(pooled: Pooled<T>, now = this.lastUsed, isNew = false): void {
    pooled.freeSince = now;
    if (this.state === 'closed') return this.close(pooled, 'shutdown');
    if (pooled.broken) return this.close(pooled, 'broken');
    if (pooled.generation !== this.generation) return this.close(pooled, 'retired');
    if (now >= pooled.expiresAt) return this.close(pooled, 'lifetime');
    if (this.idle.length + this.borrowed.size >= this.limit) return this.close(pooled, 'capacity');
    const otherKindFirst = (this.waiters.firstKind ?? pooled.kind) !== pooled.kind;
    if (otherKindFirst && !isNew && this.shouldMakeRoom(pooled, now)) return this.close(pooled, 'other_kind');
    if (this.waiters.serve(pooled, pooled.kind)) {
      this.borrowed.add(pooled);
    } else if (this.idle.length >= this.options.maxIdle) {
      this.close(pooled, 'surplus');
    } else {
      this.idle.push(pooled);
    }
    if (otherKindFirst || this.parking.parked.size > 0) this.fill(0);
  }

  /** Changing kind takes a new connection, so it is done at a bounded rate while the old kind has waiters too. */
  private shouldMakeRoom(pooled: Pooled<T>, now: number): boolean {
    const [first] = this.unprovided();
    if (!first || first.kind === pooled.kind || this.backoffTimer) return false;
    const waitedMs = now - Math.max(first.since, this.kindChangedAt);
    if (waitedMs < KIND_TURN_MS || waitedMs < this.patienceMs(first.kind, pooled)) return false;
    this.kindChangedAt = now;
    return true;
  }

  /** Short only if the waiter's kind has nothing, and no resource would be missed less than this free one. */
  private patienceMs(kind: string, free: Pooled<T>): number {
    const usable = [...this.borrowed, ...this.idle].filter(
      (pooled) => pooled !== free && !this.parking.pinned.has(pooled),
    );
    const others = [...usable, ...this.openings].map((other) => other.kind);
    const kinds = new Set(others);
    const urgent = !kinds.has(kind) && (kinds.has(free.kind) || kinds.size === others.length);
    return urgent ? 0 : Math.min(KIND_PATIENCE_MS, this.options.acquireTimeoutMs / 4);
  }

  /**
   * Closes an idle resource for a waiter of another kind. One that may soon do better is left to wait a little,
   * or else kinds that take turns would cost a new connection for each.
   */
  private replaceIdle({ kind, since }: { kind: string; since: number }): boolean {
    const { idle } = this;
    const now = performance.now();
    const dueTimes = idle.map((free) =>
      Math.min(since + this.patienceMs(kind, free), free.freeSince + UNMISSED_MS),
    );
    const dueAt = Math.min(...dueTimes);
    if (now >= dueAt) {
      this.close(idle.splice(dueTimes.indexOf(dueAt), 1)[0]!, 'other_kind');
      return true;
    }
    this.patienceTimer ??= setTimeout(
      () => {
        this.patienceTimer = undefined;
        this.fill(0);
      },
      Math.ceil(dueAt - now),
    ).unref();
    return false;
  }

  /** The waiters for whom no resource is being opened, in order. */
  private *unprovided(): Generator<{ kind: string; since: number }> {
    const coming = this.openings.filter(({ overdue }) => !overdue).map(({ kind }) => kind);
    for (const waiter of this.waiters) {
      const at = coming.indexOf(waiter.kind);
      if (at < 0) yield waiter;
      else coming.splice(at, 1);
    }
  }

  /** Opens what the waiters need, makes room for them, and opens enough for `spare` idle ones. */
  private fill(spare: number): void {
    const { idle, parking } = this;
    if (this.state !== 'running' || (this.size >= this.limit && idle.length + parking.parked.size === 0))
      return;
    let freeing = this.closing + parking.returning.size;
    let spokenFor = 0;
    for (const waiter of this.unprovided()) {
      if (this.mayOpen) {
        void this.open(waiter.kind);
        // While opening fails, as on a full server, what is open must still go round.
        if (this.openFailures === 0 && !this.openings.some(({ overdue }) => overdue)) continue;
      }
      if (freeing-- > 0 || parking.reclaimOne(waiter.kind)) continue;
      if (idle.length > spokenFor && !this.backoffTimer) {
        if (!this.replaceIdle(waiter)) spokenFor++;
      } else if (!parking.reclaimOne() && idle.length === 0) break;
    }
    const wanted = Math.max(this.waiters.length + spare - idle.length, this.initialToOpen);
    while (this.opening < wanted && this.mayOpen && this.waiters.length <= this.opening)
      void this.open(DEFAULT_KIND);
  }

  /** After a failure one attempt finds out whether the others are worth making. */
  private get mayOpen(): boolean {
    const noneComing = this.openings.every(({ overdue }) => overdue);
    return this.size < this.limit && !this.backoffTimer && (this.openFailures === 0 || noneComing);
  }

  private async open(
    kind: string,
    create: Factory<T>['create'] = (onBroken) => this.factory.create(onBroken, kind),
  ): Promise<void> {
    const { generation } = this;
    let pooled: Pooled<T> | undefined;
    let brokeEarly = false;
    const ended = this.countOpening(kind);
    try {
      const resource = await create(() => (pooled ? this.markBroken(pooled) : (brokeEarly = true)), kind);
      const lifetime = this.options.maxLifetimeMs * (1 - Math.random() / 10);
      pooled = {
        resource,
        kind,
        generation,
        expiresAt: performance.now() + lifetime,
        freeSince: 0,
        broken: brokeEarly,
      };
    } catch (error) {
      ended();
      if (kind !== DEFAULT_KIND && this.factory.refusesKind?.(error))
        this.waiters.rejectKind(kind, error as Error);
      else this.openFailed(error, generation);
      return this.afterShrinking();
    }
    ended();
    if (this.initialToOpen > 0) this.initialToOpen--;
    this.forgetFailures();
    for (const listener of this.listeners) listener.opened?.(pooled.resource);
    this.dispatch(pooled, performance.now(), true);
    this.fill(0);
  }

  /** Counts an opening until the function that it returns is called. */
  private countOpening(kind: string): () => void {
    const opening = { kind, overdue: false };
    this.openings.push(opening);
    const markOverdue = (): void => {
      if (!this.factory.mayHang!()) return;
      opening.overdue = true;
      this.fill(0);
    };
    const timer = this.factory.mayHang && setTimeout(markOverdue, OVERDUE_MS).unref();
    return () => {
      clearTimeout(timer);
      this.openings.splice(this.openings.indexOf(opening), 1);
    };
  }

  private openFailed(error: unknown, generation: number): void {
    for (const listener of this.listeners) listener.openFailed?.(error);
    if (generation !== this.generation || this.state === 'closed') return;
    this.openError = error;
    if (this.borrowed.size + this.opening === 0 && this.factory.isPermanent?.(error)) {
      this.waiters.rejectAll(this.failure('open_failed'));
    }
    this.backoffTimer ??= setTimeout(
      () => {
        this.backoffTimer = undefined;
        this.fill(0);
      },
      backoffMs(++this.openFailures, 25, 1000),
    );
  }

  private forgetFailures(): void {
    clearTimeout(this.backoffTimer);
    this.backoffTimer = undefined;
    this.openFailures = 0;
    this.openError = undefined;
  }

  private markBroken(pooled: Pooled<T>): void {
    const idleAt = this.idle.indexOf(pooled);
    if (pooled.broken || (idleAt < 0 && !this.borrowed.has(pooled))) return;
    pooled.broken = true;
    if (idleAt >= 0) this.close(this.idle.splice(idleAt, 1)[0]!, 'broken');
    for (const listener of this.listeners) listener.broken?.(pooled.resource);
  }

  private close(pooled: Pooled<T>, reason: CloseReason): void {
    this.closing++;
    const done = (): void => {
      this.closing--;
      for (const listener of this.listeners) listener.closed?.(pooled.resource, reason);
      this.afterShrinking();
    };
    this.factory.destroy(pooled.resource, reason).then(done, done);
  }

  private afterShrinking(): void {
    if (this.size === 0) this.onEmpty?.();
    this.fill(0);
  }

  private applyLimit(): void {
    while (this.idle.length > 0 && this.idle.length + this.borrowed.size > this.limit) {
      this.close(this.idle.shift()!, 'capacity');
    }
    const { parking } = this;
    while (this.borrowed.size - parking.returning.size > this.limit && parking.reclaimOne());
    this.fill(0);
  }

  private scheduleService(): void {
    clearTimeout(this.serviceTimer);
    if (this.state !== 'running') return;
    this.serviceTimer = setTimeout(() => {
      this.service();
      this.scheduleService();
    }, this.options.serviceIntervalMs).unref();
  }

  /** Closes what is too old, oldest first, and tops up to the minimum while there is demand. */
  private service(): void {
    const { minIdle, maxIdle, idleTimeoutMs, minIdleTimeoutMs } = this.options;
    const now = performance.now();
    const dormant = this.demand === 0 && now - this.lastUsed >= idleTimeoutMs + minIdleTimeoutMs;
    const minimum = dormant ? 0 : Math.min(minIdle, maxIdle);
    const candidates = this.idle.splice(0);
    let remaining = candidates.length;
    for (const pooled of candidates) {
      let reason: CloseReason | undefined;
      if (now >= pooled.expiresAt) reason = 'lifetime';
      else if (remaining > maxIdle) reason = 'surplus';
      else if (remaining > minimum && now - pooled.freeSince >= idleTimeoutMs) reason = 'idle';
      if (reason === undefined) this.idle.push(pooled);
      else {
        remaining--;
        this.close(pooled, reason);
      }
    }
    this.parking.reclaimEach(({ expiresAt }, since) => now >= expiresAt || now - since >= idleTimeoutMs);
    this.fill(minimum);
  }

  private failure(kind: AcquireError['kind']): AcquireError {
    return new AcquireError(kind, this.stats(), this.openError);
  }
}
