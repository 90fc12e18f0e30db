import { writeFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { until } from '../support/conditions.js';
import { bearer, metric } from '../support/observe.js';
import { PASSWORDS, startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { mountSecret } from './mount.js';

const tokenNumber = (number) => `rotating-token-number-${number}`;
let postgres, secret, sidecar;
let token = tokenNumber(0);

beforeAll(async () => {
  postgres = await startPostgres();
  secret = mountSecret({ user: 'app', password: `${PASSWORDS.app}\n`, token });
  const { host, port } = postgres.primary;
  sidecar = await startSidecar({
    url: `postgres://${host}:${port}/postgres`,
    yaml: 'auth: { rotationGraceMs: 2s }',
    env: {
      OUTRIGGER_USER_FILE: secret.path('user'),
      OUTRIGGER_PASSWORD_FILE: secret.path('password'),
      OUTRIGGER_TOKEN_FILE: secret.path('token'),
      OUTRIGGER_LOG_LEVEL: 'debug',
      // Every request has to log in anew.
      OUTRIGGER_POOL_MAX_IDLE: '0',
      OUTRIGGER_POOL_MIN_IDLE: '0',
      OUTRIGGER_POOL_INITIAL: '0',
    },
  });
});

afterAll(async () => {
  await sidecar?.stop();
  await postgres?.stop();
  secret?.remove();
});

const statusWith = async (text) =>
  (await sidecar.post('/v1/query', { sql: 'select 1' }, bearer(text))).status;
const rotations = () =>
  metric(sidecar, 'outrigger_reloads_total', { trigger: 'rotation', result: 'applied' });

async function rotate(changes) {
  const before = await rotations();
  secret.swap(changes);
  await until(async () => (await rotations()) > before);
}

describe('a rotated database password', () => {
  it('serves the very next login, ahead of any poll', async () => {
    for (const password of ['rotating-password-1', 'rotating-password-2', 'rotating-password-3']) {
      await postgres.primary.query(`alter role app password '${password}'`);
      secret.swap({ password });
      const opened = await metric(sidecar, 'outrigger_connections_opened_total');
      expect(await statusWith(token)).toBe(200);
      expect(await metric(sidecar, 'outrigger_connections_opened_total')).toBeGreaterThan(opened);
    }
  });

  it('leaves an open transaction alone', async () => {
    const step = (path, body = {}) => sidecar.post(`/v1/sessions${path}`, body, bearer(token));
    const { session } = (await step('')).body;
    await step(`/${session}/query`, { sql: 'create table kept as select 1 as one' });
    await postgres.primary.query("alter role app password 'rotating-password-4'");
    await rotate({ password: 'rotating-password-4' });
    expect((await step(`/${session}/commit`)).status).toBe(200);
    await sidecar.delete(`/v1/sessions/${session}`, bearer(token));
    expect(await postgres.primary.query('table kept')).toEqual([{ one: 1 }]);
  });

  it('fails no request of a steady load while it moves to a second user', async () => {
    await postgres.primary.query("create role next login password 'rotating-password-5'");
    const usersSeen = async () => {
      const users = new Set();
      while (!users.has('next')) {
        const { body, text } = await sidecar.post('/v1/query', { sql: 'select user' }, bearer(token));
        users.add(body.rows?.[0][0] ?? text);
      }
      return [...users].filter((user) => user !== 'app');
    };
    const clients = [usersSeen(), usersSeen(), usersSeen()];
    await statusWith(token);
    secret.swap({ user: 'next', password: 'rotating-password-5' });
    await postgres.primary.query('alter role app nologin');
    expect(await Promise.all(clients)).toEqual([['next'], ['next'], ['next']]);
  });
});

describe('a rotated token', () => {
  it('works at once, while the old one works for the grace time and no longer', async () => {
    const old = token;
    const { session } = (await sidecar.post('/v1/sessions', {}, bearer(old))).body;
    secret.swap({ token: (token = tokenNumber(1)) });
    const statuses = await Promise.all(
      [token, old, token].map((text) => sidecar.get('/v1/status', bearer(text))),
    );
    expect(statuses.map(({ status }) => status)).toEqual([200, 200, 200]);
    expect((await sidecar.delete(`/v1/sessions/${session}`, bearer(token))).status).toBe(200);
    await until(async () => (await sidecar.get('/v1/status', bearer(old))).status === 401, {
      intervalMs: 100,
    });
    expect(await statusWith(token)).toBe(200);
  });

  it('can share its file with the next one', async () => {
    secret.swap({ token: `${token}\r\n${tokenNumber(2)}\r\n` });
    expect([await statusWith(tokenNumber(2)), await statusWith(token)]).toEqual([200, 200]);
  });

  it('stays in force when its file is emptied', async () => {
    secret.swap({ token: '' });
    expect((await sidecar.query('select 1')).status).toBe(401);
    await until(() => metric(sidecar, 'outrigger_settings_refused'));
    expect([(await sidecar.query('select 1')).status, await statusWith(token)]).toEqual([401, 200]);
  });

  it('does not bring in an edit of the YAML file', async () => {
    writeFileSync(sidecar.configFile, 'auth: { half written');
    secret.swap({ token: (token = tokenNumber(3)) });
    expect(await statusWith(token)).toBe(200);
    await until(async () => (await metric(sidecar, 'outrigger_settings_refused')) === 0);
  });
});

it('logs no secret, old or new', async () => {
  expect(sidecar.logs()).toContain('Rotated files have been applied');
  expect(sidecar.logs() + (await sidecar.metrics())).not.toMatch(new RegExp(`rotating-|${PASSWORDS.app}`));
});
