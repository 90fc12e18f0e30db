import type { Probe } from '#engines/contract.js';
import type { Server } from './server.js';

/** Remembers the highest timeline of each cluster. A primary on a lower one has been replaced. */
export class Fence {
  /** `lifted` means that an operator has lowered it. */
  onChange: ((systemId: string, timeline: number, lifted: boolean) => void) | undefined;
  readonly highest = new Map<string, number>();
  /** Servers that an operator has ruled against, for as long as they stay on that timeline. */
  readonly overruled = new Map<Server, number>();

  /** Standbys count too: one that follows a timeline proves that a primary started it. */
  observe(server: Server): void {
    const { systemId, timeline } = server.probe ?? {};
    if (systemId === undefined || timeline === undefined || this.overruled.get(server) === timeline) return;
    this.overruled.delete(server);
    if (this.raise(systemId, timeline)) this.onChange?.(systemId, timeline, false);
  }

  /** Whether this was news. */
  raise(systemId: string, timeline: number): boolean {
    if (timeline <= (this.highest.get(systemId) ?? 0)) return false;
    this.highest.set(systemId, timeline);
    return true;
  }

  /** Whether `probe` came from a primary that has since been replaced. */
  isBehind({ role, systemId, timeline }: Probe): boolean {
    if (role !== 'primary' || systemId === undefined || timeline === undefined) return false;
    return timeline < (this.highest.get(systemId) ?? 0);
  }

  bars(server: Server): boolean {
    return server.probe !== undefined && (this.isBehind(server.probe) || this.overruled.has(server));
  }

  /** Makes the timeline of `chosen` the one that counts. */
  lift(chosen: Server, servers: readonly Server[]): void {
    const { systemId, timeline } = chosen.probe ?? {};
    if (systemId === undefined || timeline === undefined) return;
    this.overruled.clear();
    for (const server of servers) {
      const other = server.probe?.systemId === systemId ? (server.probe.timeline ?? 0) : 0;
      if (other > timeline) this.overruled.set(server, other);
    }
    this.highest.set(systemId, timeline);
    this.onChange?.(systemId, timeline, true);
  }
}
