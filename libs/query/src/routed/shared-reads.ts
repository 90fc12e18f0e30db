// Lets small reads go in one write: those that wait for a connection, and quick ones that arrive together.
import type { Result, Statement } from '#engines/contract.js';
import type { SharedRead, SharedWrite } from '#engines/features.js';
import { RowWriter, type ByteBudget } from '#engines/values/row-writer.js';
import type { PooledConnection } from '#topology/pooled-connection.js';
import type { Access, Borrower } from '#topology/router.js';
import type { AdmittedCall } from '../admission/call.js';
import type { Datasource } from '../datasources/datasource.js';
import type { RowRequest } from '../statements/rows.js';
import type { Template } from '../statements/template.js';
import { requestConnection } from './acquire.js';

/** A SELECT whose rows are buffered, and that asks for nothing else. */
export interface Shareable {
  readonly template: Template;
  readonly statement: Statement;
  readonly request: RowRequest;
}

/** A connection for the read alone, its result, or why it gets neither. With none of them it has to wait again. */
export interface Turn {
  pooled?: PooledConnection;
  refusal?: Error;
  result?: Result;
  /** The connection that gave the result. It is not the read's to use. */
  from?: PooledConnection;
}

const MAX_READS = 8;
/** How many waiting reads are looked at for one write. */
const LOOK_AHEAD = 16;
const MAX_ROW_BYTES = 32 * 1024;
// With the timer's own lateness, under 20 ms.
const PATIENCE_MS = 18;
/** A cancel costs the server a process, so one that is nearly done is left to finish. */
const CANCEL_AFTER_MS = 100;
const BENCH_MS = { first: 50, most: 10_000 };

/** A read is quick if its answer follows the one before it in a write within this time, on average. */
const QUICK_MS = 0.3;
const LONGEST_GAP_MS = 2;
/** Quick reads are answered all at once, except in one of this many writes, which times each of them. */
const TIMED_EVERY = 8;
/** So many writes in a row are timed after one that was late as a whole, to find the read that made it so. */
const TIMED_AFTER_DELAY = 16;
/** With fewer connections than this in use, no company is likely to come. */
const BUSY_DEMAND = 2;

/** A write that is being put together. */
interface Group {
  pooled: PooledConnection;
  write: SharedWrite;
  riders: Rider[];
}

const TAKEN = new Error('The read has gone with another');

class Rider implements SharedRead, ByteBudget, Borrower {
  remaining: number;
  /** It has asked for a connection, and is in no write. */
  waiting = false;
  settle!: (turn: Turn) => void;
  readonly turn = new Promise<Turn>((resolve) => (this.settle = resolve));
  readonly statement: Statement;
  private writer: RowWriter | undefined;

  constructor(
    private readonly reads: SharedReads,
    readonly call: AdmittedCall,
    readonly read: Shareable,
    readonly route: Access,
  ) {
    this.statement = read.statement;
    this.remaining = Math.min(MAX_ROW_BYTES, call.datasource.limits.resultBytes);
  }

  get rows(): RowWriter {
    const { rowFormat: format, maxRows } = this.read.request;
    return (this.writer ??= new RowWriter({ format, maxRows, budget: this }));
  }

  resolve(pooled: PooledConnection): void {
    this.reads.leave(this);
    if (this.call.aborted || !this.reads.share(this, pooled)) this.settle({ pooled });
  }

  reject(refusal: Error): void {
    this.reads.leave(this);
    if (refusal !== TAKEN) this.settle({ refusal });
  }
}

/**
 * A read waits in the pool as any request does, so the limits and counts of waiting hold. A shared write is
 * only a try: whatever has no result after `PATIENCE_MS`, or fails, or is large, waits again and runs alone. No
 * call is attached to the connection, so a cancel is sent only when nobody waits for anything on it.
 */
class SharedReads {
  /** In order of arrival. Those that no longer wait are dropped when they reach the front. */
  private readonly riders: Rider[] = [];
  /** Statements that were slow, large or refused. Each time in a row keeps one out for twice as long. */
  private readonly benched = new WeakMap<Template, { until: number; ms: number }>();

  private readonly gapsMs = new WeakMap<Template, number>();
  /** Counts writes of quick reads. Below zero, each is timed. */
  private quickWrites = 0;
  /** It takes quick reads until it is full, or this turn of the event loop has read all that was ready. */
  private gathering: Group | undefined;

  /** For a read that has just arrived. Undefined if it has to ask for a connection in the usual way. */
  gather(call: AdmittedCall, read: Shareable, route: Access): Promise<Turn> | undefined {
    if (!this.isQuick(read) || this.isBenched(read) || call.aborted) return undefined;
    const { router } = call.datasource.topology;
    const rider = new Rider(this, call, read, route);
    let group = this.gathering;
    if (group) {
      if (group.riders[0]!.route !== route || !router.prefers(group.pooled, route) || !group.write.add(rider))
        return undefined;
    } else {
      const pooled = router.tryAcquire(route);
      if (!pooled) return undefined;
      const write =
        pooled.server.pool.demand > BUSY_DEMAND && call.datasource.engine.shareReads!(pooled.connection);
      if (!write || !write.add(rider)) {
        call.acquireMs ??= 0;
        return Promise.resolve({ pooled });
      }
      const started = (this.gathering = group = { pooled, write, riders: [] });
      setImmediate(() => this.gathering === started && this.sendGathered());
    }
    call.acquireMs ??= 0;
    if (group.riders.push(rider) === MAX_READS) this.sendGathered();
    return rider.turn;
  }

  /** Waits for a connection, or for a place in another read's write. Undefined if the read has to go alone. */
  wait(call: AdmittedCall, read: Shareable, route: Access): Promise<Turn> | undefined {
    if (this.isBenched(read)) return undefined;
    const rider = new Rider(this, call, read, route);
    rider.waiting = true;
    this.riders.push(rider);
    requestConnection(rider, call, route, undefined);
    return rider.turn;
  }

  leave(rider: Rider): void {
    rider.waiting = false;
    while (this.riders[0]?.waiting === false) this.riders.shift();
  }

  private isQuick({ template }: Shareable): boolean {
    return (this.gapsMs.get(template) ?? Infinity) <= QUICK_MS;
  }

  private isBenched({ template }: Shareable): boolean {
    const bench = this.benched.get(template);
    return bench !== undefined && bench.until > performance.now();
  }

  private sendGathered(): void {
    void this.run(this.gathering!);
    this.gathering = undefined;
  }

  /** False if the leader has to run alone. */
  share(leader: Rider, pooled: PooledConnection): boolean {
    const { datasource } = leader.call;
    if (!this.riders.some((rider) => rider.waiting)) return false;
    if (!datasource.topology.router.prefers(pooled, leader.route)) return false;
    const write = datasource.engine.shareReads!(pooled.connection);
    if (!write.add(leader)) return false;
    const group = [leader];
    for (let at = 0, looked = 0; at < this.riders.length && looked < LOOK_AHEAD; at++) {
      const rider = this.riders[at]!;
      if (!rider.waiting) continue;
      looked++;
      const { call } = rider;
      // Without `onAbort` it has just been given a connection of its own.
      if (!call.onAbort || rider.route !== leader.route || call.datasource !== datasource) continue;
      if (!write.add(rider)) continue;
      rider.waiting = false;
      call.onAbort(TAKEN);
      if (group.push(rider) === MAX_READS) break;
    }
    void this.run({ pooled, write, riders: group });
    return true;
  }

  private async run({ pooled, write, riders: group }: Group): Promise<void> {
    const { settings } = group[0]!.call.datasource;
    const atOnce =
      group.length > 1 &&
      group.every(({ read }) => this.isQuick(read)) &&
      ++this.quickWrites > 0 &&
      this.quickWrites % TIMED_EVERY !== 0;
    let answered = 0;
    let answeredAt = 0;
    const giveUp = (knowsCulprit: boolean): void => {
      if (answered === group.length) return;
      const [culprit, ...behind] = group.splice(answered) as [Rider, ...Rider[]];
      if (knowsCulprit) this.bench(culprit.read.template);
      else this.quickWrites = -TIMED_AFTER_DELAY;
      for (const rider of [...behind, culprit]) {
        rider.remaining = -1;
        rider.settle({});
      }
    };
    let timer = setTimeout(() => {
      timer = setTimeout(() => pooled.cancel(settings.cancelGraceMs), CANCEL_AFTER_MS);
      // It may be the sidecar that was busy, with the answers waiting to be read.
      setImmediate(giveUp, !atOnce);
    }, PATIENCE_MS);
    pooled.use = 'read';
    try {
      await write.send((result) => {
        const rider = group[answered];
        if (!rider) return;
        const now = performance.now();
        if (answered > 0 && !atOnce) this.noteGap(rider.read.template, now - answeredAt);
        answeredAt = now;
        // The last scrub is counted by the release.
        if (++answered < group.length) pooled.server.counts.scrubs++;
        if (rider.remaining < 0) {
          this.bench(rider.read.template);
          return rider.settle({});
        }
        this.benched.delete(rider.read.template);
        rider.call.server = pooled.server;
        rider.settle({ result, from: pooled });
      }, atOnce);
    } finally {
      clearTimeout(timer);
      giveUp(true);
      pooled.release();
    }
  }

  private noteGap(template: Template, ms: number): void {
    const gap = Math.min(ms, LONGEST_GAP_MS);
    const average = this.gapsMs.get(template) ?? gap;
    this.gapsMs.set(template, average + (gap - average) / 32);
  }

  private bench(template: Template): void {
    const last = this.benched.get(template);
    const now = performance.now();
    if (last && last.until > now) return;
    const ms = Math.min(BENCH_MS.most, last ? 2 * last.ms : BENCH_MS.first);
    this.benched.set(template, { until: now + ms, ms });
  }
}

const byDatasource = new WeakMap<Datasource, SharedReads>();

export function sharedReadsOf(datasource: Datasource): SharedReads {
  let shared = byDatasource.get(datasource);
  if (!shared) byDatasource.set(datasource, (shared = new SharedReads()));
  return shared;
}
