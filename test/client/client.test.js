// The client as it is built, against a real sidecar and a real pair of servers.
import { createClient, ExactNumber, isOutriggerError, sql } from 'outrigger-sidecar/client';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { freePort, until } from '../support/conditions.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { answerWith, loseAnswer, watchedClient } from './rig.js';

const TOKEN = 'client-test-token-0123456789';

let postgres, sidecar, options, db, sent, faults;
beforeAll(async () => {
  postgres = await startPostgres({ standbys: 1, synchronous: true });
  sidecar = await startSidecar({
    url: postgres.url(),
    yaml: `datasources:\n  plain:\n    url: ${postgres.url()}\n  default:\n    idempotency: { enabled: true }\n`,
    env: { OUTRIGGER_TOKEN: TOKEN },
    headers: { authorization: `Bearer ${TOKEN}` },
  });
  options = { url: sidecar.httpUrl, token: async () => TOKEN };
  await postgres.primary.query('create table notes (n int); create table unique_notes (n int primary key)');
});
beforeEach(async () => {
  await sidecar.rows('delete from notes');
  ({ db, sent, faults } = watchedClient(options));
});
afterAll(async () => {
  await sidecar?.stop();
  await postgres?.stop();
});

const notes = async () => (await sidecar.rows('select n from notes order by n')).flat();
const running = async (text) =>
  (
    await postgres.primary.query(`select from pg_stat_activity where state = 'active' and query like $1`, [
      `%${text}%`,
    ])
  ).length;
const failure = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );
async function collect(rows) {
  const all = [];
  for await (const row of rows) all.push(row);
  return all;
}

describe('statements', () => {
  test.each([
    ['int8', -(2n ** 63n)],
    ['int8[]', [[1n, null]]],
    ['numeric', '1.10'],
    ['float8', 123456789012345680000],
    ['float8', 1e23],
    ['float8', -0],
    ['float8[]', [NaN, -Infinity]],
    ['bytea', Buffer.from([0, 255, 16]).subarray(1)],
    ['bytea[]', [Buffer.alloc(0), Buffer.from('a')]],
    ['timestamptz', '2024-03-31T02:30:00.123456Z'],
    ['text', `'); drop table notes; -- ? $1 😀`],
    [
      'jsonb',
      { id: 1533947986218845197n, part: new ExactNumber('0.10000000000000000001'), list: [1.5, '2'] },
    ],
  ])('a %s goes there and back: %o', async (type, value) => {
    expect(await db.sql`select ${value}::${sql.raw(type)} as value`).toEqual([{ value }]);
  });

  test('a Date is a moment, and parsers can give one back', async () => {
    const parsing = createClient({
      ...options,
      parsers: { timestamptz: (text) => new Date(text), int8: String },
    });
    for (const at of [new Date(), new Date('-000043-03-15T00:00:00Z')])
      expect(await parsing.sql`select ${[at]}::timestamptz[] as at, 1::int8 as n`).toEqual([
        { at: [at], n: '1' },
      ]);
  });

  test('takes text with parameters, and leaves ? an operator in a template', async () => {
    expect(await db.query('select :n::int as n', { n: 2 })).toMatchObject({
      rows: [{ n: 2 }],
      server: { role: 'primary' },
    });
    expect(await db.sql`select ${{ a: 1 }}::jsonb ? ${'a'} as has`).toEqual([{ has: true }]);
    await expect(db.sql`select ${undefined}`).rejects.toThrow('A parameter is undefined');
  });

  test('errors are typed', async () => {
    const error = await failure(db.sql`insert into unique_notes values (1), (1)`);
    expect(isOutriggerError(error, 'constraint_violation')).toBe(true);
    expect(isOutriggerError(error, 'timeout')).toBe(false);
    expect(error).toMatchObject({
      status: 409,
      sqlState: '23505',
      constraint: 'unique_notes_pkey',
      retryable: false,
    });
    expect(await failure(createClient({ url: options.url }).sql`select`)).toMatchObject({
      code: 'unauthenticated',
    });
    expect((await failure(createClient({ ...options, datasource: 'x' }).sql`select`)).message).toContain(
      'default',
    );
    expect(await failure(db.query('select pg_sleep(9)', [], { timeoutMs: 50 }))).toMatchObject({
      code: 'timeout',
    });
  });

  test('a batch gives each result, and those before a failure', async () => {
    const insert = { sql: 'insert into notes values (?)', paramSets: [[1], [2]] };
    const { results } = await db.batch([insert, sql`select count(*) from notes`], {
      isolation: 'serializable',
    });
    expect(results).toMatchObject([{ rowCounts: [1, 1] }, { rows: [{ count: 2n }] }]);
    const error = await failure(db.batch([sql`select 1::int8 as n`, sql`select 1 / 0`], { atomic: false }));
    expect(error).toMatchObject({ statementIndex: 1, results: [{ rows: [{ n: 1n }] }] });
  });

  test('calls a routine, also in a transaction', async () => {
    await db.sql`create function note(n int, out twice int) language sql as 'insert into notes values (n) returning 2 * n'`;
    expect((await db.call('note', { n: 2 }, { access: 'write' })).out).toEqual({ twice: 4 });
    expect(sent.at(-1).key).toBeDefined();
    await failure(db.transaction(async (tx) => Promise.reject(await tx.call('note', [3]))));
    expect(await notes()).toEqual([2]);
  });

  test('an abort cancels the statement on the server', async () => {
    const controller = new AbortController();
    const aborted = failure(db.query(sql`select pg_sleep(50) as aborted`, { signal: controller.signal }));
    await until(() => running('as aborted'));
    controller.abort();
    expect(await aborted).toBe(controller.signal.reason);
    await until(async () => !(await running('as aborted')));
  });
});

describe('streams and cursors', () => {
  test('a stream gives every row, and leaving it cancels the statement', async () => {
    const rows = await collect(
      db.stream(sql`select n::int8, repeat('é', 99) as text from generate_series(1, ${3000}::int) n`),
    );
    expect(rows).toEqual(
      Array.from({ length: 3000 }, (_, n) => ({ n: BigInt(n + 1), text: 'é'.repeat(99) })),
    );
    for await (const { endless } of db.stream('select generate_series(1, 1e12) as endless')) {
      expect([endless, await running('as endless')]).toEqual(['1', 1]);
      break;
    }
    await until(async () => !(await running('as endless')));
  });

  test('a stream that fails or is cut cannot pass for a whole one', async () => {
    const late = db.stream('select 1 / (9000 - n) from generate_series(1, 9000) n');
    expect(await failure(collect(late))).toMatchObject({ sqlState: '22012' });
    faults.push({
      on: '/query',
      does: async (pass) => new Response((await (await pass()).text()).replace(/{"\$end.*\n/, '')),
    });
    expect((await failure(collect(db.stream('select 1')))).message).toContain('no closing line');
  });

  test('in a transaction, statements can run between the rows, and after leaving early', async () => {
    await db.transaction(async (tx) => {
      for await (const { n } of tx.stream(sql`select generate_series(1, 1000000) as n`)) {
        if (n % 500 === 0) await tx.sql`insert into notes values (${n})`;
        if (n === 1001) break;
      }
    });
    expect(await notes()).toEqual([500, 1000]);
  });

  test('a cursor scrolls', async () => {
    const cursor = await db.cursor(sql`select generate_series(1, 5)::int8 as n`, { scroll: true });
    expect(await cursor.fetch({ direction: 'absolute', offset: -3 })).toMatchObject({
      rows: [{ n: 3n }],
      position: 3,
    });
    expect(await collect(cursor)).toEqual([{ n: 4n }, { n: 5n }]);
    await until(async () => (await db.status()).sessions === 0);
  });

  test('an updatable cursor commits when it is closed', async () => {
    await db.sql`insert into notes values (1), (2)`;
    const cursor = await db.cursor(sql`select n from notes`, { updatable: true });
    for await (const { n } of cursor) await (n === 1 ? cursor.delete() : cursor.update({ n: 20 }));
    await cursor.insert({ n: 30 });
    expect(await notes()).toEqual([1, 2]);
    await cursor.close();
    expect(await notes()).toEqual([20, 30]);
  });
});

describe('sessions and transactions', () => {
  test('a session keeps its state until it is scrubbed', async () => {
    const session = await db.session({ autoCommit: true });
    onTestFinished(() => session.close());
    await session.batch([sql`set work_mem = '7MB'`]);
    expect(await session.sql`show work_mem`).toEqual([{ work_mem: '7MB' }]);
    await session.scrub();
    expect(await session.sql`show work_mem`).toEqual([{ work_mem: '4MB' }]);
  });

  test('returning commits, throwing rolls back, and both free the connection', async () => {
    const value = await db.transaction(async (tx) => {
      await tx.savepoint('before');
      await tx.sql`insert into notes values (9)`;
      await tx.rollback('before');
      await tx.release('before');
      await Promise.all([tx.sql`insert into notes values (1)`, tx.sql`update notes set n = n + 1`]);
      return 'done';
    });
    const thrown = new Error('mine');
    const failing = db.transaction(async (tx) => {
      await tx.sql`insert into notes values (3)`;
      throw thrown;
    });
    expect([value, await failure(failing), await notes()]).toEqual(['done', thrown, [2]]);
    await until(async () => (await db.status()).sessions === 0);
  });

  test('a swallowed error does not pass for a commit', async () => {
    const swallowing = db.transaction((tx) => tx.sql`select 1 / 0`.catch(() => 'fine'));
    expect(await failure(swallowing)).toMatchObject({ code: 'sql_error' });
  });

  test('a serialization failure runs the function again, as often as allowed', async () => {
    await db.sql`insert into notes values (0)`;
    let runs = 0;
    const work = async (tx) => {
      const [{ n }] = await tx.sql`select n from notes`;
      if (++runs <= 3) await db.sql`update notes set n = n + 1`;
      await tx.sql`update notes set n = ${n + 10}`;
    };
    expect(await failure(db.transaction(work, { isolation: 'serializable', retries: 1 }))).toMatchObject({
      code: 'serialization_failure',
    });
    expect(runs).toBe(2);
    await db.transaction(work, { isolation: 'serializable' });
    expect([runs, await notes()]).toEqual([4, [13]]);
  });

  test('after a lost answer nothing commits, even if the error is swallowed', async () => {
    faults.push(loseAnswer('/query'));
    let runs = 0;
    await db.transaction((tx) => tx.sql`insert into notes values (${++runs})`.catch(() => undefined));
    expect(await notes()).toEqual([2]);
  });

  test('work that has committed a part by itself is not run again', async () => {
    const work = async (tx) => {
      await tx.sql`insert into notes values (1)`;
      await tx.sql`commit`;
      faults.push(loseAnswer('/query'));
      await tx.sql`select 1`;
    };
    expect(await failure(db.transaction(work))).toMatchObject({ code: 'transaction_lost' });
    expect(await notes()).toEqual([1]);
  });

  test('a commit whose answer is lost is not run again', async () => {
    faults.push(loseAnswer('/commit'));
    expect(await failure(db.transaction((tx) => tx.sql`insert into notes values (1)`))).toMatchObject({
      code: 'outcome_unknown',
    });
    expect(await notes()).toEqual([1]);
  });

  test('an abort rolls a transaction back', async () => {
    const controller = new AbortController();
    const work = (tx) => tx.sql`insert into notes values (1)`.then(() => controller.abort());
    expect(await failure(db.transaction(work, { signal: controller.signal }))).toBe(controller.signal.reason);
    expect(await notes()).toEqual([]);
    await until(async () => (await db.status()).sessions === 0);
  });
});

describe('keys and retries', () => {
  test('writes get a key, and reads and maintenance do not', async () => {
    await db.sql`select 1`;
    await db.batch([sql`select 1`]);
    await db.sql`vacuum notes`;
    await db.query(sql`insert into notes values (1)`, { idempotencyKey: false });
    await db.batch([sql`insert into notes values (1)`], { atomic: false });
    await db.sql`insert into notes values (1)`;
    await db.batch([sql`select 1`, sql`delete from notes`]);
    await db.query(sql`select 1`, { access: 'write' });
    expect(sent.map(({ key }) => key !== undefined)).toEqual([
      false,
      false,
      false,
      false,
      false,
      true,
      true,
      true,
    ]);
  });

  test('a keyed write whose answer is lost runs once', async () => {
    faults.push(loseAnswer('/query'));
    expect(await db.query('insert into notes values (1) returning n')).toMatchObject({
      rows: [{ n: 1 }],
      replayed: true,
    });
    expect(await notes()).toEqual([1]);
  });

  test('with no ledger, only a read is sent again', async () => {
    ({ db, sent, faults } = watchedClient({ ...options, datasource: 'plain' }));
    faults.push(loseAnswer('/query'), answerWith('/query', 503, { error: 'a proxy' }), loseAnswer('/query'));
    for (const text of ['insert into notes values (1)', 'select 1'])
      expect(await failure(db.query(text))).toMatchObject({ code: 'outcome_unknown', retryable: false });
    expect((await db.query(sql`select 1`, { access: 'read' })).rowCount).toBe(1);
    expect([sent.length, await notes()]).toEqual([4, [1]]);
  });

  test('a later refusal does not hide a doubt, which the key can settle', async () => {
    faults.push(
      loseAnswer('/query'),
      answerWith('/query', 503, { code: 'no_primary', detail: '', retryable: true }),
    );
    const insert = sql`insert into notes values (1)`;
    const { code, idempotencyKey } = await failure(db.query(insert));
    expect(code).toBe('outcome_unknown');
    expect((await db.query(insert, { idempotencyKey })).replayed).toBe(true);
  });

  test('a refusal is retried within timeoutMs', async () => {
    faults.push(answerWith('/query', 503, { code: 'shutting_down', detail: '', retryable: true }));
    await db.query(sql`select 1`, { timeoutMs: 20_000 });
    expect(sent[0].body.timeoutMs).toBe(20_000);
    expect(sent[1].body.timeoutMs).toBeLessThan(20_000);
  });

  test('a sidecar that does not listen is unavailable, even for a write', async () => {
    const closed = `http://127.0.0.1:${await freePort()}`;
    const redirect = (url, init) => fetch(url.endsWith('/status') ? url : closed, init);
    const absent = createClient({ ...options, retries: 1, datasource: 'plain', fetch: redirect });
    expect(await failure(absent.sql`insert into notes values (1)`)).toMatchObject({
      code: 'unavailable',
      retryable: true,
    });
  });
});

test.each([
  ['a statement', (client) => client.sql`insert into notes values (1)`],
  ['a transaction', (client) => client.transaction((tx) => tx.sql`insert into notes values (1)`)],
])('with readYourWrites, a lagging secondary does not hide %s', async (_name, write) => {
  const careful = createClient({ ...options, readYourWrites: true });
  const read = (client) => client.query(sql`select n from notes`, { access: 'read' });
  const onSecondary = async (client, count) => {
    const { server, rowCount } = await read(client);
    return server.role === 'secondary' && rowCount === count;
  };
  await until(() => onSecondary(db, 0));
  await postgres.standby.configure({ recovery_min_apply_delay: '1h' });
  try {
    await write(careful);
    expect(await onSecondary(db, 0)).toBe(true);
    for (let round = 0; round < 2; round++) expect((await read(careful)).rows).toEqual([{ n: 1 }]);
  } finally {
    await postgres.standby.configure({ recovery_min_apply_delay: '0' });
  }
  await until(() => onSecondary(careful, 1));
});

test('a write in flight and an open transaction both come through a failover, once', async () => {
  let runs = 0;
  let promoted;
  const transaction = db.transaction(async (tx) => {
    await tx.sql`insert into notes values (1)`;
    if (++runs > 1) return;
    const write = db.sql`insert into notes select 2 from pg_sleep(case ${postgres.primary.port}::int when inet_server_port() then 50 else 0 end)`;
    await until(() => running('from pg_sleep'));
    await postgres.primary.kill();
    promoted = postgres.standby.promote().then(() => write);
  });
  await transaction;
  await promoted;
  expect(runs).toBe(2);
  expect(await postgres.standby.query('select n from notes order by n')).toEqual([{ n: 1 }, { n: 2 }]);
});
