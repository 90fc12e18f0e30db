import type { Probe } from '../contract.js';
import type { MysqlConnection } from './connection.js';
import { positionSql, toPosition } from './positions.js';
import { Errno, errnoOf } from './server-errors.js';
import { ask } from './session.js';

/** A row of SHOW REPLICA STATUS, whose names differ between the two servers. */
type Source = Record<string, string | number | null>;

interface State {
  readOnly: string | number;
  instanceId: string;
  gtids: string | null;
}

const REPLICAS = "show global status like 'Slaves_connected'";

/** Asks a server for its role. `read_only` decides who takes writes, as it does on the server. */
export class Prober {
  private maySeeSources = true;

  async probe(connection: MysqlConnection): Promise<Probe> {
    const { wire, mariadb } = connection;
    const [[state], sources, [replicas]] = await Promise.all([
      ask<State>(
        wire,
        `select @@read_only as readOnly, concat_ws(' ', @@hostname, @@port, @@server_id, @@datadir) as instanceId,
          ${positionSql(mariadb)} as gtids`,
      ),
      this.sources(connection),
      mariadb ? ask<{ Value: string }>(wire, REPLICAS) : [],
    ]);
    const writable = ['0', 'OFF'].includes(String(state!.readOnly));
    // With no right to see its sources, a read-only server is taken for a replica.
    const secondary = !writable && sources?.length !== 0;
    return {
      role: secondary ? 'secondary' : 'primary',
      writable,
      replicated: secondary || Number(replicas?.Value) > 0,
      instanceId: state!.instanceId,
      position: toPosition(state!.gtids),
      lagMs: secondary && sources ? Math.max(...sources.map(lagOf)) : undefined,
    };
  }

  private async sources({ wire, mariadb }: MysqlConnection): Promise<Source[] | undefined> {
    if (!this.maySeeSources) return undefined;
    try {
      return await ask<Source>(wire, mariadb ? 'SHOW ALL SLAVES STATUS' : 'SHOW REPLICA STATUS');
    } catch (error) {
      if (errnoOf(error) !== Errno.AccessDenied) throw error;
      this.maySeeSources = false;
      return undefined;
    }
  }
}

/** A replica that is not replicating has no idea how far behind it is. */
function lagOf(source: Source): number {
  const seconds = source.Seconds_Behind_Master ?? source.Seconds_Behind_Source ?? Infinity;
  return Number(seconds) * 1000;
}
