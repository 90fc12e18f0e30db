import { setTimeout as delay } from 'node:timers/promises';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { lacks, until } from '../support/conditions.js';
import { redisServer, startRedis } from '../support/redis.js';
import { owned, scenario } from './scenario.js';

const sizes = (pods) => pods.map((pod) => pod.pool.size).join();

/** Resolves once each pod has served `count` more requests. */
function serveMore(pods, count) {
  const before = pods.map((pod) => pod.served);
  return until(() => pods.every((pod, index) => pod.served >= before[index] + count), { timeoutMs: 40_000 });
}

/** Resolves once the pod has made `count` more calls that Redis answered. */
function reportMore({ fleet }, count) {
  const target = fleet.redis.calls.ok + count;
  return until(() => fleet.redis.calls.ok >= target);
}

// These tests mostly wait.
vi.setConfig({ maxConcurrency: 20 });

describe.skipIf(lacks('redis-server', redisServer)).concurrent('the budget, with simulated pods', () => {
  let redis;
  beforeAll(async () => (redis = await startRedis()));
  afterAll(() => redis.stop());
  const fleetOf = (context, maxConnections, database) =>
    scenario(context, { redisUrl: redis.url, maxConnections }, database);

  it('moves connections to whoever is busy, and counts those still closing', async (context) => {
    const fleet = fleetOf(context, 10, { connectMs: 20, closeMs: 60 });
    const pods = await fleet.pods(3);
    pods[0].load(20);
    await until(() => sizes(pods) === '8,1,1');
    pods[1].load(20);
    pods[2].load(2);
    await until(() => sizes(pods) === '4,4,2');
    pods[0].load(0);
    await until(() => sizes(pods) === '1,7,2');
    pods.forEach((pod) => pod.load(0));
    await until(() => sizes(pods) === '1,1,1');
    expect(fleet.database.peak).toBe(10);
  });

  it('does not pass a spare connection back and forth', async (context) => {
    const fleet = fleetOf(context, 7);
    const pods = (await fleet.pods(3)).map((pod) => pod.load(5));
    await until(() => pods.every((pod) => pod.pool.size >= 2) && pods[0].lease.answer.held === 7);
    await reportMore(pods[0], 4);
    const { opened } = fleet.database;
    await reportMore(pods[0], 6);
    expect(fleet.database.opened).toBe(opened);
  });

  it('lets idle pods keep no more than half of a budget that others need', async (context) => {
    const fleet = fleetOf(context, 8);
    const pods = await fleet.pods(8);
    pods[0].load(20);
    await until(() => pods[0].pool.size === 4);
    await Promise.all(pods.map((pod) => pod.request()));
    expect(pods.map((pod) => pod.failed)).toEqual(Array(8).fill(0));
    expect(fleet.database.peak).toBe(8);
  });

  it.for([5, 700])(
    'takes turns when busy pods outnumber connections (%i ms to connect)',
    async (connectMs, context) => {
      const fleet = fleetOf(context, 3, { connectMs });
      const pods = (await fleet.pods(7)).map((pod) => pod.load(2));
      await serveMore(pods, 1);
      await serveMore(pods, 1);
      expect(pods.map((pod) => pod.failed)).toEqual(Array(7).fill(0));
      expect(fleet.database.peak).toBe(3);
    },
  );

  it('takes from another pod when one has its connections pinned', async (context) => {
    const fleet = fleetOf(context, 4);
    const pinning = await fleet.pod();
    const pinned = await Promise.all([1, 2, 3].map(() => pinning.pool.acquire()));
    const others = (await fleet.pods(2)).map((pod) => pod.load(2));
    context.onTestFinished(() => pinned.forEach((pooled) => pinning.pool.release(pooled)));
    await serveMore(others, 1);
    await serveMore(others, 1);
    expect(fleet.database.peak).toBe(4);
  });

  it('returns the share of a pod that stops at once, and of one that dies after its lease', async (context) => {
    const fleet = fleetOf(context, 9);
    const [survivor, stopping, dying] = (await fleet.pods(3)).map((pod) => pod.load(10));
    await until(() => sizes([survivor, stopping, dying]) === '3,3,3');
    await stopping.stop();
    await survivor.lease.refresh();
    expect(survivor.lease.answer).toMatchObject({ members: 2, held: 9 });
    await dying.crash();
    await survivor.lease.refresh();
    expect(survivor.lease.capacity).toBeLessThan(6);
    await until(() => survivor.pool.size === 9);
    expect(fleet.database.peak).toBe(9);
  });

  it('goes by the lowest cap while pods disagree, and by none when it is removed', async (context) => {
    const fleet = fleetOf(context, 8);
    const pods = (await fleet.pods(2)).map((pod) => pod.load(10));
    await until(() => sizes(pods) === '4,4');
    pods[0].configure({ maxConnections: 4 });
    await until(() => sizes(pods) === '2,2');
    pods.forEach((pod) => pod.configure({ maxConnections: undefined }));
    await until(() => sizes(pods) === '10,10');
    pods.forEach((pod) => pod.configure({ maxConnections: 6 }));
    await until(() => sizes(pods) === '3,3');
  });

  it('keeps a budget for each server, under versioned keys that leave no lease behind', async (context) => {
    const fleet = fleetOf(context, 3);
    const pods = await Promise.all(['a:1', 'b:1'].map((server) => fleet.pod({}, { servers: [server] })));
    pods.forEach((pod) => pod.load(10));
    await until(() => sizes(pods) === '3,3');
    await Promise.all(pods.map((pod) => pod.stop()));
    const keys = await redis.command('KEYS', `${fleet.keyPrefix}:*`);
    const expected = ['budget:{a:1}:leases', 'budget:{b:1}:leases', '{state}:meta'];
    expect(keys.sort()).toEqual(expected.map((key) => `${fleet.keyPrefix}:v1:${key}`));
    expect(await redis.command('HKEYS', keys[0])).toEqual(['meta']);
  });

  it('holds the cap through random loads, starts, stops, crashes and lost answers', async (context) => {
    const own = await owned(context, startRedis());
    const settings = { redisUrl: own.url, maxConnections: 12, fallbackConnections: 0 };
    const fleet = scenario(context, settings, { connectMs: 15, closeMs: 25 });
    const pods = await fleet.pods(8);
    const steps = fc.sample(fc.tuple(fc.nat(39), fc.nat(7), fc.nat(12)), {
      seed: 6,
      numRuns: 200,
      unbiased: true,
    });
    for (const [action, at, clients] of steps) {
      if (action === 0) await own.command('CLIENT', 'KILL', 'TYPE', 'normal');
      else if (action > 3) pods[at].load(clients % 4 === 0 ? 0 : clients, 5 * clients);
      else {
        await (action === 1 ? pods[at].crash() : pods[at].stop());
        pods[at] = await fleet.pod();
      }
      await delay(15);
    }
    // Nothing has leaked if the whole cap is still there to share.
    await Promise.all(pods.splice(3).map((pod) => pod.stop()));
    pods.forEach((pod) => pod.load(10));
    await until(() => sizes(pods) === '4,4,4');
    expect(fleet.database.peak).toBe(12);
  });

  it('keeps holdings through an outage, and gives a new pod the minimum', async (context) => {
    const own = await owned(context, startRedis());
    const fleet = scenario(context, { redisUrl: own.url, maxConnections: 6, fallbackConnections: 2 });
    const pods = (await fleet.pods(2)).map((pod) => pod.load(10));
    await until(() => sizes(pods) === '3,3');
    await own.kill();
    pods.push((await fleet.pod()).load(10));
    const strict = await fleet.pod({ fallbackConnections: 0 });
    await serveMore(pods, 50);
    expect(sizes([...pods, strict])).toBe('3,3,2,0');
    await strict.stop();
    await own.start();
    await until(() => sizes(pods) === '2,2,2');
    expect(fleet.database.peak).toBe(8);
  });

  it('expires nobody because Redis was frozen for longer than a lease', async (context) => {
    const own = await owned(context, startRedis());
    const fleet = scenario(context, { redisUrl: own.url, maxConnections: 6 });
    const pods = (await fleet.pods(3)).map((pod) => pod.load(10));
    await until(() => sizes(pods) === '2,2,2');
    own.freeze();
    const frozenAt = performance.now();
    await until(() => performance.now() - frozenAt > 1.2 * pods[0].fleet.timing.leaseMs);
    await serveMore(pods, 5);
    own.thaw();
    await Promise.all(pods.map((pod) => reportMore(pod, 4)));
    expect(fleet.database.peak).toBe(6);
  });

  it.for(['empty', 'from an old snapshot'])(
    'grants nothing after Redis restarts %s until a slow pod has registered',
    async (how, context) => {
      const own = await owned(context, startRedis());
      const fleet = scenario(context, { redisUrl: own.url, maxConnections: 8, leaseMs: 10_000 });
      const [quick, slow] = await fleet.pods(2);
      if (how !== 'empty') await own.command('SAVE');
      slow.load(10);
      await until(() => sizes([quick, slow]) === '1,7');

      await own.kill();
      slow.configure({ redisUrl: `redis://nobody:wrong@${own.address}` });
      await own.start();
      const newcomer = fleet.create();
      const starting = newcomer.start();
      quick.load(10);
      const settledBy = performance.now() + 1.5 * quick.fleet.timing.settleMs;
      await until(() => performance.now() > settledBy);
      expect([quick, newcomer].map(({ lease }) => [lease.capacity, lease.settling])).toEqual([
        [1, true],
        [0, true],
      ]);

      slow.configure({ redisUrl: own.url });
      (await starting).load(2);
      await until(() => sizes([quick, slow, newcomer]) === '3,3,2');
      expect(fleet.database.peak).toBe(8);
    },
  );
});
