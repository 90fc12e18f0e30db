// Debian's JDBC drivers, and the servers behind them.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { findCommand, freePort, lacks, until } from '../support/conditions.js';

export const PGJDBC = '/usr/share/java/postgresql.jar';
export const HSQLDB = '/usr/share/java/hsqldb.jar';
export const HSQLDB_LOGIN = { user: 'APP', password: 'hsqldb-pw-91be' };

const lacksJdk = () => lacks('default-jdk-headless', findCommand('javac'));
export const lacksPgjdbc = () => lacksJdk() || lacks('libpostgresql-jdbc-java', existsSync(PGJDBC));
export const lacksHsqldb = () => lacksJdk() || lacks('libhsqldb-java', existsSync(HSQLDB));

export const jdbcSettings = (jar, more) => ({ classpath: [jar], javaOptions: [], properties: {}, ...more });

/** ServerSettings for anything with a host and a port. */
export function pgjdbcServer({ host, port }) {
  return { name: `${host}:${port}`, host, port, jdbcUrl: `jdbc:postgresql://${host}:${port}/postgres` };
}

export function hsqldbServer({ host, port }) {
  return { name: `${host}:${port}`, host, port, jdbcUrl: `jdbc:hsqldb:hsql://${host}:${port}/test` };
}

/** An HSQLDB server with one empty database in memory. */
export async function startHsqldb() {
  const [host, port] = ['127.0.0.1', await freePort()];
  const database = `mem:test;user=${HSQLDB_LOGIN.user};password=${HSQLDB_LOGIN.password};hsqldb.tx=mvcc`;
  const java = ['java', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-Duser.timezone=UTC', '-cp', HSQLDB];
  const server = ['org.hsqldb.server.Server', '--address', host, '--port', String(port)];
  // The shell ends the server when its input closes, which also happens if the test runner is killed.
  const shell = spawn(
    'sh',
    [
      '-c',
      '"$@" & read _; kill -9 $!; wait',
      'sh',
      ...java,
      ...server,
      '--database.0',
      database,
      '--dbname.0',
      'test',
    ],
    { stdio: ['pipe', 'ignore', 'ignore'] },
  );
  const exited = once(shell, 'exit');
  const stop = () => (shell.stdin.end(), exited);
  const accepts = async () => {
    const socket = connect(port, host);
    return once(socket, 'connect').finally(() => socket.destroy());
  };
  await until(accepts, { timeoutMs: 60_000, intervalMs: 100 }).catch(async (error) => {
    await stop();
    throw error;
  });
  return { ...hsqldbServer({ host, port }), stop };
}
