// The MySQL engine through Outrigger's REST port, beside mysql2 in a hand-written service and with no HTTP at all.
import assert from 'node:assert/strict';
import { parseArgs } from 'node:util';
import mysql from 'mysql2/promise';
import { startMariadb } from '../support/mariadb.js';
import { send, startSidecar } from '../support/sidecar.js';
import { startPeer } from './support/contenders.js';
import { wrk } from './support/load.js';
import { machine, printTable, whole } from './support/measure.js';
import { checkOrders, ORDER_COUNT, POOL_SIZE, selectOrders } from './support/orders.js';

const { values: options } = parseArgs({
  options: { seconds: { type: 'string', default: '3' }, 'warm-up': { type: 'string', default: '1' } },
});

const CREATE_ORDERS = `
  create table orders (id int primary key, customer varchar(30), quantity int, total decimal(10, 2), paid bool, placed_at timestamp);
  insert into orders select seq, concat('customer ', seq), seq % 7, seq / 4, seq % 2 = 0, '2024-01-01' + interval seq second
    from seq_1_to_${ORDER_COUNT}`;
const WORK = [
  { title: 'One row by key', rows: 1, clients: 32 },
  { title: '1,000 rows', rows: 1000, clients: 8 },
];

const requestsFor = ({ rows }) =>
  Array.from({ length: 500 }, (_, index) => ({
    sql: selectOrders(rows).replace('$1', '?'),
    params: [1 + ((index * 7919) % (ORDER_COUNT - rows))],
  }));

function check(rows, { params: [first] }, work) {
  checkOrders(
    rows.map((row) => row.with(4, row[4] === 1)),
    first,
    work.rows,
  );
}

function overHttp({ httpUrl }) {
  const url = `${httpUrl}/v1/query`;
  return async (work, seconds) => {
    const bodies = requestsFor(work);
    const { perSecond, errors } = await wrk({ url, bodies, clients: work.clients, seconds });
    assert.equal(errors, 0);
    check((await send(url, { method: 'POST', body: bodies[1], agent: false })).body.rows, bodies[1], work);
    return perSecond;
  };
}

function inProcess(pool) {
  return async (work, seconds) => {
    const requests = requestsFor(work);
    const run = async ({ sql, params }) => (await pool.execute(sql, params))[0];
    const start = performance.now();
    let count = 0;
    const client = async () => {
      while (performance.now() - start < seconds * 1000) await run(requests[count++ % requests.length]);
    };
    await Promise.all(Array.from({ length: work.clients }, client));
    const perSecond = (count * 1000) / (performance.now() - start);
    check(await run(requests[1]), requests[1], work);
    return perSecond;
  };
}

const cluster = await startMariadb({ settings: { default_time_zone: '+00:00' } });
const uri = cluster.url().replace('mariadb:', 'mysql:');
const pool = mysql.createPool({ uri, connectionLimit: POOL_SIZE, rowsAsArray: true, timezone: 'Z' });
const services = [];
const kept = (service) => (services.push(service), overHttp(service));
try {
  await cluster.primary.query(CREATE_ORDERS);
  const contenders = [
    ['Outrigger, scrubbed', kept(await startSidecar({ url: uri }))],
    [
      'Fastify and mysql2, reset on release',
      kept(await startPeer('fastify-mysql', `${uri}?resetOnRelease=true`)),
    ],
    ['Fastify and mysql2, no reset', kept(await startPeer('fastify-mysql', uri))],
    ['mysql2 alone: no HTTP, JSON or reset', inProcess(pool)],
  ];
  const [{ version }] = await cluster.primary.query('select version() as version');
  console.log(`${machine()}; ${version}; ${POOL_SIZE} connections; ${options.seconds} s a run`);
  for (const work of WORK) {
    const rates = [];
    for (const [, run] of contenders) {
      await run(work, options['warm-up']);
      rates.push(await run(work, options.seconds));
    }
    printTable([
      [`${work.title}, ${work.clients} clients`, 'Queries/s', 'Outrigger ÷ this'],
      ...contenders.map(([name], index) => [name, whole(rates[index]), (rates[0] / rates[index]).toFixed(2)]),
    ]);
  }
} finally {
  await Promise.all([pool.end(), ...services.map((service) => service.stop())]);
  await cluster.stop();
}
