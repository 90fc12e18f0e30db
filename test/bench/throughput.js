// Outrigger at default settings beside hand-written services. docs/performance.md has the method.
import { writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { chart } from './support/chart.js';
import { overGrpc, overRest, overSql, startPeer } from './support/contenders.js';
import {
  cpuMicroseconds,
  machine,
  median,
  memoryMb,
  printTable,
  verdict,
  whole,
  withPeakMemory,
} from './support/measure.js';
import { CREATE_ORDERS, POOL_SIZE } from './support/orders.js';
import { startPgBouncer } from './support/pgbouncer.js';

const { values: options } = parseArgs({
  options: {
    seconds: { type: 'string', default: '4' },
    rounds: { type: 'string', default: '3' },
    only: { type: 'string', multiple: true },
    chart: { type: 'string' },
  },
});

const WORK = {
  row: {
    title: 'REST, one row by key, 32 clients',
    rows: 1,
    clients: 32,
    who: ['rest', 'peer', 'safe', 'direct', 'bouncer'],
  },
  rows: { title: 'REST, 1,000 rows, 8 clients', rows: 1000, clients: 8, who: ['rest', 'peer', 'safe'] },
  varied: {
    title: 'REST, one row, 100 different statements',
    rows: 1,
    clients: 32,
    statements: 100,
    who: ['rest', 'peer', 'safe'],
  },
  single: { title: 'REST, one row, one client', rows: 1, clients: 1, who: ['rest', 'peer'] },
  crowd: { title: 'REST, one row, 1,000 clients', rows: 1, clients: 1000, who: ['rest', 'peer'] },
  bulk: { title: 'REST, 10,000 rows, 8 clients', rows: 10_000, clients: 8, who: ['rest', 'peer'] },
  grpcRow: { title: 'gRPC, one row by key, 32 streams', rows: 1, clients: 32, who: ['grpc', 'grpcPeer'] },
  grpcRows: { title: 'gRPC, 1,000 rows, 8 streams', rows: 1000, clients: 8, who: ['grpc', 'grpcPeer'] },
};
const WARM_UP_SECONDS = 2;
const STARTS = 5;
// "Flat" allows a quarter more, since each run is a few seconds on shared cores.
const FLAT = 1.25;

async function measure({ pid, run }, work) {
  if (!pid) return run(work, options.seconds);
  const cpuBefore = cpuMicroseconds(pid);
  const result = await withPeakMemory(pid, () => run(work, options.seconds));
  return { ...result, cpuUs: (cpuMicroseconds(pid) - cpuBefore) / result.requests };
}

/** The contenders take turns, so that a slow spell of the machine falls on all of them. */
async function compare(work, contenders) {
  const runs = work.who.map(() => []);
  for (const key of work.who) await contenders[key].run(work, WARM_UP_SECONDS);
  for (let round = 0; round < Number(options.rounds); round++) {
    for (const [index, key] of work.who.entries()) runs[index].push(await measure(contenders[key], work));
  }
  return work.who.map((key, index) => {
    const all = (field) => runs[index].map((run) => run[field]);
    const medians = ['perSecond', 'p50Ms', 'p99Ms', 'cpuUs'].map((field) => [field, median(all(field))]);
    const errors = all('errors').reduce((sum, count) => sum + count);
    return {
      name: contenders[key].name,
      ...Object.fromEntries(medians),
      peakMb: Math.max(...all('peakMb')),
      errors,
    };
  });
}

function report({ title }, results) {
  const show = (value, digits) => (value >= 0 ? value.toFixed(digits) : '');
  const rows = results.map(({ name, perSecond, p50Ms, p99Ms, cpuUs, peakMb, errors }) => [
    name,
    whole(perSecond),
    (results[0].perSecond / perSecond).toFixed(2),
    ...[show(p50Ms, 2), show(p99Ms, 2), show(cpuUs, 0), show(peakMb, 0), errors],
  ]);
  printTable([
    [title, 'Requests/s', 'Outrigger ÷ this', 'p50 ms', 'p99 ms', 'CPU µs/request', 'Peak MB', 'Errors'],
    ...rows,
  ]);
}

function reportTargets({ row, rows, varied, single, crowd, bulk, grpcRow, grpcRows }, { startMs, idleMb }) {
  const ratio = (results, other = 1) => results && results[0].perSecond / results[other].perSecond;
  const ours = [row, rows, varied, single, crowd, bulk, grpcRow, grpcRows]
    .filter(Boolean)
    .map(([first]) => first);
  const targets = [
    ['One row: times the peer', ratio(row), '≥', 1],
    ['One row: times the safe equivalent', ratio(row, 2), '≥', 2],
    ['1,000 rows: times the peer', ratio(rows), '≥', 1.5],
    ['gRPC, one row: times its peer', ratio(grpcRow), '≥', 1],
    ['gRPC, 1,000 rows: times its peer', ratio(grpcRows), '≥', 1.5],
    ['One client: p50 above the peer, ms', single && single[0].p50Ms - single[1].p50Ms, '≤', 0.1],
    ['CPU per request: 1,000 clients ÷ 32', crowd && row && crowd[0].cpuUs / row[0].cpuUs, '≤', FLAT],
    ['CPU per row: 10,000 rows ÷ 1,000', bulk && rows && bulk[0].cpuUs / 10 / rows[0].cpuUs, '≤', FLAT],
    ['Errors', ours.reduce((sum, { errors }) => sum + errors, 0), '≤', 0],
    ['Memory when idle, MB', idleMb, '≤', 100],
    ['Most memory under any load, MB', Math.max(...ours.map(({ peakMb }) => peakMb)), '≤', 160],
    ['Start to /startupz, ms', startMs, '≤', 1000],
  ].filter(([, value]) => value !== undefined);
  const lines = targets.map(([name, value, sign, target]) => [
    name,
    Number.isInteger(value) || value > 20 ? whole(value) : value.toFixed(2),
    `${sign} ${target}`,
    verdict(sign === '≥' ? value >= target : value <= target),
  ]);
  printTable([['Measure', 'Result', 'Target', ''], ...lines]);
}

async function measureStart(url) {
  const [times, sizes] = [[], []];
  for (let start = 0; start < STARTS; start++) {
    const since = performance.now();
    const sidecar = await startSidecar({ url });
    times.push(performance.now() - since);
    await sidecar.rows('select 1');
    await delay(1500);
    sizes.push(memoryMb(sidecar.process.pid));
    await sidecar.stop();
  }
  return { startMs: median(times), idleMb: median(sizes) };
}

const started = [];
const keep = async (starting) => started[started.push(await starting) - 1];
try {
  const postgres = await keep(startPostgres());
  await postgres.primary.query(CREATE_ORDERS);
  const url = postgres.url({ user: 'app' });
  const [{ server_version }] = await postgres.primary.query('show server_version');
  console.log(`${machine()}, PostgreSQL ${server_version}; ${options.rounds} rounds of ${options.seconds} s`);
  const atRest = await measureStart(url);
  const contenders = {
    rest: overRest('Outrigger', await keep(startSidecar({ url }))),
    peer: overRest('Fastify + pg, no scrub', await keep(startPeer('fastify', url))),
    safe: overRest('Nest + pg + DISCARD ALL', await keep(startPeer('nest', url))),
    grpc: overGrpc('Outrigger', await keep(startSidecar({ url })), 'outrigger'),
    grpcPeer: overGrpc('grpc-js + pg, no scrub', await keep(startPeer('grpc', url)), 'peer'),
    direct: overSql('pgbench, direct', { url }, { mode: 'prepared', maxClients: POOL_SIZE }),
    bouncer: overSql('pgbench, PgBouncer', await keep(startPgBouncer(postgres.primary)), {
      mode: 'extended',
    }),
  };
  const results = {};
  for (const [key, work] of Object.entries(WORK)) {
    if (!options.only || options.only.includes(key))
      report(work, (results[key] = await compare(work, contenders)));
  }
  reportTargets(results, atRest);
  if (options.chart) {
    const services = (key) => results[key].filter(({ name }) => !name.startsWith('pgbench'));
    const groups = ['row', 'rows', 'grpcRow', 'grpcRows'].map((key) => ({
      title: `${WORK[key].title}: requests a second`,
      results: services(key),
    }));
    writeFileSync(options.chart, chart(groups));
  }
} finally {
  for (const { stop } of started.reverse()) await stop();
}
