import { setTimeout as delay } from 'node:timers/promises';
import { OutriggerError } from '#errors/errors.js';
import { AcquireError, type Abortable } from '#pool/types.js';
import { WaitQueue } from '#pool/wait-queue.js';
import { isAlias } from './election.js';
import type { PooledConnection } from './pooled-connection.js';
import { busy, noRoute, refusal } from './route-errors.js';
import type { Server } from './server.js';
import type { Topology } from './topology.js';

export type Access = 'auto' | 'read' | 'write';

export interface Waiting extends Abortable {
  readonly aborted: Error | undefined;
}

/** Who asks for a connection. One of the two is called, once. */
export interface Borrower {
  resolve(pooled: PooledConnection): void;
  reject(error: Error): void;
}

/** A position that only the primary is known to have. */
export const LATEST = 'latest';

const REROUTE = new Error('The route has changed');
const DRAIN_POLL_MS = 10;

/** Lends connections by the rules of `access`, and holds requests for which there is no server yet. */
export class Router {
  paused = false;
  private readonly held = new WaitQueue<void>(
    () => Infinity,
    () => REROUTE,
  );
  private heldForPosition = 0;
  private closed = false;
  private turn = 0;
  private pauses = 0;

  constructor(private readonly topology: Topology) {}

  /** Requests that wait for a server. */
  get heldCount(): number {
    return this.held.length;
  }

  /** The server that `auto` requests go to. */
  get active(): Server | undefined {
    return this.topology.primary ?? this.fallback(undefined);
  }

  /** Takes an idle connection if there is one. `after` is a position that a secondary must have reached. */
  tryAcquire(access: Access, after?: string): PooledConnection | undefined {
    const entry = this.route(access, after)?.pool.tryAcquire();
    return entry?.resource.lend(entry);
  }

  /**
   * Finds `borrower` a connection. It is called back because a queue of suspended functions keeps the garbage
   * collector busy. `kind` is for a connection that is opened in another way than REST's are.
   */
  request(
    borrower: Borrower,
    access: Access,
    after: string | undefined,
    waiting: Waiting,
    kind?: string,
  ): void {
    let server: Server | undefined;
    const onError = (error: Error): void => {
      if (error === REROUTE || (error instanceof AcquireError && error.kind === 'closed'))
        this.request(borrower, access, after, waiting, kind);
      else if (server && (error instanceof AcquireError || isDeadline(error)))
        borrower.reject(busy(server, error));
      else borrower.reject(error);
    };
    try {
      server = this.route(access, after);
      if (!server) return void this.hold(access, after, waiting).then(() => onError(REROUTE), onError);
      if (waiting.aborted) throw waiting.aborted;
      server.pool.acquire(waiting, kind).then((entry) => {
        const pooled = entry.resource.lend(entry);
        // Routes can change between the pool's hand-off and this line.
        if (this.serves(server!, access)) return borrower.resolve(pooled);
        pooled.releaseUnused();
        onError(REROUTE);
      }, onError);
    } catch (error) {
      onError(error as Error);
    }
  }

  /** Whether new work may start on a connection that its borrower has kept. */
  allows({ server }: PooledConnection, access: Access): boolean {
    return !this.paused && this.serves(server, access);
  }

  /** Whether it is also as good as one that `request` would give now. */
  prefers(pooled: PooledConnection, access: Access): boolean {
    const { server } = pooled;
    if (!this.allows(pooled, access) || pooled.isRetired) return false;
    if (access === 'write' || !this.topology.outcome.primary) return true;
    const { maxLagMs } = this.topology.settings.reads;
    if (server.probe!.role !== 'secondary') return access === 'auto' || !this.secondary(undefined, maxLagMs);
    return access === 'read' && (server.lagMs ?? 0) <= maxLagMs && !server.silent;
  }

  /** For a borrower whose connection is not allowed now. It is held like a request that has no server. */
  awaitChange(access: Access, waiting: Waiting): Promise<void> {
    return this.hold(access, undefined, waiting);
  }

  /** Holds new requests, and waits up to `timeoutMs` for running ones. Resolves to whether they all ended. */
  async pause(timeoutMs: number): Promise<boolean> {
    this.paused = true;
    this.pauses++;
    this.reroute();
    for (const server of this.topology.lenders) server.pool.reclaimAll();
    const deadline = performance.now() + timeoutMs;
    const drained = (): boolean => this.topology.lenders.every((server) => server.pool.isQuiet);
    while (!drained() && this.paused && performance.now() < deadline) await delay(DRAIN_POLL_MS);
    return drained();
  }

  async resume(): Promise<void> {
    if (!this.paused) return;
    const { pauses, topology } = this;
    // Roles have likely changed during the pause, and the held writes must not go by the old ones.
    await topology.recheck();
    if (pauses !== this.pauses) return;
    this.paused = false;
    this.reroute();
  }

  /** Has every waiting request choose its server again, in the order they came. */
  reroute(): void {
    for (const server of this.topology.servers) {
      if (this.paused || server !== this.topology.primary) server.pool.rejectWaiters(REROUTE);
    }
    this.wakeHeld();
  }

  positionsAdvanced(): void {
    if (this.heldForPosition > 0) this.wakeHeld();
  }

  close(): void {
    this.closed = true;
    this.paused = true;
    this.reroute();
  }

  private serves(server: Server, access: Access): boolean {
    const { primary } = this.topology;
    if (server === primary) return true;
    return (
      server.usable && (access !== 'write' || (server.duplicate && !!primary && isAlias(server, primary)))
    );
  }

  private wakeHeld(): void {
    while (this.held.serve());
  }

  private route(access: Access, after: string | undefined): Server | undefined {
    const { primary, outcome, settled } = this.topology;
    if (this.paused || !settled) return undefined;
    if (access !== 'read') return primary ?? (access === 'auto' ? this.fallback(after) : undefined);
    const { maxLagMs } = this.topology.settings.reads;
    if (!outcome.primary) return this.secondary(after, Infinity) ?? this.readablePrimary(after);
    return this.secondary(after, maxLagMs) ?? outcome.primary;
  }

  /** Where `auto` requests are tried while no primary takes writes. */
  private fallback(after: string | undefined): Server | undefined {
    const { chosen, settings, outcome } = this.topology;
    if (chosen) return chosen.usable && this.hasReached(chosen, after) ? chosen : undefined;
    if (!settings.failover.automatic || outcome.conflict === 'suspected') return undefined;
    return this.readablePrimary(after) ?? this.secondary(after, Infinity);
  }

  /** A primary that takes no writes from here, and is not known to lack any. */
  private readablePrimary(after: string | undefined): Server | undefined {
    const { servers, outcome, election } = this.topology;
    if (outcome.conflict) return outcome.incumbent;
    const primaries = servers.filter(
      ({ usable, duplicate, probe }) => usable && !duplicate && probe!.role === 'primary',
    );
    return (
      primaries.find((server) => election.isLatest(server)) ??
      primaries.find((server) => this.hasReached(server, after))
    );
  }

  /** The least busy of the secondaries that will do; equals take turns. */
  private secondary(after: string | undefined, maxLagMs: number): Server | undefined {
    const { servers, outcome } = this.topology;
    // Rival primaries can give the same position to different writes.
    if (outcome.conflict && after !== undefined) return undefined;
    const systemId = outcome.primary?.probe!.systemId;
    let best: Server | undefined;
    let bestAt = 0;
    for (let step = 1; step <= servers.length; step++) {
      const at = (this.turn + step) % servers.length;
      const server = servers[at]!;
      if (!server.usable || server.duplicate || server.probe!.role !== 'secondary') continue;
      if ((server.lagMs ?? 0) > maxLagMs) continue;
      if (outcome.primary && (server.silent || server.problem || server.probe!.systemId !== systemId))
        continue;
      if (!this.hasReached(server, after) || (best && best.pool.demand <= server.pool.demand)) continue;
      best = server;
      bestAt = at;
    }
    if (best) this.turn = bestAt;
    return best;
  }

  private hasReached({ probe }: Server, after: string | undefined): boolean {
    if (after === undefined) return true;
    if (after === LATEST) return probe?.role === 'primary';
    const position = probe?.history ?? probe?.position;
    return position !== undefined && this.topology.engine.positions!.reached(position, after);
  }

  private async hold(access: Access, after: string | undefined, waiting: Waiting): Promise<void> {
    const { topology } = this;
    if (this.closed) throw new OutriggerError('shutting_down', 'The datasource is closing.');
    const refused = this.paused ? undefined : refusal(topology, access);
    if (refused) throw refused;
    if (this.held.length >= topology.settings.pool.max + topology.settings.pool.queueLimit) {
      throw noRoute(topology, access);
    }
    if (after !== undefined) this.heldForPosition++;
    try {
      if (waiting.aborted) throw waiting.aborted;
      await this.held.wait(waiting);
    } catch (error) {
      throw isDeadline(error) ? noRoute(topology, access) : error;
    } finally {
      if (after !== undefined) this.heldForPosition--;
    }
  }
}

function isDeadline(error: unknown): error is OutriggerError {
  return error instanceof OutriggerError && error.code === 'timeout';
}
