import type { Connection, Probe } from '#engines/contract.js';
import type { Pooled } from '#pool/pool.js';
import type { Server } from './server.js';

const NO_PINS: readonly string[] = [];

/** A working connection, as borrowers hold it. Giving it back always scrubs it. */
export class PooledConnection {
  /** A `read` and a `keyed` write can be cut off and run again. Anything else that a borrower does is a `write`. */
  use: 'none' | 'read' | 'keyed' | 'write' = 'none';
  /** For borrowers that sit idle on it: called when the connection breaks or is taken away. */
  onLost: (() => void) | undefined;
  /** Set while the connection is on its way back to the pool. */
  releasedAt: number | undefined;
  /** While it is parked: why its borrower cannot give it up, if so. */
  pins: readonly string[] = NO_PINS;
  private entry: Pooled<PooledConnection> | undefined;
  private cancelling: Promise<void> | undefined;
  private graceTimer: NodeJS.Timeout | undefined;
  private lost = false;

  constructor(
    readonly server: Server,
    readonly connection: Connection,
    /** What the server said when the connection was opened. */
    readonly probe: Probe,
  ) {}

  /** Whether the server has changed role or address since this connection was opened. */
  get isRetired(): boolean {
    return this.entry !== undefined && this.server.pool.isRetired(this.entry);
  }

  /** How long ago it came back to the pool, or was opened. */
  get sinceLastUseMs(): number {
    return performance.now() - this.entry!.freeSince;
  }

  /** Whether others wait for a connection of its pool. */
  get isWanted(): boolean {
    return this.server.pool.hasWaiters;
  }

  lend(entry: Pooled<PooledConnection>): this {
    this.entry = entry;
    this.use = 'write';
    this.pins = NO_PINS;
    return this;
  }

  /** Its borrower keeps it at rest. `reclaim` asks for it back: with `pins`, only when the pool closes. */
  park(reclaim: () => void, pins: readonly string[]): void {
    this.pins = pins;
    this.server.pool.park(this.entry!, reclaim, pins.length > 0);
  }

  /** Its borrower uses it again or, if `returning`, is finding out whether it can be given back. */
  unpark(returning = false): void {
    this.server.pool.unpark(this.entry!, returning);
  }

  /** Stops the running call. If it has not ended within `graceMs`, the connection is given up. */
  cancel(graceMs: number): void {
    if (this.cancelling) return;
    this.cancelling = this.connection.cancel().catch(() => this.destroy('A cancel request failed'));
    this.graceTimer = setTimeout(() => this.destroy('The server did not confirm a cancel'), graceMs);
  }

  /** Called after each call. If it was cancelled, resolves once that cancel can hit no later call. */
  settle(): Promise<void> | undefined {
    const { cancelling } = this;
    if (!cancelling) return undefined;
    clearTimeout(this.graceTimer);
    return (this.lost ? Promise.resolve() : cancelling).then(() => {
      this.cancelling = undefined;
    });
  }

  destroy(reason: string): void {
    this.connection.destroy(reason);
    this.markLost();
  }

  markLost(): void {
    if (this.lost) return;
    this.lost = true;
    this.onLost?.();
  }

  /** Gives back a connection on which nothing has run. */
  releaseUnused(): void {
    this.use = 'none';
    this.server.pool.release(this.entry!);
  }

  release(): void {
    this.use = 'none';
    this.onLost = undefined;
    this.releasedAt = performance.now();
    const settled = this.settle();
    if (settled) void settled.then(() => this.scrub());
    else this.scrub();
  }

  private scrub(): void {
    if (this.lost) this.discard('broken');
    else this.connection.scrub().then(this.scrubbed, this.scrubFailed);
  }

  private readonly scrubbed = (reusable: boolean): void => {
    if (this.lost || !reusable) return this.discard(this.lost ? 'broken' : 'not_reusable');
    this.releasedAt = undefined;
    this.server.counts.scrubs++;
    this.server.pool.release(this.entry!);
  };

  private readonly scrubFailed = (): void => this.discard(this.lost ? 'broken' : 'scrub_failed');

  private discard(reason: 'broken' | 'not_reusable' | 'scrub_failed'): void {
    this.releasedAt = undefined;
    this.server.pool.discard(this.entry!, reason);
  }
}
