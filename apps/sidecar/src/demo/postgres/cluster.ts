import { join } from 'node:path';
import { install } from './installation.js';
import { PostgresServer, type ServerConfig } from './server.js';
import { Workspace } from './workspace.js';

export interface ClusterOptions {
  /** The primary's, then one for each standby. */
  ports: number[];
  /** `postgres` is the superuser; `app` is an ordinary role that may create tables. */
  passwords: { postgres: string; app: string };
  synchronous?: boolean;
  settings?: ServerConfig;
  /** A folder that `install` has filled with the same password; saves doing so again. */
  home?: string;
}

export interface Cluster {
  servers: PostgresServer[];
  /** Ends the servers and deletes their data. */
  stop(): Promise<void>;
}

/** Starts a throwaway PostgreSQL primary and its streaming standbys on loopback. */
export async function startCluster(options: ClusterOptions): Promise<Cluster> {
  const { ports, passwords, synchronous = false, settings = {} } = options;
  const workspace = new Workspace();
  try {
    const home = options.home ?? join(workspace.path, 'home');
    if (!options.home) await install(workspace, home, passwords.postgres);
    const shared = { workspace, home, superuserPassword: passwords.postgres, synchronous, settings };
    const servers = ports.map((port) => new PostgresServer({ ...shared, port }));
    const [primary, ...standbys] = servers as [PostgresServer, ...PostgresServer[]];
    await primary.create();
    await primary.query(
      `create role app login password '${passwords.app}'; grant create on schema public to app`,
    );
    for (const standby of standbys) {
      await standby.create(primary);
      await primary.adopt(standby);
    }
    return { servers, stop: () => workspace.remove() };
  } catch (error) {
    await workspace.remove();
    throw error;
  }
}
