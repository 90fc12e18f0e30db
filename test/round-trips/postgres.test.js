import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { until } from '../support/conditions.js';
import { startPostgres } from '../support/postgres.js';
import { lacksReleased, startReleased } from '../support/released.js';
import { startCounted } from './rig.js';

let postgres, rig, sidecar;
const direct = (sql) => postgres.primary.query(sql);
const keyed = (key = randomUUID()) => ({ 'idempotency-key': key });

const INSERT = {
  sql: 'insert into notes (tag, body, bytes, made) values (?, ?, ?, ?) returning id',
  params: ['a', { b: [1] }, 'AQI=', '2024-01-02T03:04:05Z'],
};
const UPDATE = { sql: 'update notes set tag = ? where id = ?', params: ['b', 1] };

beforeAll(async () => {
  postgres = await startPostgres();
  await direct(
    'create table notes (id serial primary key, tag text, body jsonb, bytes bytea, made timestamptz)',
  );
  rig = await startCounted(postgres.primary, (relay) => postgres.url({ servers: [relay] }));
  ({ sidecar } = rig);
  await sidecar.rows('select 1');
});

afterAll(async () => {
  await rig?.stop();
  await postgres?.stop();
});

describe('round trips, with the scrub', () => {
  const statements = [INSERT, UPDATE];
  const read = { sql: 'select id from notes where tag = ?', params: ['b'] };
  test.each([
    ['a write', 1, 'query', UPDATE],
    ['a write with returnPosition', 1, 'query', { ...UPDATE, returnPosition: true }],
    ['a read-only read with returnPosition', 1, 'query', { ...read, access: 'read', returnPosition: true }],
    ['an atomic batch', 2, 'batch', { statements }],
    ['an atomic batch with returnPosition', 2, 'batch', { statements, returnPosition: true }],
    ['a serializable batch', 2, 'batch', { statements, isolation: 'serializable' }],
    ['a read-only batch', 2, 'batch', { statements: [read, read], access: 'read' }],
    [
      'a non-atomic batch',
      4,
      'batch',
      {
        atomic: false,
        statements: [
          {
            sql: UPDATE.sql,
            paramSets: [
              ['a', 1],
              ['b', 1],
            ],
          },
        ],
      },
    ],
    ['a keyed write', 2, 'query', INSERT, keyed],
    ['a keyed write with returnPosition', 2, 'query', { ...INSERT, returnPosition: true }, keyed],
    ['a keyed batch', 2, 'batch', { statements }, keyed],
  ])('%s takes %i', async (_, trips, route, body, headers) => {
    const marker = body.returnPosition ? 'pg_walfile_name(pg_current_wal_insert_lsn())' : 'notes';
    expect(await rig.warm(marker, () => sidecar.post(`/v1/${route}`, body, headers?.()))).toBe(trips);
  });

  test("a session's BEGIN leaves with its first statement, and its position with its COMMIT", async () => {
    await sidecar.post('/v1/query', UPDATE);
    const path = `/v1/sessions/${(await sidecar.post('/v1/sessions', {})).body.session}`;
    const count = (marker, step, body) =>
      rig.count(marker, () => sidecar.post(`${path}/${step}`, body), { holds: true });
    expect(await count('BEGIN', 'query', UPDATE)).toBe(1);
    // The other is for the ticket by which a lost commit is asked about.
    expect(await count('COMMIT', 'commit', { returnPosition: true })).toBe(2);
    await sidecar.delete(path);
  });
});

test.each([
  ['query', {}],
  ['query', keyed()],
  ['batch', {}],
])('the position that leaves with a %s is past its commit record', async (route, headers) => {
  const write = {
    sql: 'insert into notes (tag) values (?) returning pg_current_wal_insert_lsn()',
    params: ['p'],
  };
  const request = { ...(route === 'query' ? write : { statements: [write] }), returnPosition: true };
  const { body } = await sidecar.post(`/v1/${route}`, request, headers);
  const [[during]] = (body.results?.[0] ?? body).rows;
  const [{ later }] = await direct(`select '${body.position.split(':')[1]}'::pg_lsn > '${during}' as later`);
  expect(later).toBe(true);
});

test('a warm keyed write is parsed once', async () => {
  const write = { sql: 'insert into notes (tag) values (?) returning 1 as parsed_once', params: ['o'] };
  const { inspect } = rig.relay;
  let sent;
  rig.relay.inspect = (link, chunk) => {
    sent += chunk.toString('latin1');
    inspect(link, chunk);
  };
  await until(async () => {
    sent = '';
    await rig.count('parsed_once', () => sidecar.post('/v1/query', write, keyed()));
    return sent.split('1 as parsed_once').length === 2;
  }).finally(() => (rig.relay.inspect = inspect));
  expect(sent).not.toContain('outrigger_g');
});

test('a write stands when the question for its position fails', async () => {
  await direct(`create schema shadow; create function shadow.pg_is_in_recovery() returns bool language sql
    as 'select 1 / (random() > 2)::int = 1'`);
  const sql = "insert into notes (tag) values (set_config('search_path', 'shadow,pg_catalog', false))";
  expect((await sidecar.query(sql, [], { returnPosition: true })).body.position).toBe('latest');
  expect(await sidecar.rows("select count(*)::int from notes where tag ~ 'shadow'")).toEqual([[1]]);
});

describe('when a column has changed type since a text last ran', () => {
  const ways = {
    'a keyed write': (write) => sidecar.post('/v1/query', write, keyed()),
    'a keyed batch': (write) => sidecar.post('/v1/batch', { statements: [write] }, keyed()),
    'a batch': (write) => sidecar.post('/v1/batch', { statements: [UPDATE, write] }),
    async 'a session'(write) {
      const path = `/v1/sessions/${(await sidecar.post('/v1/sessions', {})).body.session}`;
      const answer = await sidecar.post(`${path}/query`, write);
      await sidecar.post(`${path}/commit`, {});
      await sidecar.delete(path);
      return answer;
    },
  };
  test.each(Object.keys(ways))('%s runs once, with the value read for the new type', async (way) => {
    await direct('drop table if exists shifting; create table shifting (id serial, value text)');
    const write = { sql: 'insert into shifting (value) values (?)', params: ['AQI='] };
    const stored = { text: 'AQI=', bytea: '\\x0102', jsonb: '"AQI="' };
    for (const [index, type] of ['text', 'bytea', 'text', 'jsonb', 'text'].entries()) {
      await direct(`delete from shifting; alter table shifting alter value type ${type} using null`);
      expect((await ways[way](write)).status).toBe(200);
      expect(await direct('select id, value::text from shifting')).toEqual([
        { id: index + 1, value: stored[type] },
      ]);
    }
    expect(await sidecar.rows("select name from pg_prepared_statements where name ~ '_g'")).toEqual([]);
  });
});

test('a key that is in the ledger runs nothing, not even to be rolled back', async () => {
  await direct('create sequence runs');
  const [request, headers] = [{ sql: "select nextval('runs')" }, keyed()];
  await sidecar.post('/v1/query', request, headers);
  expect((await sidecar.post('/v1/query', request, headers)).body).toMatchObject({ replayed: true });
  const other = await sidecar.post('/v1/batch', { statements: [request] }, headers);
  expect(other.body.code).toBe('idempotency_conflict');
  expect(await direct('select last_value::int from runs')).toEqual([{ last_value: 1 }]);
});

test('a repeated key whose deadline passes during its claim gets a timeout, not a duplicate key', async () => {
  const headers = keyed();
  await sidecar.post('/v1/query', UPDATE, headers);
  await until(async () => (await sidecar.status()).servers[0].pool.idle === 1);
  rig.relay.delay(150);
  const { body } = await sidecar.post('/v1/query', { ...UPDATE, timeoutMs: 200 }, headers);
  rig.relay.delay(0);
  expect([body.code, body.retryable]).toEqual(['timeout', true]);
});

test('an atomic batch goes to another connection if its own was dropped while idle', async () => {
  const insert = { sql: "insert into notes (tag) values ('idle')" };
  expect((await rig.batchAfterSilentDrop([insert, insert])).status).toBe(200);
  expect(await sidecar.rows("select tag from notes where tag = 'idle'")).toEqual([['idle'], ['idle']]);
});

test('a key is claimed by a batch that sends nothing', async () => {
  const [empty, headers] = [{ statements: [{ sql: UPDATE.sql, paramSets: [] }] }, keyed()];
  expect((await sidecar.post('/v1/batch', empty, headers)).status).toBe(200);
  expect((await sidecar.post('/v1/batch', empty, headers)).body.replayed).toBe(true);
});

test('a write whose answer cannot be stored is not committed', async () => {
  await direct('alter table outrigger_idempotency add constraint full_up check (answer is null) not valid');
  const write = { sql: "insert into notes (tag) values ('unstored')" };
  const { status } = await sidecar.post('/v1/query', write, keyed());
  await direct('alter table outrigger_idempotency drop constraint full_up');
  expect(status).not.toBe(200);
  expect(await sidecar.rows("select id from notes where tag = 'unstored'")).toEqual([]);
});

describe.skipIf(lacksReleased())('beside the released sidecar', () => {
  let released;
  beforeAll(async () => {
    released = await startReleased({ url: postgres.url(), env: { OUTRIGGER_IDEMPOTENCY: 'true' } });
  }, 240_000);
  afterAll(() => released?.stop());

  test.each([
    ['released', 'commits'],
    ['released', 'fails'],
    ['new', 'commits'],
    ['new', 'fails'],
  ])('a key that the %s one holds makes the other wait until it %s', async (holder, outcome) => {
    await direct(`drop table if exists gate, raced; create table gate (open bool); create table raced (id serial);
      create or replace function pass() returns int language plpgsql as $$
        declare mine int := nextval('raced_id_seq'); begin
        while not exists (select from gate) loop perform pg_sleep(0.005); end loop;
        if mine = 1 and not (select open from gate) then raise 'closed'; end if; return mine; end $$`);
    const [request, headers] = [{ sql: 'insert into raced values (pass()) returning id' }, keyed()];
    const waits = (event) =>
      until(async () => (await direct(`select from pg_stat_activity where wait_event = '${event}'`)).length);
    const order = holder === 'new' ? [sidecar, released] : [released, sidecar];
    const first = order[0].post('/v1/query', request, headers);
    await waits('PgSleep');
    const second = order[1].post('/v1/query', request, headers);
    await waits('transactionid');
    await direct(`insert into gate values (${outcome === 'commits'})`);
    const id = outcome === 'commits' ? 1 : 2;
    expect((await first).status === 200).toBe(outcome === 'commits');
    expect((await second).body.rows).toEqual([[id]]);
    expect((await order[0].post('/v1/query', request, headers)).body).toMatchObject({
      rows: [[id]],
      replayed: true,
    });
    expect(await direct('select id, last_value::int from raced, raced_id_seq')).toEqual([
      { id, last_value: id },
    ]);
  });

  test('each of many keys that both get at once runs once', async () => {
    await direct('create table once (id serial, key int)');
    for (let key = 0; key < 30; key++) {
      const statements = [{ sql: 'insert into once (key) values (?) returning id', params: [`${key}`] }];
      const headers = keyed();
      const answers = await Promise.all(
        [sidecar, released].map((one) => one.post('/v1/batch', { statements }, headers)),
      );
      expect(answers.map(({ body }) => body.results[0].rows)).toEqual([[[key + 1]], [[key + 1]]]);
    }
  });
});
