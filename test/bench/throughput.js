// Outrigger at default settings beside hand-written services. docs/performance.md has the method.
import { writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { freePort } from '../support/conditions.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { chart } from './support/chart.js';
import { overGrpc, overRest, overSql, startPeer } from './support/contenders.js';
import { initPgbench } from './support/load.js';
import {
  cpuMicroseconds,
  familyCpuMicroseconds,
  machine,
  median,
  memoryMb,
  parentOf,
  printTable,
  verdict,
  watchSteal,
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
    who: { type: 'string', multiple: true },
    'node-arg': { type: 'string', multiple: true },
    chart: { type: 'string' },
  },
});

const WORK = {
  row: {
    title: 'REST, one row by key, 32 clients',
    rows: 1,
    clients: 32,
    who: ['rest', 'peer', 'postgresJs', 'safe', 'direct'],
  },
  varied: {
    title: 'REST, one row, 100 different statements',
    rows: 1,
    clients: 32,
    statements: 100,
    who: ['rest', 'peer', 'postgresJs'],
  },
  single: { title: 'REST, one row, one client', rows: 1, clients: 1, who: ['rest', 'peer'] },
  crowd: {
    title: 'REST, one row, 1,000 clients',
    rows: 1,
    clients: 1000,
    // The second sidecar is new, and must not still be compiling when the first no longer is.
    warmUpSeconds: 6,
    who: ['rest', 'peer', 'uncrowded'],
  },
  rows: { title: 'REST, 1,000 rows, 8 clients', rows: 1000, clients: 8, who: ['rest', 'peer', 'postgresJs'] },
  plainRows: {
    title: 'REST, 1,000 rows with no timestamp',
    rows: 1000,
    clients: 8,
    timestamp: false,
    who: ['rest', 'peer', 'postgresJs'],
  },
  bulk: { title: 'REST, 10,000 rows, 8 clients', rows: 10_000, clients: 8, who: ['rest', 'peer'] },
  keyed: { title: 'REST, keyed write, 32 clients', keyed: true, clients: 32, who: ['ledger', 'keyedPeer'] },
  farRow: {
    title: '1 ms away: one row, 32 clients',
    rows: 1,
    clients: 32,
    who: ['farRest', 'farPeer', 'farPostgresJs'],
  },
  farKeyed: {
    title: '1 ms away: keyed write, 32 clients',
    keyed: true,
    clients: 32,
    who: ['farLedger', 'farKeyedPeer'],
  },
  grpcRow: { title: 'gRPC, one row by key, 32 streams', rows: 1, clients: 32, who: ['grpc', 'grpcPeer'] },
  grpcRows: { title: 'gRPC, 1,000 rows, 8 streams', rows: 1000, clients: 8, who: ['grpc', 'grpcPeer'] },
  port: { title: 'PostgreSQL port, pgbench -S, 8 clients', clients: 8, who: ['port', 'bouncer'] },
  portShared: {
    title: 'PostgreSQL port, 32 clients on 10 backends',
    clients: 32,
    who: ['port', 'resettingBouncer', 'bouncer'],
  },
};
// It takes turns with the crowd, since the machine's speed drifts between one kind of work and the next.
const UNCROWDED = 'Outrigger, 32 clients';
const WARM_UP_SECONDS = 2;
const STARTS = 5;
// "Flat" allows a quarter more, since each run is a few seconds on shared cores.
const FLAT = 1.25;

async function measure({ pid, run }, work, databasePid) {
  const [cpuBefore, databaseBefore] = [pid && cpuMicroseconds(pid), familyCpuMicroseconds(databasePid)];
  const load = () => run(work, options.seconds);
  const result = await (pid ? withPeakMemory(pid, load) : load());
  return {
    ...result,
    cpuUs: pid && (cpuMicroseconds(pid) - cpuBefore) / result.requests,
    databaseUs: (familyCpuMicroseconds(databasePid) - databaseBefore) / result.requests,
  };
}

/** The contenders take turns, so that a slow spell of the machine falls on all of them. */
async function compare(work, contenders, databasePid) {
  const runs = contenders.map(() => []);
  for (const { run } of contenders) await run(work, work.warmUpSeconds ?? WARM_UP_SECONDS);
  for (let round = 0; round < Number(options.rounds); round++) {
    for (const [index, contender] of contenders.entries())
      runs[index].push(await measure(contender, work, databasePid));
  }
  return contenders.map(({ name }, index) => {
    const all = (field) => runs[index].map((run) => run[field]);
    const fields = ['perSecond', 'p50Ms', 'p99Ms', 'cpuUs', 'databaseUs'];
    return {
      name,
      ...Object.fromEntries(fields.map((field) => [field, median(all(field))])),
      peakMb: Math.max(...all('peakMb')),
      errors: all('errors').reduce((sum, count) => sum + count),
    };
  });
}

function report({ title }, results) {
  const show = (value, digits) => (value >= 0 ? value.toFixed(digits) : '');
  const rows = results.map(({ name, perSecond, p50Ms, p99Ms, cpuUs, databaseUs, peakMb, errors }) => [
    name,
    whole(perSecond),
    (results[0].perSecond / perSecond).toFixed(2),
    ...[show(p50Ms, 2), show(p99Ms, 2), show(cpuUs, 0), show(databaseUs, 0), show(peakMb, 0), errors],
  ]);
  printTable([
    [
      title,
      'Requests/s',
      'Outrigger ÷ this',
      'p50 ms',
      'p99 ms',
      'Service µs',
      'Database µs',
      'Peak MB',
      'Errors',
    ],
    ...rows,
  ]);
}

function reportTargets(all, { startMs, idleMb }) {
  const { row, varied, single, crowd, rows, plainRows, bulk, grpcRow, grpcRows, port, portShared } = all;
  const ratio = (results, other = 1) => results?.[other] && results[0].perSecond / results[other].perSecond;
  const uncrowded = crowd?.find(({ name }) => name === UNCROWDED);
  const ours = Object.values(all).map(([first]) => first);
  const targets = [
    ['One row: times the peer', ratio(row), '≥', 1.2],
    ['One row, 100 statements: times the peer', ratio(varied), '≥', 1.2],
    ['One row: times the safe equivalent', ratio(row, 3), '≥', 2],
    ['1,000 rows: times the peer', ratio(rows), '≥', 1.5],
    ['1,000 rows with no timestamp: times the peer', ratio(plainRows), '≥', 1.5],
    ['gRPC, one row: times its peer', ratio(grpcRow), '≥', 1],
    ['gRPC, 1,000 rows: times its peer', ratio(grpcRows), '≥', 1.5],
    ['The port, 8 clients: times PgBouncer', ratio(port), '≥', 0.75],
    ['The port, 32 clients: times PgBouncer with a reset', ratio(portShared), '≥', 1],
    ['One client: p50 above the peer, ms', single?.[1] && single[0].p50Ms - single[1].p50Ms, '≤', 0.1],
    ['CPU per request: 1,000 clients ÷ 32', uncrowded && crowd[0].cpuUs / uncrowded.cpuUs, '≤', 1.5],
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

function once(start) {
  let starting;
  return () => (starting ??= start());
}

/** By the names in WORK. Each contender is started when it is first needed, and then kept. */
function startersFor(postgres, url) {
  const near = async () => url;
  const far = once(async () => {
    const { port } = await keep(startPeer('delay', url));
    return postgres.url({ user: 'app', servers: [{ host: '127.0.0.1', port }] });
  });
  const sidecar = async (at, env) =>
    keep(startSidecar({ url: await at(), env, nodeArgs: options['node-arg'] }));
  const ours = (at, env) => async () => overRest('Outrigger', await sidecar(at, env));
  const peer = (at, name, file) => async () => overRest(name, await keep(startPeer(file, await at())));
  const pgbenchTables = once(() => initPgbench(url));
  const pooler = (name, start) => async () => {
    await pgbenchTables();
    return overSql(name, await start(), { mode: 'extended' });
  };
  const starters = {
    rest: ours(near),
    uncrowded: async () => {
      const contender = overRest(UNCROWDED, await sidecar(near));
      return { ...contender, run: (_work, seconds) => contender.run(WORK.row, seconds) };
    },
    ledger: ours(near, { OUTRIGGER_IDEMPOTENCY: 'true' }),
    peer: peer(near, 'Fastify + pg, no scrub', 'fastify'),
    postgresJs: peer(near, 'Fastify + postgres.js, no scrub', 'postgres-js'),
    safe: peer(near, 'Nest + pg + DISCARD ALL', 'nest'),
    keyedPeer: peer(near, 'Fastify + pg, own ledger', 'keyed'),
    farRest: ours(far),
    farLedger: ours(far, { OUTRIGGER_IDEMPOTENCY: 'true' }),
    farPeer: peer(far, 'Fastify + pg, no scrub', 'fastify'),
    farPostgresJs: peer(far, 'Fastify + postgres.js, no scrub', 'postgres-js'),
    farKeyedPeer: peer(far, 'Fastify + pg, own ledger', 'keyed'),
    grpc: async () => overGrpc('Outrigger', await sidecar(near), 'outrigger'),
    grpcPeer: async () => overGrpc('grpc-js + pg, no scrub', await keep(startPeer('grpc', url)), 'peer'),
    direct: () => overSql('pgbench, direct', { url }, { mode: 'prepared', maxClients: POOL_SIZE }),
    port: pooler('Outrigger', async () => {
      const address = `127.0.0.1:${await freePort()}`;
      const { process: child } = await sidecar(near, { OUTRIGGER_POSTGRES_LISTEN: address });
      return { url: `postgres://app@${address}/default`, pid: child.pid };
    }),
    bouncer: pooler('PgBouncer, no reset', () => keep(startPgBouncer(postgres.primary))),
    resettingBouncer: pooler('PgBouncer + DISCARD ALL', () =>
      keep(startPgBouncer(postgres.primary, { resets: true })),
    ),
  };
  return Object.fromEntries(Object.entries(starters).map(([name, start]) => [name, once(start)]));
}

try {
  const postgres = await keep(startPostgres({ settings: { max_connections: 300 } }));
  await postgres.primary.query(CREATE_ORDERS);
  const url = postgres.url({ user: 'app' });
  const [{ server_version }] = await postgres.primary.query('show server_version');
  console.log(`${machine()}, PostgreSQL ${server_version}; ${options.rounds} rounds of ${options.seconds} s`);
  const [{ pid }] = await postgres.primary.query('select min(pid) as pid from pg_stat_activity');
  const databasePid = parentOf(pid);
  const wanted = (key) => !options.only || options.only.includes(key);
  const atRest = wanted('start') ? await measureStart(url) : {};
  const starters = startersFor(postgres, url);
  const results = {};
  for (const [key, work] of Object.entries(WORK).filter(([name]) => wanted(name))) {
    const contenders = [];
    for (const name of work.who.filter((one) => options.who?.includes(one) ?? true))
      contenders.push(await starters[name]());
    const stolen = watchSteal();
    report(work, (results[key] = await compare(work, contenders, databasePid)));
    console.log(stolen());
  }
  reportTargets(results, atRest);
  if (options.chart) {
    const services = (key) => results[key].filter(({ name }) => !name.startsWith('pgbench'));
    const groups = ['row', 'varied', 'rows', 'plainRows', 'grpcRow'].map((key) => ({
      title: `${WORK[key].title}: requests a second`,
      results: services(key),
    }));
    writeFileSync(options.chart, chart(groups));
  }
} finally {
  for (const { stop } of started.reverse()) await stop();
}
