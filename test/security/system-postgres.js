// Debian's PostgreSQL, which is older than the embedded one and lets more through a read-only transaction.
import { once } from 'node:events';
import { existsSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { startCluster } from '../../dist/apps/sidecar/src/demo/postgres/cluster.js';
import { Workspace } from '../../dist/apps/sidecar/src/demo/postgres/workspace.js';
import { freePort } from '../support/conditions.js';
import { PASSWORDS } from '../support/postgres.js';

export const oldPrograms = [15, 14, 13]
  .map((version) => `/usr/lib/postgresql/${version}`)
  .find((folder) => existsSync(join(folder, 'bin/initdb')));

export async function startOldPostgres({ settings }) {
  const workspace = new Workspace();
  const home = join(workspace.path, 'home');
  const passwordFile = join(home, 'password');
  await workspace.makeFolder(home);
  await workspace.write(passwordFile, PASSWORDS.postgres);
  symlinkSync(oldPrograms, join(home, 'programs'));
  const options =
    '--username postgres --auth scram-sha-256 --encoding UTF8 --locale C --wal-segsize 1 --no-sync';
  const args = ['--pgdata', join(home, 'template'), '--pwfile', passwordFile, ...options.split(' ')];
  await once(workspace.spawn(join(oldPrograms, 'bin/initdb'), args, join(workspace.path, 'log')), 'exit');
  const cluster = await startCluster({ ports: [await freePort()], passwords: PASSWORDS, settings, home });
  const [primary] = cluster.servers;
  return {
    primary,
    url: () => `postgres://postgres:${PASSWORDS.postgres}@${primary.name}/postgres`,
    stop: () => cluster.stop().finally(() => workspace.remove()),
  };
}
