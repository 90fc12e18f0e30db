import { request } from 'node:http';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { until } from '../support/conditions.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

let postgres;
beforeAll(async () => (postgres = await startPostgres()));
afterAll(() => postgres?.stop());

async function backends(condition = 'true') {
  const sql = `select count(*)::int as n from pg_stat_activity where application_name = 'outrigger' and ${condition}`;
  return (await postgres.primary.query(sql))[0].n;
}
const sleeping = () => backends("wait_event = 'PgSleep'");

/** Returns what hangs up. */
function startQuery(sidecar, sql) {
  const pending = request(`${sidecar.httpUrl}/v1/query`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
  });
  pending.on('error', () => undefined).on('response', (response) => response.resume());
  pending.end(JSON.stringify({ sql }));
  return () => pending.destroy();
}

describe.each(['postgres', 'app'])('a pool of 5, as %s', (user) => {
  let sidecar;
  beforeAll(async () => {
    const env = { OUTRIGGER_POOL_MAX: '5', OUTRIGGER_POOL_ACQUIRE_TIMEOUT_MS: '1500' };
    sidecar = await startSidecar({ url: postgres.url({ user }), env });
  });
  afterAll(async () => {
    await sidecar?.stop();
    await until(async () => (await backends()) === 0);
  });

  test('refuses the excess of 200 calls as busy, opens no more than 5, and stays alive', async () => {
    const hangUps = Array.from({ length: 5 }, () => startQuery(sidecar, 'select pg_sleep(60)'));
    await until(async () => (await sleeping()) === 5);
    const excess = Promise.all(Array.from({ length: 195 }, () => sidecar.query('select 1')));
    await until(async () => (await sidecar.status()).servers[0].pool.waiting > 0);
    expect(await backends()).toBe(5);
    for (const path of ['/livez', '/readyz']) expect((await sidecar.ops(path)).status).toBe(200);
    for (const { status, headers, body } of await excess) {
      expect([status, body.code, body.retryable, headers['retry-after']]).toEqual([
        429,
        'pool_exhausted',
        true,
        '1',
      ]);
      expect(body.detail).toContain('5 of 5 in use');
    }

    const opened = await postgres.primary.query(
      "select pid from pg_stat_activity where application_name = 'outrigger' order by 1",
    );
    for (const hangUp of hangUps) hangUp();
    await until(async () => (await sleeping()) === 0);
    expect(opened.map(({ pid }) => pid)).toContain((await sidecar.rows('select pg_backend_pid()'))[0][0]);
  });

  test('cancels a statement at its deadline, and says that it had no effect', async () => {
    await sidecar.rows(`create table late_${user} (id int)`);
    const sql = `insert into late_${user} select 1 from pg_sleep(60)`;
    const { status, body } = await sidecar.query(sql, undefined, { timeoutMs: 700 });
    expect([status, body.code, body.retryable]).toEqual([504, 'timeout', true]);
    expect(await sleeping()).toBe(0);
    expect(await sidecar.rows(`select * from late_${user}`)).toEqual([]);
  });

  test('never lets a late cancel hit the next borrower', async () => {
    const racer = async (offset) => {
      for (let round = 0; round < 15; round++) {
        await sidecar.query('select pg_sleep(0.004)', undefined, { timeoutMs: 1 + ((round + offset) % 8) });
        await sidecar.rows('select pg_sleep(0.01)');
      }
    };
    await Promise.all([0, 1, 2, 3, 4].map(racer));
    await until(async () => (await sidecar.status()).servers[0].pool.borrowed === 0);
  });
});
