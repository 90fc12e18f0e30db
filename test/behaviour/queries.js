import { createHash, randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { until } from '../support/conditions.js';

// A type, a literal, and how it reads.
const VALUES = [
  ['int8', '9223372036854775807', '9223372036854775807'],
  ['numeric', '18446744073709551615', '18446744073709551615'],
  ['numeric', '123456789012345678901234567890123456789', '123456789012345678901234567890123456789'],
  ['numeric', '1.10', '1.10'],
  ['date', '1975-05-11', '1975-05-11'],
  ['timestamp', '2024-03-31 02:30:00.123456', '2024-03-31T02:30:00.123456'],
  ['timestamptz', '2024-01-01 00:30:00+02', '2023-12-31T22:30:00Z'],
  ['timestamp', 'infinity', 'infinity'],
  ['float8[]', '{NaN,NULL,1.5}', ['NaN', null, 1.5]],
  ['text', 'é "q" \\ \n 😀', 'é "q" \\ \n 😀'],
  ['jsonb', '{"a": [1, null]}', { a: [1, null] }],
  ['bytea', '', ''],
];

export function queries({ as, call, rows, committed, running }) {
  test('an answer has columns, rows, a count and its server', async () => {
    expect(await call('query', { sql: 'select ?::int as n, ?::text as t', params: [7, null] })).toMatchObject(
      {
        columns: [
          { name: 'n', type: 'int4' },
          { name: 't', type: 'text' },
        ],
        rows: [[7, null]],
        rowCount: 1,
        server: { role: 'primary' },
      },
    );
  });

  test('parameters go by name and take types', async () => {
    const extra = { types: { b: 'int2' } };
    expect(await rows('select :a::int + 1, pg_typeof(:b)::text', { a: 1, b: 2 }, extra)).toEqual([
      [2, 'smallint'],
    ]);
    expect(await rows('select $1::int, pg_typeof($2)::text', [1, 2], { types: [null, 'int8'] })).toEqual([
      [1, 'bigint'],
    ]);
  });

  test('maxRows says that it left rows out, also when it is 0', async () => {
    const sql = 'select generate_series(1, 5)';
    expect(await call('query', { sql, maxRows: 2 })).toMatchObject({ rows: [[1], [2]], truncated: true });
    expect(await call('query', { sql, maxRows: 0 })).toMatchObject({ rows: [], truncated: true });
  });

  test('a write gives its count, its warnings and a position to read after', async () => {
    const { rowCount, position } = await call('query', {
      sql: 'insert into items values (1), (2)',
      returnPosition: true,
    });
    expect(rowCount).toBe(2);
    expect(
      await rows('select count(*)::int from items', undefined, { access: 'read', after: position }),
    ).toEqual([[2]]);
    const { warnings } = await call('query', { sql: `do $$ begin raise warning 'careful'; end $$` });
    expect(warnings).toMatchObject([{ message: 'careful', sqlState: '01000' }]);
  });

  test.each(VALUES)('%s %j is read exactly, and is the same when sent back', async (type, literal, value) => {
    const constant = `$v$${literal}$v$::${type}`;
    expect(await rows(`select ${constant}, (?::${type})::text = (${constant})::text`, [value])).toEqual([
      [value, true],
    ]);
  });

  test('all byte values reach the server, and empty is not null', async () => {
    const bytes = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    const hash = createHash('md5').update(bytes).digest('hex');
    const params = [bytes.toString('base64'), ''];
    expect(await rows('select md5($1::bytea), $1::bytea, $2::bytea is null', params)).toEqual([
      [hash, params[0], false],
    ]);
  });

  test('JDBC escapes are translated', async () => {
    const sql = `select {d '2024-02-29'}, {t '10:11:12'}, {ts '2024-02-29 10:11:12.5'}, {fn ucase('a')}, 'a_' like 'a!_' {escape '!'}
      from {oj (select 1 as n) a left outer join items b on a.n = b.id}`;
    expect(await rows(sql)).toEqual([['2024-02-29', '10:11:12', '2024-02-29T10:11:12.5', 'A', true]]);
  });

  test.each([
    [
      { sql: 'select :a::int, nothing', params: { a: 1 } },
      { code: 'sql_error', sqlState: '42703', position: 17 },
    ],
    [
      { sql: 'insert into items values (1), (1)' },
      { code: 'constraint_violation', constraint: 'items_pkey' },
    ],
    [{ sql: 'insert into items values (1)', access: 'read' }, { code: 'read_only' }],
    [{ sql: 'select ?, ?', params: [1] }, { code: 'invalid_request' }],
    [{ sql: 'begin' }, { code: 'invalid_request' }],
    [{}, { code: 'invalid_request', detail: 'The field sql is missing.' }],
    [{ sql: 'select 1', timeoutMs: -1 }, { detail: 'The field timeoutMs must be at least 1.' }],
    [{ sql: 'select 1', datasource: 'other' }, { code: 'not_found' }],
    [
      { sql: 'select pg_sleep(60)', timeoutMs: 100 },
      { code: 'timeout', retryable: true },
    ],
    [{ sql: `select repeat('x', 2000000)` }, { code: 'result_too_large', retryable: false }],
  ])('%j is refused', async (request, problem) => {
    await expect(call('query', request)).rejects.toMatchObject(problem);
    expect(await committed()).toEqual([]);
  });

  test('a request over the limit is refused', async () => {
    await expect(rows('select ?::text', ['x'.repeat(1_100_000)])).rejects.toMatchObject({
      code: 'request_too_large',
    });
  });

  test('a token is needed, and its scope holds', async () => {
    const request = { sql: 'insert into items values (1)' };
    await expect(as('stranger').call('query', request)).rejects.toMatchObject({ code: 'unauthenticated' });
    await expect(as('reader').call('query', request)).rejects.toMatchObject({ code: 'forbidden' });
    await expect(call('pause')).rejects.toMatchObject({ code: 'forbidden' });
  });

  test('a keyed write runs once, and its key fits no other request', async () => {
    const key = { 'idempotency-key': randomUUID() };
    const request = { sql: 'insert into items values (?) returning id, 1.10', params: [1] };
    expect(await call('query', request, key)).toMatchObject({ rows: [[1, '1.10']] });
    expect(await call('query', request, key)).toMatchObject({ rows: [[1, '1.10']], replayed: true });
    await expect(call('query', { ...request, params: [2] }, key)).rejects.toMatchObject({
      code: 'idempotency_conflict',
    });
    expect(await committed()).toEqual([1]);
  });

  test('a caller that hangs up cancels its statement', async () => {
    const hangUp = as('alice').abandon('query', { sql: 'select pg_sleep(61)' });
    await until(() => running('pg_sleep(61)'));
    hangUp();
    await until(async () => (await running('pg_sleep(61)')) === 0);
  });
}
