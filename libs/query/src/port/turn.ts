import type { PoolStats } from '#pool/types.js';

/** While others wait, a client keeps its backend this long, so that a handover is not paid for each statement... */
const TURN_MS = 20;
/** ...or, where a busy server has let it run fewer transactions than these meanwhile, up to this long... */
const TURN_TRANSACTIONS = 40;
const LONGEST_TURN_MS = 50;
/** ...and less where so many wait that their turns would hold the last of them up for longer than this... */
const ROUND_MS = 250;
/**
 * ...but only while it speaks again within the time that a handover takes, or these bounds. With a fixed time, load
 * would slow the clients past it, and their handovers would add to the load.
 */
const LINGER_MS = { least: 2, most: 10 };

/** A client's time on a backend that others wait for. Times are by `performance.now()`. */
export class Turn {
  startedAt = 0;
  idleSince = -Infinity;
  /** How long its backend is kept for it after an answer. */
  lingerMs = LINGER_MS.least;
  /** How long its latest probe took. */
  probeMs = 0;
  private longestMs = LONGEST_TURN_MS;
  private transactions = 0;
  /** Its latest pauses between transactions that were long, in a row. A single one can be the scheduler's doing. */
  private longPauses = 0;

  /** It was lent a backend of a pool in this state, and its settings have now been applied. */
  start(lentAt: number, now: number, { borrowed, waiting }: Pick<PoolStats, 'borrowed' | 'waiting'>): void {
    this.startedAt = now;
    this.transactions = 0;
    this.longestMs = Math.min(LONGEST_TURN_MS, (ROUND_MS * borrowed) / waiting);
    // A scrub takes about as long as the settings.
    const handoverMs = Math.round(this.probeMs + 2 * (now - lentAt));
    this.lingerMs = Math.min(LINGER_MS.most, Math.max(LINGER_MS.least, handoverMs));
  }

  /** A transaction runs, which the client asked for at this time. */
  spoke(at: number): void {
    this.longPauses = at - this.idleSince < this.lingerMs ? 0 : this.longPauses + 1;
  }

  answered(now: number): void {
    this.idleSince = now;
    this.transactions++;
  }

  isOver(now: number): boolean {
    const ms = now - this.startedAt;
    return ms >= this.longestMs || (ms >= TURN_MS && this.transactions >= TURN_TRANSACTIONS);
  }

  /** Whether the backend of a client that has just had its answer is to be kept for its next transaction. */
  get isWorthLingering(): boolean {
    return this.longPauses < 2 && !this.isOver(this.idleSince);
  }
}
