import fc from 'fast-check';
import { expect, test } from 'vitest';
import { model, walks } from '../../libs/query/test/cursor-model.js';

const SERIES = { sql: 'select n from generate_series(1, ?::int) n', params: [5] };
const ITEMS = { sql: 'select id, name as label from items order by id -- all', updatable: true };

export function cursors({ as, call, direct, committed, session, cursor }) {
  const fill = () => direct(`insert into items values (1, 'a'), (2, 'b'), (3, 'c')`);
  const gone = (open) => expect(open.fetch()).rejects.toMatchObject({ code: 'not_found' });

  test('a forward-only cursor gives its rows in pages, and refuses other moves', async () => {
    const open = await cursor(SERIES);
    expect(open.columns).toMatchObject([{ name: 'n', type: 'int4' }]);
    expect(await open.act('fetch')).toMatchObject({ rows: [[1]], position: 1 });
    for (const move of [
      { direction: 'prior' },
      { direction: 'last' },
      { direction: 'absolute', offset: 4 },
    ]) {
      await expect(open.fetch(move)).rejects.toMatchObject({
        code: 'invalid_request',
        detail: expect.stringContaining('forward-only'),
      });
    }
    expect(await open.act('fetch', { count: 2 })).toMatchObject({ rows: [[2], [3]], position: 3 });
    expect(await open.act('fetch', { count: 9 })).toMatchObject({ rows: [[4], [5]], position: 6 });
    expect(await open.act('fetch')).toMatchObject({ rows: [], position: 6 });
    await open.act('closeCursor');
    await gone(open);
  });

  test('a scrollable cursor moves by the rules of JDBC', async () => {
    const open = await cursor({ ...SERIES, scroll: true });
    const moves = [
      [{ direction: 'current' }, [], 0],
      [{ direction: 'absolute', offset: 99 }, [], 6],
      [{ direction: 'prior', count: 2 }, [5, 4], 4],
      [{ direction: 'relative', offset: -2 }, [2], 2],
      [{ direction: 'relative', offset: 0 }, [2], 2],
      [{ direction: 'absolute', offset: -2, count: 2 }, [4, 5], 5],
      [{ direction: 'absolute', offset: 0 }, [], 0],
      [{ direction: 'prior' }, [], 0],
      [{ direction: 'last' }, [5], 5],
      [{ direction: 'first', count: 2 }, [1, 2], 2],
      [{ direction: 'prior', count: 5 }, [1], 0],
      [{ direction: 'next' }, [1], 1],
    ];
    for (const [move, rows, position] of moves) {
      expect([move, await open.act('fetch', move)]).toMatchObject([
        move,
        { rows: rows.map((n) => [n]), position },
      ]);
    }
    for (const move of [{ direction: 'absolute' }, { direction: 'next', offset: 1 }, { count: 0 }]) {
      await expect(open.fetch(move)).rejects.toMatchObject({ code: 'invalid_request' });
    }
    expect(await open.fetch({ direction: 'current' })).toEqual([[1]]);
  });

  test('any moves on the server give what they give on an array', async () => {
    const property = fc.asyncProperty(...walks, async (size, moves) => {
      const open = await cursor({ ...SERIES, params: [size], scroll: true });
      const expected = model(size);
      try {
        for (const move of moves) {
          const { rows, position } = await open.act('fetch', move);
          expect({ rows: rows.flat(), position }).toEqual(expected(move));
        }
      } finally {
        await open.act('closeCursor');
      }
    });
    await fc.assert(property, { seed: 4, numRuns: 25 });
  });

  test('scrolling sees a snapshot', async () => {
    await fill();
    const open = await cursor({ sql: 'select id from items order by id', scroll: true });
    await direct('delete from items');
    expect(await open.fetch({ direction: 'last' })).toEqual([[3]]);
  });

  test('a cursor ends with its transaction, unless it is a hold cursor that has seen a commit', async () => {
    const own = await session();
    const inSession = { ...SERIES, session: own.id };
    const [plain, held] = [await cursor(inSession), await cursor({ ...inSession, hold: true })];
    expect(await held.fetch()).toEqual([[1]]);
    await own.act('commit');
    await gone(plain);
    const young = await cursor({ ...inSession, hold: true });
    await own.act('rollback');
    await gone(young);
    expect(await held.fetch()).toEqual([[2]]);
    await own.act('scrub');
    await gone(held);
  });

  test('in a session that auto-commits, a cursor lasts until the session ends', async () => {
    const own = await session({ autoCommit: true });
    const open = await cursor({ ...SERIES, session: own.id });
    await own.rows('insert into items values (1)');
    expect([await open.fetch(), await committed()]).toEqual([[[1]], [1]]);
    await own.act('closeSession');
    await gone(open);
  });

  test('a rollback to a savepoint ends the cursors opened since, and no more', async () => {
    const own = await session();
    const before = await cursor({ ...SERIES, session: own.id });
    await own.act('setSavepoint', { savepoint: 'a' });
    const after = await cursor({ ...SERIES, session: own.id });
    await own.act('rollback', { savepoint: 'a' });
    await gone(after);
    expect(await before.fetch()).toEqual([[1]]);
  });

  test('an updatable cursor updates, deletes and inserts, and commits as it closes', async () => {
    await fill();
    const open = await cursor(ITEMS);
    await open.fetch();
    expect(await open.act('updateRow', { values: { label: 'z' } })).toMatchObject({ rowCount: 1 });
    await open.fetch();
    expect(await open.act('deleteRow')).toMatchObject({ rowCount: 1 });
    expect(await open.act('insertRow', { values: { id: 4, name: null } })).toMatchObject({ rowCount: 1 });
    await expect(open.act('insertRow', { values: { id: 4 } })).rejects.toMatchObject({
      code: 'constraint_violation',
    });
    expect([await open.fetch(), await committed()]).toEqual([[[3, 'c']], [1, 2, 3]]);
    await expect(direct('select from items where id = 3 for update nowait')).rejects.toThrow(
      /could not obtain lock/,
    );
    await open.act('closeCursor');
    expect(await direct('select * from items order by id')).toEqual([
      { id: 1, name: 'z' },
      { id: 3, name: 'c' },
      { id: 4, name: null },
    ]);
  });

  test('a change with no current row is refused, and changes nothing', async () => {
    await fill();
    const own = await session();
    const open = await cursor({ ...ITEMS, session: own.id });
    const refused = async () => {
      const problem = { code: 'invalid_request', detail: expect.stringContaining('no current row') };
      await expect(open.act('updateRow', { values: { name: 'z' } })).rejects.toMatchObject(problem);
      await expect(open.act('deleteRow')).rejects.toMatchObject(problem);
    };
    await refused();
    await open.fetch();
    await open.act('deleteRow');
    await refused();
    await open.fetch({ count: 9 });
    await refused();
    await own.act('commit');
    expect(await direct('select name from items order by id')).toEqual([{ name: 'b' }, { name: 'c' }]);
  });

  test('names are quoted, and one that is no column is refused', async () => {
    const own = await session();
    const odd = 'a" = 0, "b';
    await own.rows(`create temporary table "Odd table" as select 1 as "a"" = 0, ""b", 2 as a, 3 as b`);
    const open = await cursor({ sql: 'select * from "Odd table"', updatable: true, session: own.id });
    await open.fetch();
    for (const values of [{ 'a = 0 --': 1 }, {}]) {
      await expect(open.act('updateRow', { values })).rejects.toMatchObject({ code: 'invalid_request' });
    }
    await open.act('updateRow', { values: { [odd]: 9 } });
    await open.act('insertRow', { values: {} });
    expect(await own.rows('select * from "Odd table" order by 1')).toEqual([
      [9, 2, 3],
      [null, null, null],
    ]);
  });

  test.each([
    [{ sql: 'insert into items values (1) returning id' }, 'invalid_request'],
    [{ sql: 'select * from items a join items b using (id)', updatable: true }, 'invalid_request'],
    [{ ...ITEMS, scroll: true }, 'invalid_request'],
    [{ ...ITEMS, access: 'read' }, 'read_only'],
    [{ sql: 'select nothing' }, 'sql_error'],
    [{ ...SERIES, session: 's_unknown' }, 'not_found'],
  ])('opening %j is %s', async (request, code) => {
    await expect(call('openCursor', request)).rejects.toMatchObject({ code });
  });

  test('only its owner can use a cursor, and only an updatable one changes rows', async () => {
    const open = await cursor(SERIES);
    for (const name of ['fetch', 'deleteRow', 'closeCursor']) {
      await expect(as('bob').call(name, { cursor: open.id })).rejects.toMatchObject({ code: 'not_found' });
    }
    expect(await open.fetch()).toEqual([[1]]);
    await expect(open.act('deleteRow')).rejects.toMatchObject({ code: 'invalid_request' });
    await expect(as('reader').call('openCursor', ITEMS)).rejects.toMatchObject({ code: 'forbidden' });
  });

  test('a session has a limit on its cursors', async () => {
    const inSession = { ...SERIES, session: (await session()).id };
    const [first] = await Promise.all([cursor(inSession), cursor(inSession), cursor(inSession)]);
    await expect(cursor(inSession)).rejects.toMatchObject({
      detail: expect.stringContaining('sessions.maxCursors'),
    });
    await first.act('closeCursor');
    await cursor(inSession);
  });

  test('a page that is too large skips no row', async () => {
    const sql = `select n, repeat('x', 400000) from generate_series(1, 5) n`;
    const [scrolling, forward] = [await cursor({ sql, scroll: true }), await cursor({ sql })];
    for (const open of [scrolling, forward]) {
      await expect(open.fetch({ count: 4 })).rejects.toMatchObject({ code: 'result_too_large' });
    }
    expect((await scrolling.fetch())[0][0]).toBe(1);
    await gone(forward);
  });

  test('a fetch that fails closes the cursor, and is not to be tried again', async () => {
    const open = await cursor({ sql: 'select pg_sleep(60)' });
    await expect(open.fetch({ timeoutMs: 100 })).rejects.toMatchObject({ code: 'timeout', retryable: false });
    await gone(open);
  });
}
