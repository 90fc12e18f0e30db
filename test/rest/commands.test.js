import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { until } from '../support/conditions.js';
import { PASSWORDS, startPostgres } from '../support/postgres.js';
import { runCommand, startSidecar } from '../support/sidecar.js';

let postgres;
beforeAll(async () => (postgres = await startPostgres({ standbys: 1 })));
afterAll(() => postgres?.stop());

test.each(['serve', 'check', 'wait', 'demo'])('%s has help', async (command) => {
  expect(await runCommand([command, '--help'])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(`Usage: outrigger ${command}`),
  });
});

test.each([
  [['sevre'], 'no command "sevre"'],
  [['serve', '--prot', '1'], "'--prot'"],
  [['serve', 'postgres://u:hunter2@localhost/db'], 'an argument too many'],
])('%j is a usage error', async (args, message) => {
  const { code, stderr } = await runCommand(args);
  expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
  expect(stderr).not.toContain('hunter2');
});

test('bad settings stop start-up, and name the key', async () => {
  const { code, stderr } = await runCommand(['serve'], {
    OUTRIGGER_URL: postgres.url(),
    OUTRIGGER_POOL_MAX: 'ten',
  });
  expect([code, stderr]).toEqual([1, expect.stringContaining('OUTRIGGER_POOL_MAX')]);
});

test('a port that is taken stops start-up, and names the variable', async () => {
  const env = { OUTRIGGER_HTTP_LISTEN: `127.0.0.1:${postgres.primary.port}` };
  await expect(startSidecar({ url: postgres.url(), env })).rejects.toThrow('Set OUTRIGGER_HTTP_LISTEN');
});

test('check reports roles from the servers, not from their order', async () => {
  const OUTRIGGER_URL = postgres.url({ user: 'app', servers: [postgres.standby, postgres.primary] });
  const { code, stdout } = await runCommand(['check', '--json'], { OUTRIGGER_URL });
  expect(code).toBe(0);
  expect(JSON.parse(stdout).datasources.default).toMatchObject({
    engine: 'postgres',
    database: 'postgres',
    servers: [
      { host: '127.0.0.1', port: postgres.standby.port, role: 'secondary' },
      { host: '127.0.0.1', port: postgres.primary.port, role: 'primary' },
    ],
  });
  expect(stdout).not.toContain(PASSWORDS.app);
});

test('check fails for a wrong password, unless it is offline', async () => {
  const env = { OUTRIGGER_URL: postgres.url({ password: 'hunter2' }) };
  const { code, stdout } = await runCommand(['check'], env);
  expect([code, stdout]).toEqual([1, expect.stringContaining('password authentication failed')]);
  expect(stdout).not.toContain('hunter2');
  expect((await runCommand(['check', '--offline'], env)).code).toBe(0);
});

test('access chooses the server, and status shows both', async () => {
  const sidecar = await startSidecar({ url: postgres.url({ user: 'app' }) });
  onTestFinished(sidecar.stop);
  const roleFor = async (access) => (await sidecar.query('select 1', undefined, { access })).body.server.role;
  expect([await roleFor('auto'), await roleFor('write')]).toEqual(['primary', 'primary']);
  await until(async () => (await roleFor('read')) === 'secondary');
  expect(await sidecar.status()).toMatchObject({
    activePool: 'primary',
    readOnly: false,
    hdrEnabled: true,
    hdrType: 'primary',
    servers: [
      { role: 'primary', reachable: true, pool: { max: 10 } },
      { role: 'secondary', reachable: true, lag: expect.any(Number) },
    ],
  });
});

test('a database that is down at start is waited for', async () => {
  await postgres.standby.stop();
  await postgres.primary.stop();
  const sidecar = await startSidecar({ url: postgres.url({ servers: [postgres.primary] }) });
  onTestFinished(sidecar.stop);
  expect([(await sidecar.ops('/livez')).status, (await sidecar.ops('/readyz')).status]).toEqual([200, 503]);
  expect(await sidecar.status()).toMatchObject({ activePool: 'none', readOnly: true });
  const held = sidecar.query('select 1');
  await until(async () => (await sidecar.status()).held === 1);
  await postgres.primary.start();
  expect((await held).body.rows).toEqual([[1]]);
  expect((await sidecar.ops('/readyz')).status).toBe(200);
  expect(await sidecar.status()).toMatchObject({ hdrEnabled: false, hdrType: 'standard' });
});
