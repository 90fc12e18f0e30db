import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { until } from '../support/conditions.js';
import { collect } from '../support/grpc.js';

// Far more than could be read in a test.
const ENDLESS = `select generate_series(1, 2000000000), repeat('x', 2000)`;

export function streams({ as, rows, direct, running, session }) {
  const stream = (request) => as('alice').stream(request);
  const rowsOf = (parts) => parts.flatMap((part) => part.rows ?? []);
  const endlessBackend = async () =>
    (await direct(`select pid from pg_stat_activity where state = 'active' and query = $1`, [ENDLESS]))[0];

  test('columns come first, then every row in order past the result limit, then the count', async () => {
    const parts = await collect(
      stream({ sql: `select n, repeat('x', 200) from generate_series(1, ?::int) n`, params: [8000] }),
    );
    expect(parts[0].columns).toMatchObject([{ name: 'n' }, { type: 'text' }]);
    expect(rowsOf(parts).map(([n]) => n)).toEqual(Array.from({ length: 8000 }, (_, index) => index + 1));
    expect(parts.at(-1).end).toMatchObject({ rowCount: 8000, server: { role: 'primary' } });
  });

  test('no rows, and a limit on them', async () => {
    expect(await collect(stream({ sql: 'select 1 as n where false' }))).toMatchObject([
      { columns: [{ name: 'n' }] },
      { end: { rowCount: 0 } },
    ]);
    const parts = await collect(stream({ sql: 'select generate_series(1, 9)', maxRows: 2 }));
    expect([rowsOf(parts), parts.at(-1).end.truncated]).toEqual([[[1], [2]], true]);
  });

  test('an error ends it, before the first row or after some', async () => {
    await expect(collect(stream({ sql: 'select nothing' }))).rejects.toMatchObject({ sqlState: '42703' });
    const parts = [];
    const reading = async () => {
      for await (const part of stream({ sql: 'select 1 / (20000 - generate_series(1, 30000))' }))
        parts.push(part);
    };
    await expect(reading()).rejects.toMatchObject({ code: 'sql_error', sqlState: '22012' });
    expect(rowsOf(parts).length).toBeGreaterThan(0);
    expect(parts.some((part) => part.end)).toBe(false);
  });

  test('in a session it sees uncommitted work', async () => {
    const own = await session();
    await own.rows('insert into items values (1)');
    expect(rowsOf(await collect(stream({ session: own.id, sql: 'select id from items' })))).toEqual([[1]]);
  });

  test('a reader that stops holds the server up, and one that leaves cancels the query', async () => {
    await rows('create sequence if not exists progress');
    const reader = stream({ sql: `${ENDLESS}, nextval('progress')` });
    await reader.next();
    const progress = async () => (await direct('select last_value from progress'))[0].last_value;
    await until(async () => {
      const before = await progress();
      await delay(200);
      return before === (await progress());
    });
    expect(await running(ENDLESS)).toBe(1);
    await reader.return();
    await until(async () => (await running(ENDLESS)) === 0);
  });

  test('a reader that stops for good loses its connection at the deadline', async () => {
    const reader = stream({ sql: ENDLESS, timeoutMs: 1000 });
    await reader.next();
    await until(async () => (await running(ENDLESS)) === 0);
    await expect(collect(reader)).rejects.toMatchObject({ code: 'timeout' });
  });

  test('a stream that has sent rows is not run again when its connection is lost', async () => {
    const reader = stream({ sql: ENDLESS, access: 'read' });
    await reader.next();
    await direct('select pg_terminate_backend($1)', [(await endlessBackend()).pid]);
    let last = 0;
    const reading = async () => {
      for await (const part of reader)
        for (const [n] of part.rows) if (n !== ++last) throw new Error(`Row ${n} came as ${last}`);
    };
    await expect(reading()).rejects.toMatchObject({ code: 'unavailable' });
    expect(last).toBeGreaterThan(0);
  });
}
