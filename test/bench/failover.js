// How long writers wait after a promotion: from the standby leaving recovery to the first write that it
// acknowledges. Default settings, 8 writers with idempotency keys, synchronous replication.
import { availableParallelism, cpus } from 'node:os';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { postgresAdapter } from '../failover/postgres-adapter.js';
import { FAULTS, Rig } from '../failover/rig.js';
import { Workload } from '../failover/workload.js';

const USAGE = 'Usage: npm run bench:failover -- [--failovers 51]';
const WRITERS = 8;
const TARGET_MS = { killed: 250, frozen: 1000, 'black-holed': 1000 };
const TARGET_FAILOVERS = 50;
// Monitors probe fast for two seconds after any trouble. A real failure finds them at their slow pace,
// and at any point of it.
const CALM_MS = 2200;
const SPREAD_MS = 1000;

function readFailovers() {
  try {
    const { values } = parseArgs({ options: { failovers: { type: 'string', default: '51' } } });
    if (/^[1-9]\d*$/.test(values.failovers)) return Number(values.failovers);
    throw new Error('--failovers must be a whole number from 1.');
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}

/** Promotes at once after the fault, which leaves the sidecar no time to notice it beforehand. */
async function timeFailover(rig, workload, fault, waitMs) {
  await delay(waitMs);
  const from = workload.writes.length;
  await FAULTS[fault](rig.primary);
  const leftRecoveryAt = await rig.promote();
  const [first] = await workload.acknowledgedBy(rig.primary, { from });
  await rig.restore();
  return first.at - leftRecoveryAt;
}

function percentile(sorted, rank) {
  return Math.round(sorted[Math.ceil((rank / 100) * sorted.length) - 1]);
}

/** Prints the results, and returns whether every target was met. */
function report(times, workload, audit, failovers) {
  const rows = Object.entries(times).map(([fault, values]) => {
    const sorted = values.toSorted((a, b) => a - b);
    const [p50, p90, max] = [50, 90, 100].map((rank) => percentile(sorted, rank));
    const target = TARGET_MS[fault];
    return [fault, { failovers: sorted.length, p50, p90, max, target, met: sorted.at(-1) <= target }];
  });
  console.log('\nMilliseconds from the standby leaving recovery to the first acknowledged write:');
  console.table(Object.fromEntries(rows));
  const faults = {
    'client errors': workload.errors.length,
    'acknowledged writes lost': audit.lost.length,
    'writes applied twice': audit.repeated.length,
  };
  console.log(`${workload.writes.length} writes over ${failovers} failovers`);
  for (const [name, count] of Object.entries(faults)) console.log(`${name}: ${count} (target 0)`);
  for (const { error } of workload.errors.slice(0, 5)) console.log(error);
  if (failovers < TARGET_FAILOVERS)
    console.log(`The targets ask for at least ${TARGET_FAILOVERS} failovers.`);
  return rows.every(([, row]) => row.met) && Object.values(faults).every((count) => count === 0);
}

const failovers = readFailovers();
const rig = new Rig(postgresAdapter());
try {
  await rig.start();
  const [{ server_version: version }] = await rig.primary.server.query('show server_version');
  console.log(`${availableParallelism()} cores of ${cpus()[0].model}, Node ${process.version}`);
  console.log(`PostgreSQL ${version} with fsync off, behind TCP relays; ${WRITERS} writers with keys`);
  const workload = new Workload(rig, { writers: Array(WRITERS).fill('keyed') });
  const faults = Object.keys(TARGET_MS);
  const times = {};
  try {
    for (let round = 0; round < failovers; round++) {
      const fault = faults[round % faults.length];
      const ms = await timeFailover(rig, workload, fault, CALM_MS + Math.random() * SPREAD_MS);
      (times[fault] ??= []).push(ms);
      console.log(`${round + 1}/${failovers} ${fault}: ${Math.round(ms)} ms`);
    }
  } finally {
    await workload.stop();
  }
  process.exitCode = report(times, workload, await workload.audit(), failovers) ? 0 : 1;
} finally {
  await rig.stop();
}
