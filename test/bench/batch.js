// 10,000 inserts by paramSets, beside pg awaiting each inside one transaction.
import assert from 'node:assert/strict';
import pg from 'pg';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { machine, median, printTable, verdict, whole } from './support/measure.js';

const ROUNDS = 7;
const INSERT = 'insert into items values ($1, $2, $3)';
const paramSets = Array.from({ length: 10_000 }, (_, id) => [id, `item ${id}`, (id / 4).toFixed(2)]);

const postgres = await startPostgres();
const client = new pg.Client(postgres.url({ user: 'app' }));
let sidecar;
try {
  await client.connect();
  await client.query('create table items (id int primary key, name text, price numeric(10, 2))');
  sidecar = await startSidecar({ url: postgres.url({ user: 'app' }) });
  const ways = {
    'Outrigger, paramSets': () => sidecar.post('/v1/batch', { statements: [{ sql: INSERT, paramSets }] }),
    async 'pg, awaiting each'() {
      await client.query('begin');
      for (const values of paramSets) await client.query(INSERT, values);
      await client.query('commit');
    },
  };
  const times = Object.keys(ways).map(() => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, insertAll] of Object.values(ways).entries()) {
      await client.query('truncate items');
      const since = performance.now();
      await insertAll();
      times[index].push(performance.now() - since);
      assert.deepEqual(
        (await client.query({ text: 'select * from items order by id', rowMode: 'array' })).rows,
        paramSets,
      );
    }
  }
  const medians = times.map(median);
  const ratio = medians[1] / medians[0];
  console.log(machine());
  printTable([
    ['10,000 inserts', `ms, median of ${ROUNDS}`],
    ...Object.keys(ways).map((name, index) => [name, whole(medians[index])]),
  ]);
  console.log(`${ratio.toFixed(1)} times as fast; target 5: ${verdict(ratio >= 5)}`);
} finally {
  await client.end();
  await sidecar?.stop();
  await postgres.stop();
}
