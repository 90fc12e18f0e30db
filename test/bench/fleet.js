// What a fleet costs Redis: `npm run build && node test/bench/fleet.js [--pods 500] [--seconds 6]`.
// Redis and each pod's Fleet and Pool are real. The pods share this process, and the database only counts.
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { CountingDatabase, SimulatedPod } from '../fleet/simulation.js';
import { until } from '../support/conditions.js';
import { startRedis } from '../support/redis.js';

const { values } = parseArgs({
  options: { pods: { type: 'string', default: '500' }, seconds: { type: 'string', default: '6' } },
});
const [podCount, seconds] = [Number(values.pods), Number(values.seconds)];
if (!Number.isInteger(podCount) || podCount < 10 || !(seconds > 0)) {
  throw new Error('--pods takes a whole number from 10, and --seconds a positive number.');
}
const QUERY_MS = 100;
const [roomy, tight] = [2 * podCount, Math.round(0.4 * podCount)];

const redis = await startRedis();
const database = new CountingDatabase({ connectMs: 10 });
const settings = { redisUrl: redis.url, maxConnections: roomy };
const pods = Array.from({ length: podCount }, () => new SimulatedPod(database, settings));
const rows = {};

async function counters() {
  const text = await redis.command('INFO');
  const field = (name) => Number(new RegExp(`^${name}:([\\d.]+)`, 'm').exec(text)[1]);
  return {
    at: performance.now(),
    calls: pods.reduce((sum, pod) => sum + pod.fleet.redis.calls.ok, 0),
    cpu: field('used_cpu_sys') + field('used_cpu_user'),
    bytes: field('total_net_input_bytes') + field('total_net_output_bytes'),
    memory: field('used_memory'),
    opened: database.opened,
  };
}

/** Starts `during`, and reports on the time that it takes. */
async function measure(name, cap, busy, during = () => delay(seconds * 1000)) {
  for (const pod of pods) Object.assign(pod, { waitsMs: [], failed: 0 });
  const before = await counters();
  await during();
  const after = await counters();
  const elapsed = (after.at - before.at) / 1000;
  const rate = (counter) => (after[counter] - before[counter]) / elapsed;
  rows[name] = {
    cap,
    peak: database.peak,
    'calls/s': Math.round(rate('calls')),
    'Redis CPU %': Number((100 * rate('cpu')).toFixed(1)),
    'KiB/s': Math.round(rate('bytes') / 1024),
    'Redis MiB': Number((after.memory / 2 ** 20).toFixed(1)),
    'connects/s': Math.round(rate('opened')),
    'longest wait ms': Math.round(Math.max(0, ...pods.map((pod) => Math.max(0, ...pod.waitsMs)))),
    'pods unserved': busy.filter((pod) => pod.waitsMs.length === 0).length,
    failed: pods.reduce((sum, pod) => sum + pod.failed, 0),
  };
  if (database.peak > cap) process.exitCode = 1;
  database.peak = database.open;
}

try {
  await Promise.all(pods.map((pod) => pod.start()));
  await until(() => pods.every((pod) => pod.fleet.redis.up && pod.lease.want === 0));
  await measure('all idle', roomy, []);

  const fifth = pods.filter((_, index) => index % 5 === 0).map((pod) => pod.load(10, QUERY_MS));
  await measure('a fifth busy', roomy, fifth);

  const pausedAt = performance.now();
  const { confirmed } = await pods[0].membership.sharePause(true, 10_000);
  console.log(`Pause: confirmed by ${confirmed} pods in ${Math.round(performance.now() - pausedAt)} ms.`);

  const { epoch } = pods[0].fleet.state.answer;
  await redis.kill();
  await redis.start();
  const restartedAt = performance.now();
  await measure('after an empty restart', roomy, fifth, () =>
    until(() => pods.every(({ fleet, lease }) => fleet.state.answer.epoch !== epoch && !lease.settling)),
  );
  console.log(`Empty restart: granting again after ${Math.round(performance.now() - restartedAt)} ms.`);

  for (const pod of pods) pod.load(0).configure({ maxConnections: tight });
  await until(() => pods.every((pod) => pod.lease.answer.held <= tight));
  database.peak = database.open;
  for (const pod of pods) pod.load(1, QUERY_MS);
  await measure('all busy, taking turns', tight, pods);

  console.log(`${podCount} pods, one database server, queries of ${QUERY_MS} ms:`);
  console.table(rows);
} finally {
  await Promise.all(pods.map((pod) => pod.stop()));
  await redis.stop();
}
