import { describe, expect, it } from 'vitest';
import { InLists } from '#engines/sql/lists.js';
import { parseRows, RowWriter } from '#engines/values/row-writer.js';

/** The rows of a statement whose arrays are written out, as a request's are. */
export async function listed(client, text, params) {
  const { sql, verb } = client.statement(text, params);
  const { paramSets, ...expanded } = new InLists(sql, client.dialect).expand([params]);
  const statement = { ...expanded, verb, params: paramSets[0] };
  return parseRows((await client.connection.execute(statement, { rows: new RowWriter() })).rows);
}

export function listTests(harness) {
  describe('an array for an IN list', () => {
    async function ids(condition, params) {
      const client = await harness.connect();
      await client.run('delete from items');
      await client.batch([
        ['insert into items (id, name) values (?, ?)', [1, 'a'], [2, 'b'], [3, '["a","b"]']],
      ]);
      return (await listed(client, `select id from items where ${condition} order by id`, params)).flat();
    }

    it.each([
      ['name in (?)', [['a', 'b']], [1, 2]],
      ['name not in (?)', [['a', 'b']], [3]],
      ['name not in (cast(? as varchar(20)))', [['a', 'b']], [3]],
      ['id > ? and id in (?) and name not in (?)', [1, [1, 2, 3], ['b']], [3]],
    ])('is that list in %s', async (condition, params, expected) => {
      expect(await ids(condition, params)).toEqual(expected);
    });

    it.each([
      ['id in (?) or id not in (?) and id = 2', [[], []], [2]],
      ['not name in (?) and id > ?', [[], 1], [2, 3]],
      ["nullif(name, 'a') not in (?) and not (nullif(id, 2) in (?))", [[], []], [1, 2, 3]],
    ])(
      'matches nothing when it is empty in %s, where the engine can say that',
      async (condition, params, expected) => {
        const outcome = await ids(condition, params).catch(({ code }) => code);
        expect(outcome).toEqual(harness.engine.dialect.emptyList ? expected : 'invalid_request');
      },
    );

    it.each([
      ["name not in ('x', ?)", [['a', 'b']]],
      ['name not in (?)', [[['a', 'b']]]],
      ["name not in ('x', cast(? as char(20)))", [['a', 'b']]],
    ])('is refused as an item in %s', async (condition, params) => {
      await expect(ids(condition, params)).rejects.toThrow('is an array among the items of a list');
    });
  });
}
