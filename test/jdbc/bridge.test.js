// The life of the bridge's JVMs, through a sidecar on a real PostgreSQL pair.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { findCommand, until } from '../support/conditions.js';
import { PASSWORDS, startPostgres } from '../support/postgres.js';
import { runCommand, startSidecar } from '../support/sidecar.js';
import { HSQLDB, lacksHsqldb, lacksPgjdbc, PGJDBC } from './servers.js';

const readProc = (pid, file) => readFileSync(`/proc/${pid}/${file}`, 'utf8');

function isRunning(pid) {
  try {
    return !/\) Z /.test(readProc(pid, 'stat'));
  } catch {
    return false;
  }
}

function childrenOf(parent) {
  const isChild = (pid) => isRunning(pid) && readProc(pid, 'status').includes(`\nPPid:\t${parent}\n`);
  return readdirSync('/proc')
    .map(Number)
    .filter(Number.isInteger)
    .filter((pid) => {
      try {
        return isChild(pid);
      } catch {
        return false;
      }
    });
}

/** Whether the process has a socket open to that port. */
function talksTo(pid, port) {
  const remote = `:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  const sockets = (readProc(pid, 'net/tcp') + readProc(pid, 'net/tcp6'))
    .split('\n')
    .map((line) => line.trim().split(/\s+/));
  const open = execFileSync('ls', ['-l', `/proc/${pid}/fd`], { encoding: 'utf8' });
  return sockets.some((fields) => fields[2]?.endsWith(remote) && open.includes(`socket:[${fields[9]}]`));
}

describe.skipIf(process.platform !== 'linux' || lacksPgjdbc() || lacksHsqldb())('the JDBC bridge', () => {
  const folder = mkdtempSync(join(tmpdir(), 'outrigger-bridge-'));
  let cluster, url, sidecar;

  const jvms = () => childrenOf(sidecar.process.pid);
  const jvmOf = ({ port }) => until(() => jvms().find((pid) => talksTo(pid, port)));
  const backendOf = async (session) =>
    (await sidecar.post(`/v1/sessions/${session}/query`, { sql: 'select pg_backend_pid()' })).body.rows;

  beforeAll(async () => {
    cluster = await startPostgres({ standbys: 1 });
    url = cluster.url({ user: 'app' }).replace(/^postgres:/, 'jdbc:postgresql:');
    sidecar = await startSidecar({ url, env: { OUTRIGGER_JDBC_CLASSPATH: PGJDBC } });
    await until(async () => (await sidecar.status()).hdrEnabled);
  });

  afterAll(async () => {
    await sidecar?.stop();
    await cluster?.stop();
    rmSync(folder, { recursive: true, force: true });
  });

  it('runs one JVM for each server, with no password in its arguments or environment', () => {
    expect(jvms()).toHaveLength(2);
    for (const pid of jvms())
      expect(readProc(pid, 'cmdline') + readProc(pid, 'environ')).not.toContain(PASSWORDS.app);
  });

  it.each([
    ['crashes', 'SIGKILL'],
    ['hangs', 'SIGSTOP'],
  ])('replaces a JVM that %s, and leaves the other server alone', async (_, signal) => {
    const { body } = await until(async () => {
      const opened = await sidecar.post('/v1/sessions', { readOnly: true, access: 'read' });
      if (opened.body.server.role === 'secondary') return opened;
      await sidecar.delete(`/v1/sessions/${opened.body.session}`);
    });
    const [backend, other, victim] = [
      await backendOf(body.session),
      await jvmOf(cluster.standby),
      await jvmOf(cluster.primary),
    ];
    const running = sidecar.query('do $$ begin perform pg_sleep(60); end $$', [], { timeoutMs: 50_000 });
    await until(
      async () =>
        (await cluster.primary.query("select from pg_stat_activity where wait_event = 'PgSleep'")).length,
    );

    process.kill(victim, signal);
    expect(await backendOf(body.session)).toEqual(backend);
    expect((await running).body.code).toBe('outcome_unknown');
    await until(() => !isRunning(victim));
    expect((await sidecar.query('select 1', [], { access: 'write' })).body.server.role).toBe('primary');
    expect(await backendOf(body.session)).toEqual(backend);
    expect([jvms().length, await jvmOf(cluster.standby)]).toEqual([2, other]);
    await sidecar.delete(`/v1/sessions/${body.session}`);
    await cluster.primary.query(
      "select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'",
    );
  });

  it('leaves no JVM behind a sidecar that is killed', async () => {
    const pids = jvms();
    expect(pids).toHaveLength(2);
    sidecar.process.kill('SIGKILL');
    await until(() => !pids.some(isRunning));
  });

  it.each([
    ['no Java', { OUTRIGGER_JDBC_JAVA: join(folder, 'java') }, /was not found\. Install Java 11 or later/],
    ['no jar', { OUTRIGGER_JDBC_CLASSPATH: undefined }, /No JDBC driver jar is set\. Install pgjdbc/],
    ['a missing jar', { OUTRIGGER_JDBC_CLASSPATH: join(folder, 'pg.jar') }, /pg\.jar, which does not exist/],
    [
      "another database's jar",
      { OUTRIGGER_JDBC_CLASSPATH: HSQLDB },
      /No driver takes this URL.*Install pgjdbc/,
    ],
    ['a bad Java option', { OUTRIGGER_JDBC_JAVA_OPTIONS: '-Xnonsense' }, /Unrecognized option: -Xnonsense/],
  ])('says what to do about %s', async (_, env, message) => {
    const { code, stdout, stderr } = await runCommand(['check'], {
      OUTRIGGER_URL: url,
      OUTRIGGER_JDBC_CLASSPATH: PGJDBC,
      ...env,
    });
    expect([code, stdout + stderr]).toEqual([1, expect.stringMatching(message)]);
  });

  it('compiles itself once, into a private cache, where the package has no classes', () => {
    const copy = join(folder, 'package/apps/jdbc-bridge');
    cpSync(fileURLToPath(new URL('../../apps/jdbc-bridge', import.meta.url)), copy, { recursive: true });
    writeFileSync(join(folder, 'package/package.json'), '{"type": "module"}');
    const classesWith = (javac) => {
      const script = `import { compiledClasses } from '${pathToFileURL(join(copy, 'compile.js'))}';
        process.stdout.write(await compiledClasses(${JSON.stringify(javac)}));`;
      const env = { ...process.env, XDG_CACHE_HOME: join(folder, 'cache') };
      return execFileSync(process.execPath, ['--input-type=module', '-e', script], { env, encoding: 'utf8' });
    };
    const classes = classesWith(findCommand('javac'));
    expect([dirname(classes), statSync(dirname(classes)).mode & 0o777]).toEqual([
      join(folder, 'cache/outrigger'),
      0o700,
    ]);
    expect(readdirSync(join(classes, 'outrigger/bridge'))).toContain('Bridge.class');
    expect(classesWith(join(folder, 'no-javac'))).toBe(classes);
  });
});
