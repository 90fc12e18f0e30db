import type { Server } from './server.js';

export interface Outcome {
  primary?: Server;
  /** `suspected` until each claimant has answered again: one of them may only just have died or stepped down. */
  conflict?: 'suspected' | 'confirmed';
}

/** Finds the one server that takes writes, among those that the timeline fence has let through. */
export class Election {
  /** Each former primary, and the server that took over from it. This stands in for timelines. */
  private readonly successors = new Map<Server, Server>();
  /** Primaries that lost a split brain by an operator's word. */
  private readonly deposed = new Set<Server>();
  private latest: Server | undefined;
  private conflictSince: number | undefined;

  constructor(private readonly servers: readonly Server[]) {}

  /** Whether the server is known to have been replaced, though it may still say that it is primary. */
  bars(server: Server): boolean {
    const successor = this.successors.get(server);
    if (!successor || !server.probe?.writable) return false;
    // While both answer, nothing ranks them, and that is a split brain.
    return this.deposed.has(server) || !successor.reachable;
  }

  /** Forgets a replacement once either side has stepped down. */
  observe(server: Server): void {
    if (!server.reachable || server.probe!.writable) return;
    for (const [former, successor] of this.successors) {
      if (former === server || successor === server) this.forget(former);
    }
  }

  /** An operator's ruling: `chosen` is the primary, whatever others claim. */
  appoint(chosen: Server): void {
    this.forget(chosen);
    for (const server of this.servers) {
      if (server === chosen || !server.probe?.writable || isAlias(server, chosen)) continue;
      this.successors.set(server, chosen);
      this.deposed.add(server);
    }
    this.latest = chosen;
  }

  decide(): Outcome {
    const claimants = this.servers.filter((server) => server.usable && server.probe!.writable);
    const primary = claimants.find((server) => server === this.latest) ?? claimants[0];
    if (primary && claimants.some((server) => !isAlias(server, primary))) {
      const since = (this.conflictSince ??= performance.now());
      return { conflict: claimants.every((server) => server.probedAt > since) ? 'confirmed' : 'suspected' };
    }
    this.conflictSince = undefined;
    if (primary && primary !== this.latest) this.succeed(primary);
    return { primary };
  }

  private succeed(primary: Server): void {
    const { latest } = this;
    this.latest = primary;
    if (!latest?.probe?.writable || isAlias(latest, primary) || areRanked(latest, primary)) return;
    for (const former of this.successors.keys()) this.successors.set(former, primary);
    this.successors.set(latest, primary);
    this.forget(primary);
  }

  private forget(server: Server): void {
    this.successors.delete(server);
    this.deposed.delete(server);
  }
}

/** Two names for one running server. */
export function isAlias(a: Server, b: Server): boolean {
  if (a === b) return true;
  const id = a.probe?.instanceId;
  return id !== undefined && id === b.probe?.instanceId && a.probe?.systemId === b.probe.systemId;
}

function areRanked({ probe: a }: Server, { probe: b }: Server): boolean {
  return a?.systemId !== undefined && a.systemId === b?.systemId && a.timeline !== b.timeline;
}
