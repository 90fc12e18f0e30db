import { writeFileSync } from 'node:fs';
import { stringify } from 'yaml';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { freePort, until } from '../support/conditions.js';
import { bearer, logged, metric } from '../support/observe.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

const [APP, GUEST, ADMIN] = ['app', 'guest', 'admin'].map((name) => `${name}-0123456789abcdef`);
let postgres, sidecar, grpcListen;

function settings({ source, datasources, auth, ...rest } = {}) {
  return stringify({
    datasources: { default: { url: postgres.url(), pool: { max: 2 }, ...source }, ...datasources },
    auth: { adminToken: ADMIN, token: APP, rotationGraceMs: '1h', ...auth },
    grpc: { listen: grpcListen },
    ...rest,
  });
}

function reload(changes) {
  writeFileSync(sidecar.configFile, typeof changes === 'string' ? changes : settings(changes));
  return sidecar.post('/v1/admin/reload', {}, bearer(ADMIN));
}

const poolMax = async () => (await sidecar.status()).servers[0].pool.max;
const guest = (scope) => ({ auth: { tokens: { guest: { secret: GUEST, scopes: { default: scope } } } } });
const anonymous = async () => (await sidecar.get('/v1/status', { authorization: '' })).status;

beforeAll(async () => {
  postgres = await startPostgres();
  await postgres.primary.query('create database second');
  grpcListen = `127.0.0.1:${await freePort()}`;
  // An empty variable counts as unset, so that the file decides.
  sidecar = await startSidecar({
    yaml: settings(),
    headers: bearer(APP),
    env: { OUTRIGGER_GRPC_LISTEN: '' },
  });
});

afterEach(async () => expect((await reload()).body).toEqual({ reloaded: true, restartNeeded: [] }));

afterAll(async () => {
  await sidecar?.stop();
  await postgres?.stop();
});

describe('a reload', () => {
  it('applies new settings on SIGHUP, and keeps the connections that still suit', async () => {
    const backend = await sidecar.rows('select pg_backend_pid()');
    writeFileSync(sidecar.configFile, settings({ source: { pool: { max: 7 } } }));
    sidecar.process.kill('SIGHUP');
    await until(async () => (await poolMax()) === 7);
    expect(await sidecar.rows('select pg_backend_pid()')).toEqual(backend);
  });

  it('adds and removes a datasource, with its metrics', async () => {
    const url = postgres.url().replace(/postgres$/, 'second');
    const connections = () => postgres.primary.query("select from pg_stat_activity where datname = 'second'");
    await reload({ datasources: { extra: { url } } });
    expect(await sidecar.rows('select current_database()', [], { datasource: 'extra' })).toEqual([
      ['second'],
    ]);
    expect(await sidecar.metrics()).toContain('datasource="extra"');
    await reload();
    expect((await sidecar.query('select 1', [], { datasource: 'extra' })).status).toBe(404);
    expect(await sidecar.metrics()).not.toContain('datasource="extra"');
    await until(async () => (await connections()).length === 0);
  });

  it.each([
    ['broken YAML', 'datasources: [', /line \d/],
    ['an empty file', '', /No database/],
    ['an unknown key', { source: { pool: { max: 9, maxx: 1 } } }, /maxx/],
    [
      'a profile folder that is not there',
      { source: { pool: { max: 9 }, profiles: 'missing' }, ...guest('read') },
      /missing/,
    ],
    ['no token for SQL', { source: { pool: { max: 9 } }, auth: { token: undefined } }, /no token for SQL/],
  ])('keeps all of the old settings for %s', async (_, changes, cause) => {
    const { status, body } = await reload(changes);
    expect([status, body.detail]).toEqual([400, expect.stringMatching(cause)]);
    expect(await poolMax()).toBe(2);
    expect([await anonymous(), (await sidecar.get('/v1/status', bearer(GUEST))).status]).toEqual([401, 401]);
    expect(await metric(sidecar, 'outrigger_settings_refused')).toBe(1);
  });

  it('survives a bad file on SIGHUP', async () => {
    const refusals = () => logged(sidecar, 'The new settings are bad, so the old ones stay');
    writeFileSync(sidecar.configFile, settings({ sighup: 1 }));
    sidecar.process.kill('SIGHUP');
    await until(() => refusals().some(({ cause }) => cause.includes('sighup')));
    expect(await sidecar.rows('select 1')).toEqual([[1]]);
  });

  it('names the settings that need a restart, and applies the rest', async () => {
    const { body } = await reload({ grpc: { listen: 'off' }, source: { pool: { max: 3 } } });
    expect(body).toEqual({ reloaded: true, restartNeeded: ['grpc.listen'] });
    expect([await poolMax(), await metric(sidecar, 'outrigger_settings_restart_needed')]).toEqual([3, 1]);
  });

  it('drops the last token only when told so, and says that it has', async () => {
    expect((await reload({ auth: { token: undefined, allowUnauthenticated: true } })).status).toBe(200);
    expect(await anonymous()).toBe(200);
    await until(() => logged(sidecar, 'No token guards SQL any more').length === 1);
  });

  it('narrows and revokes a token at once, open sessions included', async () => {
    await reload(guest('write'));
    const { session } = (await sidecar.post('/v1/sessions', { idleTimeoutMs: 1000 }, bearer(GUEST))).body;
    await reload(guest('read'));
    expect((await sidecar.post(`/v1/sessions/${session}/commit`, {}, bearer(GUEST))).status).toBe(403);
    await reload();
    expect((await sidecar.get('/v1/status', bearer(GUEST))).status).toBe(401);
  });

  it('moves a waiting request to the datasource that replaces its own, and lets open work finish', async () => {
    const dead = { host: '127.0.0.1', port: await freePort() };
    await until(async () => (await sidecar.status()).sessions === 0);
    const { session } = (await sidecar.post('/v1/sessions', {})).body;
    await sidecar.post(`/v1/sessions/${session}/query`, { sql: 'create table before_reload ()' });
    await reload({ source: { url: postgres.url({ servers: [dead] }) } });
    const waiting = [
      sidecar.query('create table after_reload ()'),
      sidecar.post('/v1/batch', { statements: [{ sql: 'select 1' }] }),
    ];
    await until(async () => (await sidecar.status()).held === waiting.length);
    await reload();
    expect((await Promise.all(waiting)).map(({ status }) => status)).toEqual([200, 200]);
    expect((await sidecar.post(`/v1/sessions/${session}/commit`, {})).status).toBe(200);
    await sidecar.delete(`/v1/sessions/${session}`);
    expect(await sidecar.rows('select from before_reload, after_reload')).toEqual([]);
  });
});
