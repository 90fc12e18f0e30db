// The accounting, with a small budget: it is never passed, and is back at zero whatever became of a request.
import { once } from 'node:events';
import { request } from 'node:http';
import pg from 'pg';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { freePort, until } from '../support/conditions.js';
import { connectGrpc, failureOf } from '../support/grpc.js';
import { metric, sample } from '../support/observe.js';
import { startPostgres } from '../support/postgres.js';
import { startRelay } from '../support/relay.js';
import { startSidecar } from '../support/sidecar.js';
import { startGrpc, startRest } from './raw-calls.js';

const MIB = 2 ** 20;
const BUDGET = 32 * MIB;
const LOCK = 15;
const rowsOf = (mebibytes) => `select repeat('x', 1019) from generate_series(1, ${mebibytes * 1024})`;

let postgres, relay, locker, sidecar, grpc, port;
beforeAll(async () => {
  postgres = await startPostgres({ standbys: 1 });
  relay = await startRelay(postgres.primary);
  await postgres.primary.query('create table notes (id int, body text)');
  locker = new pg.Client(postgres.url({ servers: [postgres.primary] })).on('error', () => undefined);
  await locker.connect();
  const source = (servers, more) => JSON.stringify({ url: postgres.url({ servers }), ...more });
  const limits = `limits: { memoryBytes: ${BUDGET}, memoryWaitMs: 30s }`;
  const datasources = `datasources: { default: ${source(postgres.servers, { idempotency: { enabled: true } })}, flaky: ${source([relay])} }`;
  port = await freePort();
  const env = { OUTRIGGER_POSTGRES_LISTEN: `127.0.0.1:${port}` };
  sidecar = await startSidecar({ yaml: `${limits}\n${datasources}`, env });
  grpc = connectGrpc(sidecar.grpcAddress);
  await until(() => sidecar.rows('select 1', undefined, { access: 'write' }));
});
afterAll(async () => {
  grpc?.close();
  await Promise.all([sidecar?.stop(), locker?.end(), relay?.stop()]);
  await postgres?.stop();
});

const gauge = (name) => metric(sidecar, `outrigger_memory_${name}`);

afterEach(async () => {
  await until(async () => (await gauge('used_bytes')) === 0);
  const metrics = await sidecar.metrics();
  expect(sample(metrics, 'outrigger_memory_peak_bytes')).toBeLessThanOrEqual(BUDGET);
  expect(sample(metrics, 'outrigger_memory_waiting_requests')).toBe(0);
  expect(sidecar.logs()).not.toContain('failed unexpectedly');
});

const neon = { 'neon-connection-string': 'postgres://x@x/default' };
const TRANSPORTS = {
  REST: ({ text, ...fields }) =>
    startRest(sidecar, '/v1/query', JSON.stringify({ ...fields, params: text && [text] })),
  gRPC: ({ text, ...fields }) =>
    startGrpc(sidecar, 'Query', { ...fields, params: text ? [{ stringValue: text }] : [] }),
  Neon: ({ sql, text }) =>
    startRest(sidecar, '/sql', JSON.stringify({ query: sql, params: text && [text] }), neon),
};

/** Runs `work` while two requests that wait for a lock hold all the memory that requests may have. */
async function whileSpent(start, work) {
  await locker.query(`select pg_advisory_lock(${LOCK})`);
  const sql = `select pg_advisory_xact_lock_shared(${LOCK}), length($1)`;
  const holders = [];
  try {
    // One that is still being parsed would wait for memory itself, and be refused to make room for a result.
    for (const count of [1, 2]) {
      holders.push(start({ sql, text: 'x'.repeat(2.4 * MIB) }).then((call) => call.read()));
      await until(
        async () => (await locker.query('select from pg_locks where not granted')).rowCount === count,
      );
    }
    expect(await gauge('used_bytes')).toBeGreaterThan(19 * MIB);
    await work();
  } finally {
    await locker.query(`select pg_advisory_unlock(${LOCK})`);
  }
  expect((await Promise.all(holders)).map(({ outcome }) => outcome)).toEqual(['ok', 'ok']);
}

describe.each(Object.entries(TRANSPORTS))('%s', (name, start) => {
  const run = async (fields) => (await start(fields)).read();

  test('a large body waits unread while small requests and health checks go on, and then runs', async () => {
    let waiting;
    await whileSpent(start, async () => {
      waiting = run({ sql: 'select length($1)', text: 'y'.repeat(2 * MIB) });
      await until(async () => (await gauge('waiting_requests')) === 1);
      expect(await run({ sql: 'select 1' })).toMatchObject({ outcome: 'ok' });
      expect((await sidecar.ops('/readyz')).status).toBe(200);
      expect(await gauge('used_bytes')).toBeLessThan(20 * MIB);
    });
    expect(await waiting).toMatchObject({ outcome: 'ok' });
  });

  test('results that together are twice the budget all arrive', async () => {
    const answers = await Promise.all(Array.from({ length: 8 }, () => run({ sql: rowsOf(8) })));
    for (const { outcome, bytes } of answers) expect([outcome, bytes > 8 * MIB]).toEqual(['ok', true]);
  });

  test('what could never fit gets a 413', async () => {
    expect(await run({ sql: rowsOf(30) })).toMatchObject({ outcome: 'result_too_large' });
    expect(await run({ sql: 'select length($1)', text: 'x'.repeat(8 * MIB) })).toMatchObject({
      outcome: 'request_too_large',
    });
  });

  test('an error, and a caller that leaves in the middle of an answer, give their memory back', async () => {
    expect(
      (await run({ sql: `${rowsOf(4)} union all select (1 / (random() * 0)::int)::text` })).outcome,
    ).toMatch(/^(sql_error|22012)$/);
    const call = await start({ sql: rowsOf(20) });
    expect(await gauge('used_bytes')).toBeGreaterThan(19 * MIB);
    call.hangUp();
  });

  test.skipIf(name === 'Neon')(
    'a reader that stops is in flight until its deadline, and is then cut off',
    async () => {
      const call = await until(async () => {
        const started = await start({ sql: rowsOf(20), timeoutMs: 2500 });
        return (await gauge('used_bytes')) > 19 * MIB && started;
      });
      expect(await metric(sidecar, 'outrigger_requests_in_flight')).toBe(1);
      await until(async () => (await gauge('used_bytes')) === 0);
      expect(await call.read()).toMatchObject({ outcome: 'cut' });
    },
  );
});

test('a wait that lasts to the deadline ends in a retryable 429', async () => {
  await whileSpent(TRANSPORTS.REST, async () => {
    const { status, body, headers } = await sidecar.query(rowsOf(12), undefined, {
      timeoutMs: 3000,
      access: 'read',
    });
    expect([status, headers['retry-after']]).toEqual([429, '1']);
    expect(body).toMatchObject({
      code: 'pool_exhausted',
      retryable: true,
      detail: expect.stringContaining('limits.memoryBytes'),
    });
  });
});

test('a write whose rows find no memory is reported as what became of it', async () => {
  const insert = (id, mebibytes, more) =>
    sidecar.query(
      `insert into notes select ${id}, '' from generate_series(1, ${mebibytes * 16}) returning repeat('x', 65536)`,
      undefined,
      more,
    );
  const stored = async (id) => (await locker.query(`select 1 from notes where id = ${id}`)).rowCount > 0;
  expect((await insert(1, 30)).body).toMatchObject({
    code: 'result_too_large',
    committed: true,
    retryable: false,
  });
  expect(await stored(1)).toBe(true);
  await whileSpent(TRANSPORTS.REST, async () => {
    // The rest of the first fits the sockets' buffers, so it commits while the sidecar reads nothing.
    for (const [id, mebibytes] of [
      [2, 10],
      [3, 27],
    ]) {
      const { body } = await insert(id, mebibytes, { timeoutMs: 1500 });
      expect(body).toMatchObject(
        (await stored(id)) ? { committed: true, retryable: false } : { retryable: true },
      );
    }
  });
});

test('a sender that leaves in the middle of a body, with or without a length, gives its memory back', async () => {
  for (const length of [{ 'content-length': 3 * MIB }, {}]) {
    const outgoing = request(`${sidecar.httpUrl}/v1/query`, {
      method: 'POST',
      headers: { 'content-type': 'application/json', ...length },
    });
    outgoing.on('error', () => undefined).write(`{"sql":"${' '.repeat(MIB)}`);
    await until(async () => (await gauge('used_bytes')) > 4 * MIB);
    outgoing.destroy();
    await until(async () => (await gauge('used_bytes')) === 0);
  }
});

test('a body of unknown length is read as memory is found for it', async () => {
  const outgoing = request(`${sidecar.httpUrl}/v1/query`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
  });
  outgoing.write('{"sql":"select length(?)","params":["');
  for (let piece = 0; piece < 100; piece++) outgoing.write('é😀'.repeat(2000));
  const [response] = await once(outgoing.end('"]}'), 'response');
  expect(JSON.parse(Buffer.concat(await response.toArray())).rows).toEqual([[400_000]]);
});

test('a compressed gRPC message counts at its full size', async () => {
  const zipping = connectGrpc(sidecar.grpcAddress, { options: { 'grpc.default_compression_algorithm': 2 } });
  const lengthOf = (bytes) =>
    zipping.call('Query', { sql: 'select length(?)', params: [{ stringValue: 'x'.repeat(bytes) }] });
  try {
    for (const bytes of [10, MIB])
      expect((await lengthOf(bytes)).rows[0].values[0].intValue).toBe(String(bytes));
    expect((await failureOf(lengthOf(15 * MIB))).problem.code).toMatch(/too_large/i);
  } finally {
    zipping.close();
  }
});

test('a stream takes a cell larger than the budget by REST, and refuses it by gRPC, where a row is one message', async () => {
  const sql = `select repeat(repeat('x', 1024), ${40 * 1024})`;
  const streamed = await startRest(sidecar, '/v1/query', JSON.stringify({ sql }), {
    accept: 'application/x-ndjson',
  });
  expect((await streamed.read()).bytes).toBeGreaterThan(40 * MIB);
  expect(
    await (await startGrpc(sidecar, 'StreamQuery', { sql, access: 'ACCESS_READ' })).read(),
  ).toMatchObject({ outcome: 'result_too_large' });
});

test('a keyed answer of a third of the budget is stored, and counts when it is replayed', async () => {
  const ask = (timeoutMs) =>
    sidecar.post('/v1/query', { sql: rowsOf(11), timeoutMs }, { 'idempotency-key': 'third' });
  expect((await ask()).body.rowCount).toBe(11 * 1024);
  await whileSpent(TRANSPORTS.REST, async () => {
    expect((await ask(3000)).body.code).toBe('outcome_unknown');
  });
  expect((await ask()).body).toMatchObject({ replayed: true, rowCount: 11 * 1024 });
});

test('a slow cancel of a result that is too large leaves no doubt', async () => {
  // The first row is past the budget, and the function then outlasts cancelGraceMs.
  await locker.query(`create function stubborn() returns text language plpgsql as $$ begin
    begin perform pg_sleep(20); exception when query_canceled then null; end;
    for step in 1..10 loop
      begin perform pg_sleep(0.2); exception when query_canceled then null; end;
    end loop;
    raise query_canceled; end $$`);
  const sql = `select repeat('x', ${30 * MIB}) union all select repeat('x', 20000) union all select stubborn()`;
  expect((await sidecar.query(sql, undefined, { access: 'write' })).body).toMatchObject({
    code: 'result_too_large',
    committed: false,
  });
});

test('a batch of 50,000 different statements fits', async () => {
  const statements = Array.from({ length: 50_000 }, (_, index) => ({ sql: `select ${index}` }));
  const { body } = await sidecar.post('/v1/batch', { statements, access: 'write', timeoutMs: 50_000 });
  expect(body.results.filter(({ rows }, index) => rows[0][0] === index)).toHaveLength(50_000);
});

test('column lists count as results', async () => {
  const sql = `select ${Array.from({ length: 300 }, (_, index) => `1 as ${'c'.repeat(60)}${index}`)} where false`;
  await locker.query(`create view wide as ${sql}`);
  const batch = (count) =>
    sidecar.post('/v1/batch', { access: 'write', statements: Array(count).fill({ sql: 'table wide' }) });
  expect((await batch(150)).body.results.map(({ columns }) => columns.length)).toEqual(Array(150).fill(300));
  expect((await batch(1300)).body).toMatchObject({ code: 'result_too_large' });
});

test('clients of the PostgreSQL port keep statements within their share, and past it stay on their connections', async () => {
  const clients = [1, 2, 3].map(
    () => new pg.Client({ host: '127.0.0.1', port, user: 'app', database: 'default' }),
  );
  const statement = { name: 'long', text: `select length('${'x'.repeat(3 * MIB)}') as length` };
  try {
    for (const client of clients) await client.connect();
    for (const client of [...clients, ...clients])
      expect((await client.query(statement)).rows).toEqual([{ length: 3 * MIB }]);
    expect(Math.round((await gauge('used_bytes')) / MIB)).toBe(6);
  } finally {
    await Promise.all(clients.map((client) => client.end()));
  }
});

const HALTING = `${rowsOf(15)} union all select pg_advisory_xact_lock_shared(${LOCK})::text`;

test('a read that loses its connection gives its rows back before it runs again', async () => {
  await locker.query(`select pg_advisory_lock(${LOCK})`);
  const answer = sidecar.query(HALTING, undefined, { datasource: 'flaky', access: 'read' });
  await until(async () => (await gauge('used_bytes')) > 14 * MIB);
  relay.reset();
  await relay.recover();
  await locker.query(`select pg_advisory_unlock(${LOCK})`);
  expect((await answer).body.rowCount).toBe(15 * 1024 + 1);
});

test('bodies that are held through a failover are written once each', async () => {
  await postgres.primary.kill();
  await until(
    async () => (await metric(sidecar, 'outrigger_primary_available', { datasource: 'default' })) === 0,
  );
  const writes = Array.from({ length: 8 }, () =>
    sidecar.query('insert into notes values (9, ?)', ['x'.repeat(2 * MIB)]),
  );
  await until(async () => (await gauge('waiting_requests')) > 0);
  await postgres.standby.promote();
  const written = (await Promise.all(writes)).filter(({ status }) => status === 200).length;
  expect(written).toBeGreaterThan(5);
  expect(await postgres.standby.query('select count(*)::int from notes where id = 9')).toEqual([
    { count: written },
  ]);
});
