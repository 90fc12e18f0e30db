import type { Choice, FleetDatasource, Ruling } from '#fleet/membership.js';
import { isAlias } from '#topology/election.js';
import type { Server } from '#topology/server.js';
import type { Topology } from '#topology/topology.js';

/** What the whole fleet calls a server, whatever each datasource has named it. */
export function addressOf({ host, port, name }: Server): string {
  return host ? `${host.toLowerCase()}:${port}` : name;
}

export function choiceOf(server: Server): Choice {
  return { address: addressOf(server), writable: server.probe!.writable };
}

export function rulingOf({ fence }: Topology, timeline: number): Ruling {
  return { timeline, overruled: [...fence.overruled].map(([server, its]) => [addressOf(server), its]) };
}

/** A topology as the fleet drives it. */
export function viewOf(topology: Topology): FleetDatasource {
  const find = (address: string): Server | undefined =>
    topology.servers.find((server) => addressOf(server) === address);
  return {
    name: topology.settings.name,
    servers: topology.servers.map((server) => ({ address: addressOf(server), pool: server.pool })),
    learnTimeline: (systemId, timeline) => topology.learnTimeline(systemId, timeline),
    learnRuling(systemId, ruling) {
      const overruled = new Map<Server, number>();
      for (const [address, timeline] of ruling.overruled) {
        const server = find(address);
        if (server) overruled.set(server, timeline);
      }
      // A ruling on another cluster must not undo one on this.
      for (const [server, timeline] of topology.fence.overruled) {
        if (server.probe?.systemId !== systemId && !overruled.has(server)) overruled.set(server, timeline);
      }
      topology.learnRuling(systemId, ruling.timeline, overruled);
    },
    recheck: () => topology.recheck(),
    tryActivate(choice, probedSince) {
      const server = find(choice.address);
      if (!server || !topology.settled) return false;
      const asChosen = server.usable && server.probe!.writable === choice.writable;
      if (!asChosen && !probedSince) return false;
      // Never by force: a lifted fence travels as a ruling, which a later promotion overtakes.
      if (!server.usable) return false;
      // Choosing a primary that has since stepped down would stop all writes.
      if (choice.writable && !asChosen && topology.settings.failover.automatic) return false;
      topology.activate({ server: server.name });
      return true;
    },
    writesElsewhere(address) {
      const server = find(address);
      return topology.primary !== undefined && !(server && isAlias(server, topology.primary));
    },
    pause: () => topology.router.pause(Infinity),
    resume: () => topology.router.resume(),
  };
}
