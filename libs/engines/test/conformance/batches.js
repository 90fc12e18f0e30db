import { describe, expect, it } from 'vitest';

const INSERT = 'insert into items (id, name) values (?, ?)';
const rowsFor = (...ids) => ids.map((id) => [id, `name ${id}`]);

export function batchTests(harness, fixture) {
  describe.each([
    ['in a transaction', true],
    ['outside a transaction', false],
  ])('a batch %s', (_, inTransaction) => {
    /** Commits after a success, and rolls back after a failure. */
    async function runBatch(items, rows) {
      const client = await harness.connect();
      if (inTransaction) await client.connection.begin({});
      const outcome = await client.batch(items, rows);
      if (inTransaction) {
        if (!fixture.readsWaitForWrites) expect(await harness.observer.ids()).toEqual([]);
        await client.connection[outcome.error ? 'rollback' : 'commit']();
      }
      expect(client.connection.transaction).toBe('none');
      return { ...outcome, stored: await harness.observer.ids() };
    }

    it('runs items in order, with a count for each parameter set', async () => {
      const { results, error, stored } = await runBatch([
        [INSERT, ...rowsFor(1, 2, 3)],
        ['update items set name = ? where id >= ?', ['x', 2], ['y', 9]],
        ['select id, name from items where id = ?', [1], [7], [3]],
        ['delete from items where id = 2'],
      ]);
      expect(error).toBeUndefined();
      expect(results).toMatchObject([
        { rowCount: 3, rowCounts: [1, 1, 1], rows: [] },
        { rowCount: 2, rowCounts: [2, 0] },
        {
          rowCount: 2,
          rowCounts: [1, 0, 1],
          rows: [
            [1, 'name 1'],
            [3, 'x'],
          ],
        },
        { rowCount: 1, rowCounts: [1] },
      ]);
      expect(stored).toEqual([1, 3]);
    });

    it('takes thousands of parameter sets', async () => {
      const ids = Array.from({ length: 2000 }, (_, id) => id);
      const { results, stored } = await runBatch([[INSERT, ...rowsFor(...ids)]]);
      expect(results[0].rowCount).toBe(ids.length);
      expect(stored).toEqual(ids);
    });

    it('stops at a failing parameter set, and names it', async () => {
      const { results, error, stored } = await runBatch([
        [INSERT, ...rowsFor(1)],
        [INSERT, ...rowsFor(2, 3, 1, 4)],
        [INSERT, ...rowsFor(5)],
      ]);
      expect(error).toMatchObject({
        code: 'constraint_violation',
        fields: { statementIndex: 1, paramSetIndex: 2 },
      });
      expect(results.map(({ rowCounts }) => rowCounts)).toEqual([[1], [1, 1]]);
      expect(stored).toEqual(inTransaction ? [] : [1, 2, 3]);
    });

    it('gives no rows of the set that failed', async () => {
      const client = await harness.connect();
      await client.insert(1, 2, 3);
      if (inTransaction) await client.connection.begin({});
      // With 2, the subquery has too many rows, but only for the last item.
      const sql = `select id, (select b.id from items b where b.id between a.id * ? - 4 and a.id * ? - 3 and b.id > 1)
        from items a order by a.id`;
      const { results, error } = await client.batch([[sql, [0, 0], [2, 2]]]);
      if (inTransaction) await client.connection.rollback();
      expect(error.fields).toMatchObject({ statementIndex: 0, paramSetIndex: 1 });
      expect(results).toMatchObject([
        { rowCount: 3, rowCounts: [3], rows: [1, 2, 3].map((id) => [id, null]) },
      ]);
    });

    it.each([
      ['with parameters', ['insert into missing values (?)', ['x']]],
      ['without parameters', ['insert into missing values (1)']],
    ])('stops at a faulty statement %s, and names it', async (_, faulty) => {
      const { results, error, stored } = await runBatch([
        [INSERT, ...rowsFor(1)],
        faulty,
        [INSERT, ...rowsFor(2)],
      ]);
      expect(error).toMatchObject({ code: 'sql_error', fields: { statementIndex: 1, paramSetIndex: 0 } });
      // Where the failure undoes them anyway, earlier items need not have run.
      if (!(inTransaction && fixture.failureEndsTransaction)) expect(results).toHaveLength(1);
      expect(stored).toEqual(inTransaction ? [] : [1]);
    });

    it('leaves nothing after the failure to be committed', async () => {
      const client = await harness.connect();
      if (inTransaction) await client.connection.begin({});
      const { error } = await client.batch([
        [INSERT, ...rowsFor(1, 1, 2)],
        [INSERT, ...rowsFor(3)],
      ]);
      expect(error.fields).toMatchObject({ statementIndex: 0, paramSetIndex: 1 });
      if (inTransaction) await client.connection.commit().catch(() => undefined);
      expect(await harness.observer.ids()).toEqual(
        inTransaction && fixture.failureEndsTransaction ? [] : [1],
      );
    });

    it('applies the row options to each item', async () => {
      const { results } = await runBatch([[fixture.series(5)], [fixture.series(1)]], { maxRows: 2 });
      expect(results.map(({ rows, truncated }) => [rows.length, Boolean(truncated)])).toEqual([
        [2, true],
        [1, false],
      ]);
    });
  });

  it('lets a batch use a table that it has just made', async () => {
    const client = await harness.connect();
    const { results, error } = await client.batch([
      ['create table made (name varchar(5))'],
      ['insert into made values (?)', ['a'], ['b']],
      ['select name from made order by name'],
    ]);
    expect(error).toBeUndefined();
    expect(results[2].rows).toEqual([['a'], ['b']]);
  });
}
