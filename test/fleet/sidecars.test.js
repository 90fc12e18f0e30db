// Real sidecar processes, a real Redis, and the count that PostgreSQL itself keeps.
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { describe, expect, it } from 'vitest';
import { lacks, until } from '../support/conditions.js';
import { startPostgres } from '../support/postgres.js';
import { redisServer, startRedis } from '../support/redis.js';
import { startSidecar } from '../support/sidecar.js';
import { owned } from './scenario.js';

const ADMIN = { authorization: 'Bearer admin-token-for-fleet-tests' };
const admin = async (sidecar, command, body = {}) =>
  (await sidecar.post(`/v1/admin/${command}`, body, ADMIN)).body;
const write = (sidecar, timeoutMs) => sidecar.query('insert into notes values (1)', [], { timeoutMs });

function launch(context, url, env, options) {
  const common = { OUTRIGGER_ADMIN_TOKEN: ADMIN.authorization.slice(7), OUTRIGGER_FLEET_LEASE_MS: '5000' };
  return owned(context, startSidecar({ url, env: { ...common, ...env }, ...options }));
}

async function metric(sidecar, name) {
  return Number(
    new RegExp(`^outrigger_fleet_${name}(?:{.*})? (.*)$`, 'm').exec(await sidecar.metrics())?.[1],
  );
}

/** Samples pg_stat_activity every few milliseconds. */
async function watchActivity(url) {
  const client = new pg.Client(url);
  await client.connect();
  let watching = true;
  const activity = { now: 0, peak: 0 };
  const done = (async () => {
    while (watching) {
      const sql =
        "select count(*)::int, pg_sleep(0.004) from pg_stat_activity where application_name = 'outrigger'";
      activity.now = (await client.query(sql)).rows[0].count;
      activity.peak = Math.max(activity.peak, activity.now);
    }
    await client.end();
  })();
  activity.stop = () => {
    watching = false;
    return done;
  };
  return activity;
}

/** Keeps `clients` queries under way. */
function load(sidecar, clients) {
  let running = true;
  const traffic = { served: 0, errors: [] };
  const loops = Array.from({ length: clients }, async () => {
    while (running) {
      const { status, text } = await sidecar
        .query('select pg_sleep(0.05)')
        .catch((error) => ({ text: `${error}` }));
      if (status !== 200) return traffic.errors.push(text);
      traffic.served++;
    }
  });
  traffic.goesOn = (count = 10, target = traffic.served + count) => until(() => traffic.served >= target);
  traffic.stop = () => {
    running = false;
    return Promise.all(loops);
  };
  return traffic;
}

describe.skipIf(lacks('redis-server', redisServer)).concurrent('a fleet of sidecars', () => {
  it('stays within the cap as load moves, Redis restarts with a new password, and a pod dies', async (context) => {
    const [postgres, redis] = await Promise.all([
      owned(context, startPostgres()),
      owned(context, startRedis({ password: 'first-secret' })),
    ]);
    const folder = mkdtempSync(join(tmpdir(), 'outrigger-fleet-'));
    context.onTestFinished(() => rmSync(folder, { recursive: true }));
    const passwordFile = join(folder, 'password');
    writeFileSync(passwordFile, 'first-secret\n');
    const activity = await owned(context, watchActivity(postgres.url()));
    const env = {
      OUTRIGGER_REDIS_URL: `redis://${redis.address}`,
      OUTRIGGER_REDIS_PASSWORD_FILE: passwordFile,
      OUTRIGGER_FLEET_MAX_CONNECTIONS: '6',
    };
    const sidecars = await Promise.all([1, 2, 3].map(() => launch(context, postgres.url(), env)));
    const sharesBecome = (...shares) =>
      until(async () => {
        const leased = await Promise.all(
          shares.map((_, index) => metric(sidecars[index], 'leased_connections')),
        );
        return leased.join() === shares.join();
      });

    const traffic = [await owned(context, load(sidecars[0], 8))];
    await sharesBecome(4, 1, 1);
    for (const sidecar of sidecars.slice(1)) traffic.push(await owned(context, load(sidecar, 8)));
    await sharesBecome(2, 2, 2);
    await until(() => activity.now === 6);

    await redis.kill();
    await until(async () => (await metric(sidecars[0], 'redis_up')) === 0);
    await Promise.all(traffic.map((each) => each.goesOn()));
    expect((await sidecars[0].ops('/readyz')).status).toBe(200);
    await redis.start();
    await redis.command('CONFIG', 'SET', 'requirepass', 'second-secret');
    redis.password = 'second-secret';
    await redis.command('CLIENT', 'KILL', 'TYPE', 'normal');
    writeFileSync(passwordFile, 'second-secret\n');
    await Promise.all(sidecars.map((sidecar) => admin(sidecar, 'reload')));
    await until(async () => (await admin(sidecars[0], 'resume')).fleet.confirmed === 3);

    await traffic[0].stop();
    await until(async () => (await metric(sidecars[0], 'leased_connections')) === 1);
    expect(traffic.flatMap((each) => each.errors)).toEqual([]);
    sidecars[2].process.kill('SIGKILL');
    await sharesBecome(1, 5);
    await until(() => activity.now === 6);

    expect(traffic[1].errors).toEqual([]);
    expect(activity.peak).toBe(6);
    expect(await metric(sidecars[1], 'held_connections')).toBe(6);
    expect(sidecars.map((sidecar) => sidecar.logs()).join()).not.toContain('-secret');
  }, 120_000);

  it('serves three busy sidecars from two connections, and a new one without Redis', async (context) => {
    const [postgres, redis] = await Promise.all([
      owned(context, startPostgres()),
      owned(context, startRedis()),
    ]);
    const activity = await owned(context, watchActivity(postgres.url()));
    const env = { OUTRIGGER_REDIS_URL: redis.url, OUTRIGGER_FLEET_MAX_CONNECTIONS: '2' };
    const sidecars = await Promise.all([1, 2, 3].map(() => launch(context, postgres.url(), env)));
    const traffic = await Promise.all(sidecars.map((sidecar) => owned(context, load(sidecar, 3))));
    await Promise.all(traffic.map((each) => each.goesOn(25)));
    await Promise.all(traffic.map((each) => each.stop()));
    expect(traffic.flatMap((each) => each.errors)).toEqual([]);
    expect(activity.peak).toBe(2);

    await Promise.all([redis.kill(), ...sidecars.map((sidecar) => sidecar.stop())]);
    const late = await launch(context, postgres.url(), env);
    const answers = await Promise.all(
      [1, 2, 3, 4].map(() => late.rows('select pg_backend_pid() from pg_sleep(0.05)')),
    );
    expect(new Set(answers.flat(2)).size).toBe(1);
  }, 120_000);

  it('shares pause, activate and the fence, also with sidecars that start later', async (context) => {
    const [postgres, redis] = await Promise.all([
      owned(context, startPostgres({ standbys: 1 })),
      owned(context, startRedis()),
    ]);
    const { primary, standby } = postgres;
    const nameOf = ({ host, port }) => `${host}:${port}`;
    await primary.query('create table notes (id int)');
    await until(() => standby.query('select from notes'));
    const env = { OUTRIGGER_REDIS_URL: redis.url };
    const first = await launch(context, postgres.url(), env);

    expect(await admin(first, 'pause')).toMatchObject({
      drained: true,
      fleet: { sidecars: 1, confirmed: 1 },
    });
    const second = await launch(context, postgres.url(), env);
    expect((await write(second, 200)).status).toBe(503);
    const held = write(second);
    expect(await admin(first, 'resume')).toMatchObject({ fleet: { delivered: true, sidecars: 2 } });
    expect((await held).status).toBe(200);

    const { session } = (await second.post('/v1/sessions', {})).body;
    expect(await admin(first, 'pause', { timeoutMs: 300 })).toMatchObject({ drained: false });
    await second.delete(`/v1/sessions/${session}`);
    expect(await admin(first, 'pause')).toMatchObject({ drained: true, fleet: { confirmed: 2 } });
    await admin(second, 'resume');

    // A server that never answers keeps the new sidecar starting, so that the write is there before it routes.
    await admin(first, 'activate', { pool: 'secondary' });
    await until(async () => (await second.status()).activePool === 'secondary');
    const silent = createServer((socket) => socket.resume().on('error', () => {})).listen(0, '127.0.0.1');
    await once(silent, 'listening');
    context.onTestFinished(() => void silent.close());
    const servers = [primary, standby, { host: '127.0.0.1', port: silent.address().port }];
    const third = await launch(context, postgres.url({ servers }), env, { wait: false });
    expect((await until(() => write(third), { timeoutMs: 60_000 })).body.code).toBe('read_only');
    await third.stop();
    await admin(second, 'activate', { pool: 'primary' });
    await until(async () => (await write(first)).status === 200);

    // The replaced primary is still up, and is all that the new sidecar can see.
    await standby.promote();
    await until(async () => (await write(first)).body.server?.name === nameOf(standby));
    const blind = await launch(context, postgres.url({ servers: [primary] }), env);
    expect((await write(blind, 300)).body.code).toBe('no_primary');

    await admin(first, 'activate', { server: nameOf(primary), force: true });
    const last = await launch(context, postgres.url(), env);
    for (const sidecar of [last, blind, second, first]) {
      expect((await write(sidecar)).body.server?.name).toBe(nameOf(primary));
    }
  }, 120_000);

  it('loads no Redis client without a Redis URL, and joins or leaves a fleet on a reload', async (context) => {
    const [postgres, redis] = await Promise.all([
      owned(context, startPostgres()),
      owned(context, startRedis()),
    ]);
    const report = `import { createRequire } from 'node:module';
      const { cache } = createRequire(process.execPath);
      process.on('SIGUSR2', () => console.log('ioredis:', Object.keys(cache).some((file) => file.includes('ioredis'))));`;
    const nodeArgs = ['--import', `data:text/javascript,${encodeURIComponent(report)}`];
    const sidecar = await launch(context, postgres.url(), {}, { yaml: '{}', nodeArgs });
    const reload = (yaml) => {
      writeFileSync(sidecar.configFile, yaml);
      return admin(sidecar, 'reload');
    };
    sidecar.process.kill('SIGUSR2');
    await until(() => sidecar.logs().includes('ioredis: false'));
    expect(await admin(sidecar, 'resume')).toEqual({ paused: false });

    expect((await reload('fleet: {redisUrl: "redis+sentinel://127.0.0.1"}')).detail).toContain(
      'name the master',
    );
    await reload(`fleet: {redisUrl: "${redis.url}", maxConnections: 2}`);
    sidecar.process.kill('SIGUSR2');
    await until(() => sidecar.logs().includes('ioredis: true'));
    const backends = async () => {
      const sql = 'select pg_backend_pid() from pg_sleep(0.1)';
      return new Set((await Promise.all([1, 2, 3, 4, 5, 6].map(() => sidecar.rows(sql)))).flat(2)).size;
    };
    expect(await backends()).toBeLessThanOrEqual(2);

    await reload('{}');
    await until(async () => (await backends()) > 2);
    expect(await sidecar.metrics()).not.toContain('outrigger_fleet_');
  }, 120_000);
});
