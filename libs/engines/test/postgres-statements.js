// Statements mean what they do in psql. For every way of reaching PostgreSQL.
import { describe, expect, it } from 'vitest';
import { InLists } from '#engines/sql/lists.js';
import { parseRows } from '#engines/values/row-writer.js';
import { failureOf } from './conformance/harness.js';

export function statementTests(harness) {
  const outside = (sql) => harness.servers.primary.query(`set role app; ${sql}`);

  describe('maxRows', () => {
    it.each([
      ['a function', 'select note(g) from generate_series(1, 10) g'],
      ['a quoted function', 'select public."note"(g) from generate_series(1, 10) g'],
      ['a view of a view', 'select * from noting_twice'],
      ['an operator', 'select @#@ g from generate_series(1, 10) g'],
    ])('does not cut short a select that writes through %s', async (_, sql) => {
      await outside(`create or replace function note(n int) returns int language sql
          as $$ insert into items (id) values (n) returning id $$;
        create or replace view noting as select note(g) from generate_series(1, 10) g;
        create or replace view noting_twice as select * from noting;
        drop operator if exists @#@ (none, int); create operator @#@ (rightarg = int, function = note)`);
      const client = await harness.connect();
      for (const run of [client.borrow, client.borrow, client.run]) {
        expect(await run.call(client, sql, [], { rows: { maxRows: 1 } })).toMatchObject({
          rows: [[1]],
          truncated: true,
        });
        expect((await harness.observer.run('delete from items')).rowCount).toBe(10);
      }
    });

    it('stops a select that cannot write', async () => {
      const client = await harness.connect();
      const sql = 'select 1 / (100 - g), random() < 2 from generate_series(1, 200) g';
      expect((await client.borrow(sql, [], { rows: { maxRows: 1 } })).rows).toEqual([[0, true]]);
    });
  });

  describe('a batch', () => {
    it.each(['int', 'undone_kind'])('returns no %s row of a set whose commit has failed', async (type) => {
      await harness.observer.run(`do $$ begin
        drop table if exists undone; drop type if exists undone_kind; create type undone_kind as enum ('1', '2');
        create table undone (v ${type} unique deferrable initially deferred); end $$`);
      const client = await harness.connect();
      const insert = `insert into undone values (?::text::${type}) returning v, v::text`;
      const { results, error } = await client.batch([[insert, ['1'], ['2'], ['1']]]);
      expect(error.fields).toMatchObject({ sqlState: '23505', paramSetIndex: 2 });
      expect(results).toMatchObject([{ rowCount: 2, rowCounts: [1, 1] }]);
      expect(results[0].rows.map(([, text]) => text)).toEqual(['1', '2']);
    });

    const tables = `drop schema if exists tenant cascade; drop table if exists public.doc; create schema tenant;
      create table public.doc (v text); create table tenant.doc (v bytea); create table tenant.own (v jsonb);
      create or replace function public.enter() returns text language sql
        as $$ select set_config('search_path', 'tenant, public', false) $$`;
    const stored = () =>
      outside(`select encode(v, 'hex') as doc, (select v::text from tenant.own) as own from tenant.doc`);
    const create = () =>
      harness.servers.primary.query('grant create on database postgres to app').then(() => outside(tables));

    it.each(
      [
        "select set_config('search_path', 'tenant, public', false)",
        'select enter()',
        'insert into items (id, name) values (1, enter())',
        "update pg_settings set setting = 'tenant, public' where name = 'search_path'",
      ].flatMap((sql) => [true, false].map((atomic) => [sql, atomic])),
    )('follows the search_path after %s, in a transaction: %s', async (sql, atomic) => {
      await create();
      const client = await harness.connect();
      if (atomic) await client.connection.begin({});
      const { error } = await client.batch([
        ['insert into doc values (?)', ['AP8=']],
        [sql],
        ['insert into doc values (?)', ['AP8=']],
        ['insert into own values (?)', ['5']],
      ]);
      expect(error).toBeUndefined();
      if (atomic) await client.connection.commit();
      expect(await stored()).toEqual([{ doc: '00ff', own: '"5"' }]);
    });

    it.each(['copy', 'items'])('fills the table %s that SELECT INTO has just made', async (table) => {
      const client = await harness.connect();
      await client.connection.begin({});
      const { results, error } = await client.batch([
        [`select ''::bytea as name into temp ${table} limit 0`],
        [`insert into ${table} (name) values (?) returning encode(name, 'hex')`, ['AP8=']],
      ]);
      expect([error, results[1]?.rows]).toEqual([undefined, [['00ff']]]);
    });

    it.each([true, false])('mixes items with and without types, in a transaction: %s', async (atomic) => {
      const { connection } = await harness.connect();
      const typed = { sql: 'select length($1)', verb: 'select', paramSets: [['AP8=']], types: ['bytea'] };
      const plain = { ...typed, types: undefined };
      const bare = { sql: 'select 7', verb: 'select', paramSets: [[]] };
      if (atomic) await connection.begin({});
      const items = [typed, bare, typed, plain, typed, typed, bare];
      const { results, error } = await connection.executeBatch(items, { rows: {} });
      expect(error).toBeUndefined();
      expect(results.map(({ rows }) => parseRows(rows)[0][0])).toEqual([2, 7, 2, 4, 2, 2, 7]);
    });

    it('stores nothing wrongly encoded when a trigger changes the search_path', async () => {
      await create();
      await outside(`create or replace function entering() returns trigger language plpgsql
          as $$ begin perform enter(); return new; end $$;
        create trigger entering after insert on public.doc for each row execute function entering()`);
      const client = await harness.connect();
      await client.connection.begin({});
      const { error } = await client.batch([
        ["insert into doc values ('')"],
        ['insert into doc values (?)', ['AP8=']],
      ]);
      await client.connection.commit().catch(() => undefined);
      expect(await stored()).toEqual(error ? [] : [{ doc: '00ff', own: null }]);
    });

    it('runs a procedure that commits once for each set, and stops at a failure', async () => {
      await outside(`create or replace procedure put(n int) language plpgsql
        as $$ begin insert into items (id) values (n); commit; end $$`);
      const client = await harness.connect();
      const { results, error } = await client.batch([['call put(?)', [1], [2], [2], [3]]]);
      expect(error).toMatchObject({ code: 'constraint_violation', fields: { paramSetIndex: 2 } });
      expect([results[0].rowCounts.length, await client.ids()]).toEqual([2, [1, 2]]);
    });
  });

  describe('an IN list', () => {
    const rows = `(values (1, 'a', '{a,b}'::text[], '[1]'::jsonb), (2, 'b', '{c}', '"b"'), (3, 'c', '{c,c}', '1'),
      (4, null, '{{a,b},{c,d}}', '[1,2]'), (5, null, '{}', '[]'), (6, null, null, '[null]'))
      as t (id, name, tags, doc)`;
    async function ids(condition, ...values) {
      const { connection } = await harness.connect();
      const sql = `select id from ${rows} where ${condition} order by id`;
      const paramSets = values.map((value) => [value]);
      const item = { sql, paramSets, ...new InLists(sql, harness.engine.dialect).expand(paramSets) };
      const { results, error } = await connection.executeBatch([{ ...item, verb: 'select' }], { rows: {} });
      return error?.code ?? parseRows(results[0].rows).flat();
    }

    it.each([
      ['name not in ($1::text::varchar(9))', ['a', 'b'], [3]],
      ['name not in (($1)::text)', ['a', 'b'], [3]],
      ['name not in (cast($1 as character varying) collate "C")', ['a', 'b'], [3]],
      ['name not in ($1)', [['a', 'b']], 'invalid_request'],
      ['tags in ($1)', ['a', 'b'], [1]],
      [
        'tags in ($1)',
        [
          ['a', 'b'],
          ['c', 'd'],
        ],
        [4],
      ],
      ['tags in ($1)', [], [5]],
      ['tags not in ($1)', [], [1, 2, 3, 4]],
      ['tags in (cast($1 as text[]))', ['c', 'c'], [3]],
      ['doc in ($1)', [1], [1]],
      ['doc not in ($1)', [1, 2], [1, 2, 3, 5, 6]],
      ['doc in ($1)', [], [5]],
      ['doc in ($1)', [null], [6]],
      ['doc in (cast($1 as jsonb))', [1], [1]],
      ['doc = any($1)', [[1], 'b'], [1, 2]],
      ['id not in ($1)', [null], []],
      ["name not in ('x', $1)", ['a', 'b'], 'invalid_request'],
      ['name not in ($1, $1)', ['a', 'b'], 'invalid_request'],
      ['name not in (select $1)', ['a', 'b'], 'invalid_request'],
      ['name not in (lower($1))', ['a', 'b'], 'invalid_request'],
      ['name not in (values ($1))', ['a', 'b'], 'invalid_request'],
      ["name not in (select 'x' where true union select $1)", ['a', 'b'], 'invalid_request'],
      ["(id, name) not in ((1, $1), (2, 'x'))", ['a', 'b'], 'invalid_request'],
      ['name <> all (array[$1])', ['a', 'b'], 'invalid_request'],
      ['name <> all ($1)', ['a', 'b'], [3]],
      ['name in (select unnest($1::text[]))', ['a', 'b'], [1, 2]],
      ['name in (select jsonb_array_elements_text($1::text::jsonb))', ['a', 'b'], [1, 2]],
      ["doc in ('1', $1)", [1], [1, 3]],
      ['doc::text = $1', [1], [1]],
      ['id in (select 2 where doc::text = $1 union all select 1)', [1], [1]],
    ])('reads %s with %j', async (condition, value, expected) => {
      expect(await ids(condition, value)).toEqual(expected);
    });

    it('compares an array column with arrays of unequal lengths', async () => {
      expect(await ids('tags in ($1)', ['a', 'b'], [], '{c,c}')).toEqual([1, 5, 3]);
    });

    it('takes a document of any length, and no list of that length', async () => {
      const long = Array.from({ length: 70_000 }, (_, index) => index);
      expect(await ids('doc in ($1) or id = 1', long)).toEqual([1]);
      expect(await ids('id in ($1)', long)).toBe('invalid_request');
    });
  });

  describe('a number for a column that has become binary', () => {
    const ways = {
      'a lone write': (client, sql) => client.borrow(sql, [1234]),
      'a write in a session': (client, sql) => client.run(sql, [1234]),
      async 'a batch that commits each set'(client, sql) {
        const { error } = await client.batch([['select 1'], [sql, [1234], [1234]], ['select ?', ['a']]]);
        if (error) throw error;
      },
      async 'a transaction'(client, sql) {
        await client.connection.begin({});
        await client.run(sql, [1234]).finally(() => client.connection.commit().catch(() => undefined));
      },
      async 'a batch in a transaction'(client, sql) {
        await client.connection.begin({});
        const { error } = await client.batch([[sql, [1234]]]);
        await client.connection.commit().catch(() => undefined);
        if (error) throw error;
      },
    };
    const texts = ['insert into turned values (?)', 'update turned set v = ?'];
    const cases = Object.keys(ways).flatMap((way) => texts.map((sql) => [way, sql]));
    const stored = async () =>
      (await outside('select distinct v::text from turned where v is not null')).map(({ v }) => v);

    it.each(cases)('is refused in %s: %s', async (way, sql) => {
      await outside('drop table if exists turned; create table turned as select null::int as v');
      const client = await harness.connect();
      const write = () => ways[way](client, sql);
      for (const type of ['int', 'jsonb', 'numeric', 'text']) {
        await outside(`alter table turned alter v type ${type} using null`);
        await write();
        await write();
        expect(await stored()).toEqual(['1234']);
        await outside('alter table turned alter v type bytea using null');
        expect(await failureOf(write())).toMatchObject({ code: 'invalid_request' });
        expect(await stored()).toEqual([]);
      }
      // A change that numbers do not mind costs no error.
      for (const type of ['text', 'int', 'jsonb']) {
        await outside(`alter table turned alter v type ${type} using null`);
        await write();
        expect(await stored()).toEqual(['1234']);
      }
    });
  });

  describe('a warm statement', () => {
    it('writes by the operators of a column that has become citext', async () => {
      await harness.servers.primary.query('create extension if not exists citext');
      await outside(
        "drop table if exists people; create table people (email text); insert into people values ('A')",
      );
      const client = await harness.connect();
      const remove = async () => (await client.borrow('delete from people where email = ?', ['a'])).rowCount;
      expect([await remove(), await remove()]).toEqual([0, 0]);
      await outside('alter table people alter email type citext');
      expect(await remove()).toBe(1);
    });

    it.each([
      ['bytea', 'AP8='],
      ['jsonb', '1234'],
    ])('updates a column that has gone from text to %s', async (type, value) => {
      await outside('drop table if exists grown; create table grown as select null::text as v');
      const client = await harness.connect();
      const update = () => client.borrow('update grown set v = ?', [value]);
      await update();
      await outside(`alter table grown alter v type ${type} using null`);
      await update();
      expect(await harness.observer.value('select v from grown')).toEqual(value);
    });

    it.each([
      ['dropped', 'drop type old_state'],
      ['kept', 'select'],
    ])('follows an enum that is replaced, the old one being %s', async (_, last) => {
      await outside(`drop table if exists jobs; drop type if exists state, old_state;
        create type state as enum ('new'); create table jobs (s state, all_of state[])`);
      const client = await harness.connect();
      const use = async (value) => {
        await client.borrow('insert into jobs values (?, ?)', [value, [value]]);
        return (
          await client.borrow('select s, all_of from jobs where s = ? and all_of = ?', [value, [value]])
        ).rows;
      };
      await use('new');
      await outside(`alter type state rename to old_state; create type state as enum ('new', 'done');
        alter table jobs alter s type state using s::text::state, alter all_of type state[] using all_of::text::state[]; ${last}`);
      expect(await use('done')).toEqual([['done', ['done']]]);
    });

    it.each([
      ['float4', 'float8', 0.1, 0.1],
      ['date', 'timestamp', '2024-01-02', '2024-01-02T03:04:05'],
      ['float4[]', 'float8[]', [1], [0.123456789012]],
      ['integer', 'bytea', '1234', '1234'],
      ['bigint', 'jsonb', '1234', '1234'],
    ])('keeps the whole value after a column goes from %s to %s', async (from, to, before, after) => {
      await outside(`drop table if exists grown; create table grown (id int, v ${from})`);
      const client = await harness.connect();
      const use = async (id, value) => {
        await client.borrow('insert into grown values (?, ?)', [id, value]);
        return (await client.borrow('select id from grown where v = ?', [value])).rows;
      };
      await use(1, before);
      await outside(`alter table grown alter v type ${to} using null`);
      expect(await use(2, after)).toEqual([[2]]);
      expect(await harness.observer.value('select v from grown where id = 2')).toEqual(after);
    });

    it('reads the clock again inside an array or range literal', async () => {
      const client = await harness.connect();
      const read = async () =>
        (await client.borrow("select '{now}'::timestamptz[], '[now,)'::tstzrange")).rows;
      expect(await read()).not.toEqual(await read());
    });
  });

  it.each([[5], [true], [{ a: 1 }]])('refuses %j for a bytea', async (value) => {
    await outside('create table if not exists bytes (v bytea)');
    const client = await harness.connect();
    const sql = 'insert into bytes values (?)';
    await client.borrow(sql, [null]);
    const errors = [
      await failureOf(client.borrow(sql, [value])),
      await failureOf(client.run(sql, [value])),
      (await client.batch([[sql, [value]]])).error,
    ];
    for (const error of errors)
      expect(error).toMatchObject({ code: 'invalid_request', message: expect.stringContaining('base64') });
    expect(await outside('select from bytes where v is not null')).toEqual([]);
  });

  it('lists a foreign key to a partitioned table once', async () => {
    await outside(`create table parts (id int primary key) partition by list (id);
      create table part_1 partition of parts for values in (1); create table part_2 partition of parts for values in (2);
      create table uses (id int references parts)`);
    const keys = await harness.engine.metadata.keys(harness.observer.connection, { table: 'uses' });
    expect(keys.map(({ references }) => references.table)).toEqual(['parts']);
  });

  it.each([
    ['ISO, DMY', '2024-02-01'],
    ['SQL, DMY', '2024-02-01'],
    ['German', '2024-02-01'],
    ['Postgres, MDY', '2024-01-02'],
  ])('reads 01/02/2024 by the DateStyle %s of the database', async (style, date) => {
    const database = style.replace(/\W/g, '').toLowerCase();
    await harness.servers.primary.query(`create database ${database}`);
    await harness.servers.primary.query(`alter database ${database} set datestyle = '${style}'`);
    const [primary] = harness.settings.servers;
    const server = { ...primary, jdbcUrl: primary.jdbcUrl?.replace(/postgres$/, database) };
    const client = await harness.connect({ server, settings: { database } });
    for (const before of ['select 1', "set datestyle = 'ISO, YMD'", 'prepare mine as select 1']) {
      await client.borrow(before);
      expect((await client.borrow('select ?::date', ['01/02/2024'])).rows).toEqual([[date]]);
    }
  });
}
