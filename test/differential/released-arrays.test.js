// Statements with an array parameter, through the first release and today's code. What it got right still works.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { lacksMariadb, startMariadb } from '../support/mariadb.js';
import { startPostgres } from '../support/postgres.js';
import { lacksReleased, startReleased } from '../support/released.js';
import { startSidecar } from '../support/sidecar.js';

const AB = ['a', 'b'];

/** Each case is a condition, its parameters, and the ids that it is meant to find. */
function compare({ start, schema, kept, corrected, refused, ambiguous, field }, more) {
  let cluster, released, current;
  const ids = async (sidecar, condition, params, extra) => {
    const { body } = await sidecar.query(`select id from t where ${condition} order by id`, params, extra);
    return body.rows?.flat() ?? body.code;
  };
  beforeAll(async () => {
    cluster = await start();
    await cluster.primary.query(schema);
    const options = { url: cluster.url() };
    [released, current] = await Promise.all([startReleased(options), startSidecar(options)]);
  }, 240_000);
  afterAll(async () => {
    await Promise.all([released?.stop(), current?.stop()]);
    await cluster?.stop();
  });

  test.each(kept)('%s still works', async (condition, params, meant) => {
    expect(await ids(released, condition, params)).toEqual(meant);
    // The second run goes by what the first has left.
    for (let run = 0; run < 2; run++) expect(await ids(current, condition, params)).toEqual(meant);
    const sql = `update t set id = id where ${condition}`;
    const { body } = await current.post('/v1/batch', { statements: [{ sql, paramSets: [params, params] }] });
    expect(body.results?.[0].rowCounts ?? body).toEqual([meant.length, meant.length]);
  });

  test.each(corrected)('%s is a list', async (condition, params, meant) => {
    expect(await ids(released, condition, params)).not.toEqual(meant);
    for (let run = 0; run < 2; run++) expect(await ids(current, condition, params)).toEqual(meant);
  });

  test.each(refused)('%s, which compared JSON text, is refused', async (condition) => {
    expect(await ids(released, condition, [AB])).toEqual([1, 2, 3]);
    expect(await ids(current, condition, [AB])).toBe('invalid_request');
  });

  test.each(ambiguous)('%s fails, since a row equals an item', async (condition, params) => {
    expect(await ids(released, condition, params)).toHaveLength(3);
    for (let run = 0; run < 2; run++) {
      const { body } = await current.query(`delete from t where ${condition}`, params);
      expect(body.detail).toContain('could be one document or a list');
    }
    expect(await ids(current, 'true')).toEqual([1, 2, 3]);
  });

  test('a field takes arrays of any length, and other values, in one batch', async () => {
    const paramSets = [[[1]], [[]], [null], [[7, 8, 9]], [{ a: 1 }]];
    const sql = `update t set id = id where ${field} in (?)`;
    const { body } = await current.post('/v1/batch', { statements: [{ sql, paramSets }] });
    expect(body.results?.[0].rowCounts ?? body).toEqual([1, 0, 0, 0, 0]);
  });

  more?.((...args) => ids(current, ...args));
}

const AS_TEXT = [
  "name not in ('x', ?)",
  "name not in ((?), 'x')",
  'name not in (lower(?))',
  'name not in (trim(upper(?)))',
  "name not in (coalesce(?, 'x'))",
  "name not in (nullif(?, ''))",
  "name not in (case when id > 0 then ? else 'x' end)",
  "name not in ('x', cast(? as char(20)))",
  'name not in (select ?)',
  "name not in (select 'x' union all select ? as v)",
  "name not in ((select ?) union (select 'x'))",
  'name not in (select v from (select ? as v) d)',
  'name <> all (select distinct ? from t)',
  "(id, name) not in ((1, ?), (9, 'x'))",
];

const AS_ONE_VALUE = [
  ['note = ?', [AB], [1]],
  ['id in (select id from t where note = ?)', [AB], [1]],
  ['id in (select u.id from t u join t v on u.note = ?)', [AB], [1]],
  ['id in (select id from t, (select ? as v) d where note = v)', [AB], [1]],
  ['id in (select id from (select id, note, ? as v from t) d where v = note)', [AB], [1]],
  ['id in (select case when note = ? then id end from t)', [AB], [1]],
  ['id in (select case ? when note then id end from t)', [AB], [1]],
  ['id in (0, length(?))', [[1]], [3]],
  ['md5(note) in (md5(?))', [AB], [1]],
  ['name in (substring(? from 3 for 1))', [AB], [1]],
  [`name in (replace(replace(?, '["', ''), '"]', ''))`, [['b']], [2]],
  ["concat(note, '!') in (concat(lower(?), '!'))", [AB], [1]],
  ['true in (note = ?)', [AB], [1]],
  ['position(name in (?)) > 0', [['ab']], [1, 2]],
  ['doc in (?)', [[1, 2]], [1]],
  ['doc not in (?)', [[]], [1, 2]],
  ['doc in (?, ?)', [[1, 2], []], [1, 3]],
  ['(id, doc) in ((?, ?))', [1, [1, 2]], [1]],
  ['(select u.doc from t u where u.id = t.id) in (?)', [[1, 2]], [1]],
];

describe.skipIf(lacksReleased())('PostgreSQL', () => {
  compare({
    start: startPostgres,
    schema: `create type floats as range (subtype = float8);
      create type age_range as enum ('young', 'old');
      create table t (id int, name text, note text, doc jsonb, tags text[], span int4range, days daterange,
        level floats, age age_range, obj jsonb);
      insert into t values
        (1, 'a', '["a","b"]', '[1,2]', '{a,b}', '[1,5]', '[2024-01-01,2024-02-01]', '[1.5,2]', 'young'),
        (2, 'b', '', '1', '{a}', '[2,3]', null, null, 'old'),
        (3, 'c', '', '[]', '{}', 'empty', null, null, null);
      update t set obj = jsonb_build_object('n', id, 's', name, 'k', case id when 1 then '[1]' else '2'::jsonb end);
      create function first_of(text) returns text language sql as 'select $1::jsonb ->> 0'`,
    kept: [
      ...AS_ONE_VALUE,
      [`name = any(string_to_array(translate(?, '[]"', ''), ','))`, [AB], [1, 2]],
      [`id <> all(string_to_array(btrim(?, '[]'), ',')::int[])`, [[1, 2]], [3]],
      [`id in (select unnest(string_to_array(trim(both '[]' from ?), ','))::int)`, [[1, 2]], [1, 2]],
      [`id = any(translate(?, '[]', '{}')::int[])`, [[1, 2]], [1, 2]],
      [`id = any(replace(replace(?::text, '[', '{'), ']', '}')::int[])`, [[1, 2]], [1, 2]],
      [`name = any(regexp_split_to_array(?, '\\W+'))`, [AB], [1, 2]],
      [`name = any(string_to_array(?, '"'))`, [AB], [1, 2]],
      [`name in (select btrim(v, '[]"') from unnest(string_to_array(?, ',')) v)`, [AB], [1, 2]],
      [`name in (select m[1] from regexp_matches(?, '\\w', 'g') m)`, [AB], [1, 2]],
      ['name in (select jsonb_array_elements_text(?))', [AB], [1, 2]],
      ['name in (select v from json_array_elements_text(?::text::json) v)', [AB], [1, 2]],
      ['name in (select json_array_elements_text(v::json) from (values (?)) d (v))', [AB], [1, 2]],
      ['name in (first_of(?), public.first_of(?))', [AB, ['c']], [1, 3]],
      ['name in (?::text::jsonb ->> 1)', [AB], [2]],
      ["note like any(array[? || '%'])", [AB], [1]],
      ['name = any(?)', [AB], [1, 2]],
      ['name in (select unnest(?::text[]))', [AB], [1, 2]],
      ['doc in (?::text::jsonb)', [[1, 2]], [1]],
      ['doc in (cast(cast(? as text) as jsonb), lower(?)::jsonb)', [[1, 2], []], [1, 3]],
      ['doc = any(array[?::text]::jsonb[])', [[1, 2]], [1]],
      ['tags in (?)', [AB], [1]],
      ['span in (?)', [[1, 5]], [1]],
      ['span in (?::int4range)', [[1, 5]], [1]],
      ['span in (?::text::int4range)', [[1, 5]], [1]],
      [
        'span in (?, ?)',
        [
          [1, 5],
          [2, 3],
        ],
        [1, 2],
      ],
      ['days in (?)', [['2024-01-01', '2024-02-01']], [1]],
      ['level in (?)', [[1.5, 2]], [1]],
      ["obj -> 'k' in (?)", [[1]], [1]],
      ['obj -> ? not in (?) and id < ?', ['k', [1], 3], [2]],
      ["(obj -> 'none' not in (?)) is null", [[1]], [1, 2, 3]],
      ['tags[1:2] in (?)', [AB], [1]],
    ],
    field: "obj -> 'k'",
    ambiguous: [
      ["obj -> 'n' not in (?)", [[1, 2]]],
      ["obj['n'] not in (?)", [['3']]],
      ["not obj #> '{s}' in (?)", [AB]],
      ["id > 0 and coalesce(jsonb_extract_path(obj, ?), '0') not in (?)", ['s', AB]],
    ],
    corrected: [
      ['name not in (?)', [AB], [3]],
      ['span in (?)', [['[2,3]', 'empty']], [2, 3]],
      ["obj ->> 'n' in (?)", [[1, 2]], [1, 2]],
      ['age in (?)', [['young', 'old']], [1, 2]],
      [`${'id > 0 and '.repeat(300)}(id, 7, 8) in (?)`, [[[2, 7, 8]]], [2]],
    ],
    refused: [
      ...AS_TEXT,
      'name <> all (array[?])',
      'name <> all (array[?]::character varying(20)[])',
      'name not in (\'x\', ?::text collate "C")',
      "name not in (values ('x'), (?))",
      'name not in (select * from unnest(array[?]))',
      "name <> all (string_to_array(?, ','))",
    ],
  });
});

describe.skipIf(lacksReleased() || lacksMariadb())('MariaDB', () => {
  compare(
    {
      start: startMariadb,
      schema: `create table t (id int, name text, note text, doc json, obj json, own json check (own <> ''),
          exact longtext collate utf8mb4_bin);
        insert into t values (1, 'a', '["a","b"]', '[1,2]', '{"k":[1],"n":1}', '[1,2]', 'a'),
          (2, 'b', '', '1', '{"n":2}', '7', 'b'), (3, 'c', '', '[]', '{"n":3}', '[]', '3');
        create function label(x text) returns longtext deterministic return x;
        create function same(x json) returns json deterministic return x;
        create function twice(x int) returns int deterministic return 2 * x`,
      kept: [
        ...AS_ONE_VALUE,
        ["json_query(doc, '$') in (?)", [[1, 2]], [1]],
        ['json_query(doc, ?) in (?)', ['$', []], [3]],
        ['JSON_COMPACT(t.doc) not in (?)', [[1, 2]], [2, 3]],
        ['(json_compact(doc)) in (?, ?)', [[1, 2], []], [1, 3]],
        ["json_extract(obj, '$.k') in (?)", [[1]], [1]],
        ['json_extract(obj, ?) in (?) and id < ?', ['$.k', [1], 3], [1]],
        ["(json_extract(obj, '$.k') not in (?)) is null", [[1]], [2, 3]],
        ['own in (?)', [[1, 2]], [1]],
        ['same(doc) not in (?)', [[]], [1, 2]],
        ['same(note) in (?)', [AB], [1]],
        [
          `exists (select 1 from json_table('[[1],[3]]', '$[*]' columns (v json path '$')) j where j.v in (?))`,
          [[3]],
          [1, 2, 3],
        ],
        ['json_array(id) in (?)', [[2]], [2]],
        ['json_keys(obj) in (?)', [['n']], [2, 3]],
        ["coalesce(json_query(obj, '$.k'), '[]') in (?)", [[]], [2, 3]],
        ['case when id < 3 then json_compact(doc) end in (?)', [[1, 2]], [1]],
        ['(id, json_compact(doc)) in ((?, ?))', [1, [1, 2]], [1]],
        ['(select json_compact(t.doc)) in (?)', [[1, 2]], [1]],
        ['exists (select json_arrayagg(u.id) j from t u where u.id <= t.id having j in (?))', [[1, 2]], [2]],
        ['id in (select id from (select id, json_compact(doc) j from t) d where j in (?))', [[1, 2]], [1]],
        ['doc in (lower(?))', [[1, 2]], [1]],
        ['json_compact(doc) = any (select ?)', [[1, 2]], [1]],
        ["name in (json_value(?, '$[1]'))", [AB], [2]],
        ["name in (select v from json_table(?, '$[*]' columns (v text path '$')) j)", [AB], [1, 2]],
        [`find_in_set(id, trim(']' from trim('[' from ?))) in (1, 2)`, [[2, 3]], [2, 3]],
      ],
      field: "json_extract(obj, '$.k')",
      ambiguous: [
        ["json_extract(obj, '$.n') not in (?)", [[1, 2]]],
        ['not json_extract(obj, ?) in (?)', ['$.n', ['3']]],
        ["case when id > 0 then json_extract(json_array(name), '$[0]') end not in (?)", [['a']]],
        ['own not in (?)', [[7, 8]]],
        ['exact not in (?)', [['a', '3']]],
      ],
      corrected: [
        ['exact not in (?)', [['a', 'b', '4']], [3]],
        ['label(name) not in (?)', [AB], [3]],
        ['name not in (?)', [AB], [3]],
        ['upper(name) not in (?)', [['A', 'B']], [3]],
        ["json_value(obj, '$.n') in (?)", [[1, 2]], [1, 2]],
        ["json_unquote(json_extract(obj, '$.n')) in (?)", [['1', '2']], [1, 2]],
        ['json_depth(obj) in (?)', [[2, 9]], [2, 3]],
        ['twice(id) in (?)', [[2, 4]], [1, 2]],
        ['exists (select count(*) n from t u where u.id <= t.id having n in (?))', [[1, 3]], [1, 3]],
      ],
      refused: [
        ...AS_TEXT,
        "exact not in ('x', ?)",
        "name not in (if(id > 0, ?, 'x'))",
        "name not in ('x', convert(? using utf8mb4))",
      ],
    },
    (ids) => {
      test.each([
        ['own', [1, 2], [7]],
        ['same(doc)', [1, 2], [1]],
      ])('types says how %s takes an array', async (left, document, items) => {
        const found = (array, types) => ids(`${left} in (?)`, [array], { types });
        expect([await found(items), await found(document, ['json']), await found(items, ['text'])]).toEqual([
          'sql_error',
          [1],
          [2],
        ]);
      });

      test("a missing column is the server's error", async () => {
        expect(await ids('json_compact(nope) in (?)', [[1]])).toBe('sql_error');
      });
    },
  );
});
