// One budget for the bytes that all requests hold. docs/memory.md has the rules in prose.
import { OutriggerError } from '#errors/errors.js';
import { collectWhenQuiet } from './garbage.js';
import { Spool } from './spool.js';

/** What bytes are for: the `request` on its way in, or its `result`, which holds a connection while it waits. */
export type Stage = 'request' | 'result';

/** An account of up to this size is small, and never waits behind large ones. */
export const SMALL_BYTES = 64 * 1024;
const MEDIUM_BYTES = 2 * 2 ** 20;
// A waiting request has had one read from its socket, which no account holds.
const BYTES_PER_WAITER = 512 * 1024;
const MIN_WAITERS = 64;
const ENDED = new Error('The request has ended');

/**
 * How full the budget may be, as a share of it. Large accounts stop well short of the top. Above that, one lead
 * for each stage goes on alone, so that one of them can always finish and give its bytes back.
 */
const CEILING = {
  large: 3 / 8,
  medium: 1 / 2,
  requestLead: 5 / 8,
  resultLead: 7 / 8,
  /** The same, while large answers are still being sent. That makes garbage, and they end by themselves. */
  leadBesideAnswers: 3 / 4,
  /** For rows that a read had brought in before the socket could be paused. */
  arrived: 29 / 32,
  small: 31 / 32,
  /** For all that clients keep between their requests. */
  kept: 1 / 4,
};

interface Waiter {
  account: Account;
  bytes: number;
  stage: Stage;
  timer: NodeJS.Timeout | undefined;
  resolve: () => void;
  reject: (reason: Error) => void;
}

export class MemoryBudget {
  used = 0;
  peak = 0;
  refusals = 0;
  /** The part of `used` in accounts that are not small. */
  private large = 0;
  /** The part of `large` that belongs to no request. */
  private kept = 0;
  /** Accounts over MEDIUM_BYTES whose answer is on its way. */
  private readonly answering = new Set<Account>();
  /** Oldest first. An account has one at most. */
  private waiters: Waiter[] = [];
  private readonly leads: Record<Stage, Account | undefined> = { request: undefined, result: undefined };

  constructor(
    public capacity: number,
    private waitMs: number,
  ) {}

  get waiting(): number {
    return this.waiters.length;
  }

  configure(capacity: number, waitMs: number): void {
    this.capacity = capacity;
    this.waitMs = waitMs;
    this.wake();
  }

  /** See `Account.reserve`. */
  reserve(account: Account, bytes: number, stage: Stage, patient: boolean): Promise<void> | undefined {
    if (this.grant(account, bytes, stage, this.waiters.length > 0 && this.hasQueue(stage))) return undefined;
    if (account.held + bytes > this.capacity * CEILING.resultLead)
      return Promise.reject(this.tooLarge(stage));
    if (stage === 'request' && this.waiters.length >= Math.max(MIN_WAITERS, this.capacity / BYTES_PER_WAITER))
      return Promise.reject(this.spent());
    return new Promise((resolve, reject) => {
      const timer = patient ? undefined : setTimeout(() => this.refuse(account, this.spent()), this.waitMs);
      this.waiters.push({ account, bytes, stage, timer, resolve, reject });
      account.isWaiting = true;
      this.wake();
    });
  }

  /** See `Account.charge`. */
  charge(account: Account, bytes: number): OutriggerError | undefined {
    const total = account.held + bytes;
    if (total > SMALL_BYTES) {
      if (total > this.capacity * CEILING.resultLead) return this.tooLarge('result');
      const large = this.large + (account.held > SMALL_BYTES ? bytes : total);
      if (large > this.capacity * CEILING.arrived || this.used + bytes > this.capacity * CEILING.small)
        return this.spent();
    }
    this.move(account, bytes);
    return undefined;
  }

  release(account: Account, bytes: number): void {
    const wasLarge = account.held > MEDIUM_BYTES;
    this.move(account, -bytes);
    if (account.held === 0) this.resign(account);
    if (wasLarge) collectWhenQuiet(this.isBusy);
    if (wasLarge && account.held <= MEDIUM_BYTES) this.answering.delete(account);
    if (this.waiters.length > 0) this.wake();
  }

  /** Takes bytes that a client can do without, if there is room now. A negative number gives them back. */
  keep(bytes: number): boolean {
    const { capacity } = this;
    const isFull =
      this.large + bytes > capacity * CEILING.resultLead || this.used + bytes > capacity * CEILING.small;
    if (bytes > 0 && (isFull || this.kept + bytes > capacity * CEILING.kept)) return false;
    this.kept += bytes;
    this.large += bytes;
    if ((this.used += bytes) > this.peak) this.peak = this.used;
    if (bytes < 0 && this.waiters.length > 0) this.wake();
    return true;
  }

  /** The account will grow no further, so another may lead. */
  settle(account: Account): void {
    if (account.held > MEDIUM_BYTES) this.answering.add(account);
    if (this.leads.result !== account) return;
    this.leads.result = undefined;
    this.wake();
  }

  /** Ends the account's wait, if it has one. */
  refuse(account: Account, reason: Error): void {
    const waiter = this.waiters.find((each) => each.account === account);
    if (!waiter) return;
    this.remove(waiter).reject(reason);
    this.resign(account);
    this.wake();
  }

  spent(): OutriggerError {
    this.refusals++;
    return new OutriggerError(
      'pool_exhausted',
      `Other requests hold the memory that this one needs (limits.memoryBytes is ${this.capacity}).`,
    );
  }

  private tooLarge(stage: Stage): OutriggerError {
    this.refusals++;
    return new OutriggerError(
      `${stage}_too_large`,
      `The ${stage} alone needs more memory than limits.memoryBytes (${this.capacity}) allows.`,
      stage === 'result' ? { committed: false } : {},
    );
  }

  /** With `queued`, an earlier waiter has the first claim, which only smaller work may pass. */
  private grant(account: Account, bytes: number, stage: Stage, queued: boolean): boolean {
    const { capacity, leads } = this;
    const total = account.held + bytes;
    if (total > SMALL_BYTES) {
      const large = this.large + (account.held > SMALL_BYTES ? bytes : total);
      const fits =
        total <= MEDIUM_BYTES
          ? large <= capacity * CEILING.medium
          : large <= capacity * CEILING.large && !(queued && stage === 'request');
      if (!fits && !queued) leads[stage] ??= account;
      if (!fits && (leads[stage] !== account || large > this.ceilingFor(stage, total))) return false;
      if (!fits && stage === 'result' && large > this.ceilingBesideAnswers(account)) return false;
    }
    if (this.used + bytes > capacity * CEILING.small) return false;
    this.move(account, bytes);
    return true;
  }

  private readonly isBusy = (): boolean => this.large - this.kept > MEDIUM_BYTES;

  private ceilingFor(stage: Stage, total: number): number {
    const forRequests = this.capacity * CEILING.requestLead;
    return stage === 'request' && total <= forRequests ? forRequests : this.capacity * CEILING.resultLead;
  }

  private ceilingBesideAnswers(lead: Account): number {
    let ceiling = this.capacity * CEILING.resultLead;
    for (const other of this.answering) if (other !== lead) ceiling -= other.held;
    return Math.max(ceiling, this.capacity * CEILING.leadBesideAnswers);
  }

  private hasQueue(stage: Stage): boolean {
    return this.waiters.some((waiter) => waiter.stage === stage);
  }

  private move(account: Account, bytes: number): void {
    if (account.held > SMALL_BYTES) this.large -= account.held;
    account.held += bytes;
    if (account.held > SMALL_BYTES) this.large += account.held;
    if ((this.used += bytes) > this.peak) this.peak = this.used;
  }

  private resign(account: Account): void {
    if (this.leads.request === account) this.leads.request = undefined;
    if (this.leads.result === account) this.leads.result = undefined;
  }

  private wake(): void {
    const queued = { request: false, result: false };
    for (const waiter of this.waiters) {
      if (this.grant(waiter.account, waiter.bytes, waiter.stage, queued[waiter.stage]))
        this.remove(waiter).resolve();
      else queued[waiter.stage] = true;
    }
    for (const waiter of this.waiters)
      if (waiter.account.isWaiting && this.leads[waiter.stage] === waiter.account) this.breakDeadlock(waiter);
  }

  /** Where a lead could go on only with bytes that other waiters hold, the youngest of those give way. */
  private breakDeadlock(lead: Waiter): void {
    const total = lead.account.held + lead.bytes;
    // A waiting result is not stuck behind a request, since it has a lead of its own.
    const holders = this.waiters.filter(
      (other) =>
        other !== lead &&
        other.account.held > SMALL_BYTES &&
        (lead.stage === 'result' || other.stage === 'request'),
    );
    let stuck = holders.reduce((sum, { account }) => sum + account.held, total);
    // The patient, which may be writes, go last.
    holders.sort((a, b) => Number(a.timer !== undefined) - Number(b.timer !== undefined));
    while (stuck > this.ceilingFor(lead.stage, total) && holders.length > 0) {
      const victim = holders.pop()!;
      stuck -= victim.account.held;
      this.remove(victim).reject(this.spent());
      this.resign(victim.account);
    }
  }

  private remove(waiter: Waiter): Waiter {
    clearTimeout(waiter.timer);
    waiter.account.isWaiting = false;
    this.waiters = this.waiters.filter((other) => other !== waiter);
    return waiter;
  }
}

/** The bytes that one request holds. While there is room, nothing here makes a promise, a timer or a closure. */
export class Account {
  held = 0;
  isWaiting = false;
  private spools: Set<Spool> | undefined;
  private endedBy: Error | undefined;

  constructor(readonly budget: MemoryBudget) {}

  /**
   * Takes bytes before they are read. A promise means "read nothing until it resolves"; it rejects with
   * `pool_exhausted` after `limits.memoryWaitMs`, or if `patient` only once the request is aborted.
   */
  reserve(bytes: number, stage: Stage = 'request', patient = false): Promise<void> | undefined {
    if (this.endedBy) return Promise.reject(this.endedBy);
    return this.budget.reserve(this, bytes, stage, patient);
  }

  /** Takes bytes that have arrived already. If they do not fit, gives the refusal, and they must be dropped. */
  charge(bytes: number): OutriggerError | undefined {
    return this.budget.charge(this, bytes);
  }

  release(bytes: number): void {
    this.budget.release(this, Math.min(bytes, this.held));
  }

  /** A place for large bytes, which is emptied when the account closes. Its bytes are counted by whoever writes. */
  spool(): Spool {
    const spool = new Spool(this.budget.capacity, () => this.spools!.delete(spool));
    (this.spools ??= new Set()).add(spool);
    return spool;
  }

  /** Ends any wait, and refuses later ones. */
  abort(reason: Error): void {
    this.endedBy ??= reason;
    if (this.isWaiting) this.budget.refuse(this, reason);
  }

  close(): void {
    this.abort(ENDED);
    if (this.spools) for (const spool of this.spools) spool.free();
    this.budget.release(this, this.held);
  }
}
