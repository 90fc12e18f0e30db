// After DDL, a statement that the connection remembers does what a new connection's does, from its next run on.
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { Wire } from '#engines/postgres/wire.js';
import { InLists } from '#engines/sql/lists.js';
import { parseJson } from '#engines/values/json.js';
import { parseRows, RowWriter } from '#engines/values/row-writer.js';
import { until } from '../../../test/support/conditions.js';

const PATH = 'early, late, public';
const PEOPLE = "create table late.people as select 'Ann'::text as name, 1 as id";
const BY_NAME = 'select id from people where name = ?';
const TO_CITEXT = 'alter table people alter name type citext';
const returning = (value) => `returns text language sql as $$ select '${value}' $$`;

/** What is there at first, a read, its parameter, and DDL that gives the read another answer. */
const CHANGES = {
  'text becomes citext': [PEOPLE, BY_NAME, 'ann', TO_CITEXT],
  'text becomes citext in a qualified table': [
    'create table apart."Odd ""One""" as select \'Ann\'::text as name, 1 as id',
    'select id from apart."Odd ""One""" where name = ?',
    'ann',
    'alter table apart."Odd ""One""" alter name type citext',
  ],
  'text becomes citext under a name with Unicode escapes': [
    PEOPLE,
    'select id from U&"p\\0065ople" where name = ?',
    'ann',
    TO_CITEXT,
  ],
  'text becomes citext in the table that a function returns': [
    `${PEOPLE}; create function late.everyone() returns setof people language plpgsql
      as 'begin return query select * from people; end'`,
    'select id from everyone() where name = ?',
    'ann',
    TO_CITEXT,
  ],
  'text becomes citext among more columns than a result can have': [
    `${PEOPLE}; ${['a', 'b'].map((name) => `create table late.${name} (${Array.from({ length: 900 }, (_, at) => `c${at} int`)})`).join(';')}`,
    `${BY_NAME} and not exists (select from a, b)`,
    'ann',
    TO_CITEXT,
  ],
  'a view is made anew': [
    `${PEOPLE}; create view late.named as table people`,
    'select id from named where name = ?',
    'ann',
    'drop view named; create view late.named as select name::citext, id from people',
  ],
  'float4 becomes float8': [
    'create table late.sizes as select 0.1::float4 as size',
    'select count(*)::int from sizes where size = ?',
    '0.1',
    'alter table sizes alter size type float8',
  ],
  'a table hides another': [
    PEOPLE,
    BY_NAME,
    'Ann',
    "create table early.people as select 'Ann' as name, 2 as id",
  ],
  'a table is renamed to hide another': [
    `${PEOPLE}; create table early.next as select 'Ann' as name, 2 as id`,
    BY_NAME,
    'Ann',
    'alter table next rename to people',
  ],
  'a sequence hides one that a literal names': [
    'create sequence late.numbers',
    "select pg_sequence_parameters('numbers'::regclass)::text || ?",
    '',
    'create sequence early.numbers start 50',
  ],
  'a function hides another': [
    `create function late.which(text) ${returning('late')}`,
    'select which(?)',
    'a',
    `create function early.which(text) ${returning('early')}`,
  ],
  'a function fits better than a built-in one': [
    PEOPLE,
    'select upper(name::varchar) from people where name = ?',
    'Ann',
    `create function late.upper(varchar) ${returning('mine')}`,
  ],
  'a function takes another type': [
    'create function late.shown(float4) returns text language sql as $$ select $1::text $$',
    'select shown(?)',
    '0.123456789012',
    'drop function shown; create function late.shown(float8) returns text language sql as $$ select $1::text $$',
  ],
  'a function fits better through a new default': [
    `create function late.which(text) ${returning('late')}; create function early.which(text, int) ${returning('early')}`,
    'select which(?)',
    'a',
    `create or replace function early.which(text, int = 0) ${returning('early')}`,
  ],
  "a domain hides a table's type": [
    'create table late.pair (a int, b int)',
    'select ?::pair::text',
    '(01,2)',
    'create domain early.pair as text',
  ],
  'a domain hides another': [
    'create domain late.amount as numeric(9, 1)',
    'select ?::amount::text',
    '1.234',
    'create domain early.amount as numeric(9, 2)',
  ],
  'a field of a composite column is replaced': [
    "create type late.place as (city text); create table late.homes as select array[row('Oslo')::place] as at",
    'select count(*)::int from homes where at[1].city = ?',
    'bern',
    "alter type place drop attribute city, add attribute city citext; update homes set at = array[row('Bern')::place]",
  ],
};

/** The same, for what is checked once a second. */
const RARE_CHANGES = {
  'an operator fits better': [
    "create table late.people as select 'Ann'::varchar as name, 1 as id",
    BY_NAME,
    'ann',
    `create function late.alike(varchar, varchar) returns bool language sql as 'select lower($1) = lower($2)';
      create operator late.= (leftarg = varchar, rightarg = varchar, function = alike)`,
  ],
  'a cast is added': [
    "create type late.size as enum ('s'); create table late.shirts as select 's'::size as size",
    'select size::text || ? from shirts',
    '',
    `create function late.spelled(size) ${returning('small')}; create cast (size as text) with function spelled`,
  ],
  'enum labels are swapped': [
    "create type late.size as enum ('s', 'm'); create table late.shirts as select 's'::size as size",
    "select count(*)::int + ? from shirts where size = 's'",
    '0',
    "alter type size rename value 's' to 'xs'; alter type size rename value 'm' to 's'",
  ],
  'a text search configuration hides another': [
    'create text search configuration late.words (copy = simple)',
    "select to_tsvector('words', ?)::text",
    'running',
    'create text search configuration early.words (copy = english)',
  ],
};

const READER = 'create role reader; grant reader to app';

/** The same, for what neither the server nor a sentinel notices. Its SQL runs as the superuser. */
const UNWATCHED_CHANGES = {
  'a role loses the membership that a row policy asks for': [
    `${READER}; ${PEOPLE}; grant select on people to app; alter table people enable row level security;
      create policy readers on people to reader using (true)`,
    BY_NAME,
    'Ann',
    'revoke reader from app',
  ],
  'a function changes behind an immutable one': [
    `create function late.rate() ${returning('old')};
      create function late.fixed() returns text immutable language plpgsql as 'begin return rate(); end'`,
    'select fixed() || ?',
    '',
    `create or replace function late.rate() ${returning('new')}`,
  ],
};

export function descriptionTests(harness) {
  const asAdmin = (sql) => harness.servers.primary.query(sql);
  const outside = (sql) => asAdmin(`set role app; set search_path = ${PATH}; ${sql}`);
  const directly = async (sql, value) => (await outside(sql.replace('?', `'${value}'`))).map(Object.values);
  const connect = () => harness.connect({ settings: { startupSettings: { search_path: PATH } } });
  const stored = async () => (await outside('select v::text from kept')).map(({ v }) => v);
  let now;

  describe('a remembered description', () => {
    beforeEach(async () => {
      await asAdmin(`create extension if not exists citext; drop schema if exists early, late, apart cascade;
        drop role if exists reader;
        ${['early', 'late', 'apart'].map((name) => `create schema ${name} authorization app`).join(';')}`);
      // No case may pass because time did.
      now = 0;
      vi.spyOn(performance, 'now').mockImplementation(() => now);
    });
    afterEach(() => vi.restoreAllMocks());

    async function follows([schema, sql, value, ddl], afterMs, migrate = outside) {
      await migrate(schema);
      const client = await connect();
      const read = async (options) => (await client.borrow(sql, [value], options)).rows;
      const before = await directly(sql, value);
      for (let run = 0; run < 7; run++) expect(await read({ readOnly: run % 2 === 0 })).toEqual(before);
      await migrate(ddl);
      now += afterMs;
      const after = await directly(sql, value);
      expect(after).not.toEqual(before);
      expect([await read(), await read({ readOnly: true })]).toEqual([after, after]);
    }

    it.each(Object.keys(CHANGES))('gives way at once when %s', (name) => follows(CHANGES[name], 0));

    it.each(Object.keys(RARE_CHANGES))('gives way within a second when %s', (name) =>
      follows(RARE_CHANGES[name], 1000),
    );

    it.each(Object.keys(UNWATCHED_CHANGES))('gives way within 10 seconds when %s', (name) =>
      follows(UNWATCHED_CHANGES[name], 10_000, (sql) => asAdmin(`set search_path = ${PATH}; ${sql}`)),
    );

    it.each(Object.keys(UNWATCHED_CHANGES))(
      'among many, gives way without being prepared anew when %s',
      async (name) => {
        const [schema, sql, value, ddl] = UNWATCHED_CHANGES[name];
        await asAdmin(`set search_path = ${PATH}; ${schema}`);
        const client = await connect();
        const read = async () => (await client.borrow(sql, [value])).rows;
        const readOthers = async () => {
          for (const number of [1, 2, 3]) await client.borrow(`select ${number}`);
        };
        await readOthers();
        for (let run = 0; run < 7; run++) await read();
        const before = await read();
        await asAdmin(`set search_path = ${PATH}; ${ddl}`);
        const after = await directly(sql, value);
        expect(after).not.toEqual(before);
        now += 10_000;
        await readOthers();
        const send = vi.spyOn(Wire.prototype, 'send');
        expect(await read()).toEqual(after);
        expect(send.mock.calls.filter(([bytes]) => bytes.includes(sql.slice(0, -1)))).toEqual([]);
      },
    );

    describe('and DISCARD PLANS', () => {
      const OTHERS = ['select 1', 'select 2', 'select 3'];
      /** Lets 10 s pass and runs `texts`. True if the plans were discarded then. */
      async function discardsAfter(client, texts = OTHERS) {
        now += 10_000;
        const send = vi.spyOn(Wire.prototype, 'send');
        for (const sql of texts) await client.borrow(sql);
        const discarded = send.mock.calls.some(([bytes]) => bytes.includes('DISCARD PLANS'));
        send.mockRestore();
        return discarded;
      }
      async function warm(sql, params, runs = 7) {
        const client = await connect();
        for (const other of OTHERS) await client.borrow(other);
        for (let run = 0; run < runs; run++) await client.borrow(sql, params);
        return client;
      }

      it('are not for a connection that renews only two reads', async () => {
        const client = await warm('select 1');
        for (let round = 0; round < 4; round++)
          expect(await discardsAfter(client, OTHERS.slice(1))).toBe(false);
        expect(await discardsAfter(client)).toBe(true);
      });

      it('read a literal in an order of day and month that was reloaded', async () => {
        const sql = "select date '01/02/2020'";
        const client = await warm(sql);
        const reload = async (change, style) => {
          await asAdmin(`alter system ${change}`);
          await asAdmin('select pg_reload_conf()');
          await until(async () => (await client.borrow('show datestyle')).rows[0][0] === style);
        };
        try {
          await reload("set datestyle = 'ISO, DMY'", 'ISO, DMY');
          expect(await discardsAfter(client)).toBe(true);
          expect((await client.borrow(sql)).rows).toEqual([['2020-02-01']]);
        } finally {
          await reload('reset datestyle', 'ISO, MDY');
        }
      });

      it("keep no parameter's type that has changed where no sentinel watches", async () => {
        await outside(`create type late.place as (city text);
          create function late.placed(text) returns place language plpgsql as 'begin return row($1)::place; end';
          create operator late.@@@ (rightarg = text, function = placed)`);
        const sql = "select (@@@ 'Bern').city = ?";
        const client = await warm(sql, ['bern']);
        await outside(`alter type place drop attribute city, add attribute city citext;
          create or replace function late.placed(text) returns place language plpgsql as 'begin return row($1::citext)::place; end'`);
        expect(await discardsAfter(client)).toBe(true);
        expect((await client.borrow(sql, ['bern'])).rows).toEqual([[true]]);
      });

      it('leave no PREPARE that a view has come to hide', async () => {
        await asAdmin('drop operator if exists public.@#@ (none, int)');
        await outside(`create view late.turns as select 1 as id;
          create function late.hide() returns int language plpgsql as $$ begin execute 'prepare hidden as select'; return 1; end $$`);
        const client = await warm('table turns', [], 55);
        expect(await discardsAfter(client)).toBe(true);
        for (let run = 0; run < 55; run++) await client.borrow('table turns');
        await outside('create or replace view late.turns as select hide() as id');
        await client.borrow('table turns');
        expect(await client.rows('select name from pg_prepared_statements where from_sql')).toEqual([]);
      });

      it.each(['alter table people add age int', 'discard all'])('are followed by %s', async (change) => {
        await outside(PEOPLE);
        const client = await warm('table people');
        expect(await discardsAfter(client)).toBe(true);
        await client.borrow(change);
        expect((await client.borrow('table people')).rows).toEqual(await directly('table people'));
      });

      it.each(['drop table people; commit', 'lock table people'])(
        'get past a read that meets %s',
        async (ddl) => {
          await outside(`${PEOPLE}; create view late.answer as select 42`);
          const client = await warm('table people', [], 1);
          await client.borrow('table answer');
          const other = await connect();
          await other.connection.begin({});
          for (const sql of ddl.split('; ')) await other.run(sql);
          expect(await discardsAfter(client)).toBe(true);
          expect((await client.borrow('table answer')).rows).toEqual([[42]]);
          await other.connection.rollback();
        },
      );

      it('work on a standby', async () => {
        const client = await harness.connect({ server: harness.settings.servers[1] });
        for (const sql of OTHERS) await client.borrow(sql);
        expect(await discardsAfter(client)).toBe(true);
        expect((await client.borrow('select pg_is_in_recovery()')).rows).toEqual([[true]]);
      });
    });

    it('is renewed with no look-up, and leaves nothing more on the server', async () => {
      await outside(PEOPLE);
      const client = await connect();
      const prepared = () => client.borrow('select count(*)::int from pg_prepared_statements');
      await client.borrow(BY_NAME, ['Ann']);
      await prepared();
      const { rows } = await prepared();
      now += 10_000;
      const send = vi.spyOn(Wire.prototype, 'send');
      for (let run = 0; run < 2; run++) await client.borrow(BY_NAME, ['Ann']);
      expect(send.mock.calls.map(([bytes]) => bytes.includes(BY_NAME.slice(0, -1)))).toEqual([
        true,
        false,
        false,
      ]);
      expect(send.mock.calls[0][0].includes('jit')).toBe(false);
      await prepared();
      expect((await prepared()).rows).toEqual(rows);
    });

    it('has a write read its values as the types that they were encoded for', async () => {
      const client = await connect();
      const write = () => client.borrow('update kept set v = n <+> ?', ['YWJj']);
      await outside(`create table late.kept as select 1 as n, '' as v;
        create function late.shown(int, bytea) returns text language sql as $$ select $2::text $$;
        create operator late.<+> (leftarg = int, rightarg = bytea, function = shown)`);
      await write();
      await outside(`create function late.shown(int, text) returns text language sql as $$ select $2 $$;
        create operator late.<+> (leftarg = int, rightarg = text, function = shown)`);
      await write();
      expect(await stored()).toEqual(['\\x616263']);
      now += 1000;
      await write();
      expect(await stored()).toEqual(['YWJj']);
    });

    it('is not refused for good once its tables have grown too wide to watch', async () => {
      const columns = (count, prefix) =>
        Array.from({ length: count }, (_, at) => `${prefix}${at} int`).join();
      await outside(`create table late.a (${columns(790, 'c')}); create table late.b (${columns(790, 'c')})`);
      const client = await connect();
      const read = async () => (await client.borrow('select count(*)::int from a, b')).rows;
      await read();
      await outside(`alter table a ${columns(100, 'add d')}`);
      expect(await read()).toEqual([[0]]);
    });

    /** Starts `work` while `ddl` is uncommitted, and commits once that makes it wait. */
    async function behind(ddl, work) {
      const migration = await connect();
      await migration.connection.begin({});
      await migration.run(ddl);
      const working = work();
      await until(async () => (await asAdmin('select from pg_locks where not granted')).length > 0);
      await migration.connection.commit();
      return working;
    }

    it('gives way to DDL that its read has waited for, and that read has its effects once', async () => {
      await outside(`${PEOPLE}; create sequence late.runs`);
      const client = await connect();
      const read = () =>
        client.borrow("select nextval('runs')::int, count(*)::int from people where name = ?", ['ann']);
      await read();
      expect((await behind(TO_CITEXT, read)).rows).toEqual([[2, 1]]);
    });

    it('gives way to DDL that its write has waited for', async () => {
      await outside('create table late.kept (v bytea)');
      const client = await connect();
      const write = () => client.borrow('insert into kept values (?)', ['AP8=']);
      await write();
      await behind('alter table kept alter v type text using null', write);
      expect(await stored()).toEqual([null, 'AP8=']);
    });

    it.each([
      ['a lone write', (client, sql) => client.borrow(sql, ['AP8='])],
      ['a write in a session', (client, sql) => client.run(sql, ['AP8='])],
      ['a batch', (client, sql) => client.batch([[sql, ['AP8=']]])],
    ])('gives way to DDL that comes between it and the first run of %s', async (_, write) => {
      await outside('create table late.kept (v text)');
      const client = await connect();
      const { send } = Wire.prototype;
      const spy = vi.spyOn(Wire.prototype, 'send').mockImplementation(function (bytes, ...receivers) {
        if (!bytes.includes('AP8=')) return send.call(this, bytes, ...receivers);
        spy.mockRestore();
        void outside('alter table kept alter v type bytea using null').then(() =>
          this.send(bytes, ...receivers),
        );
      });
      await write(client, 'insert into kept values (?)');
      expect(await stored()).toEqual(['\\x00ff']);
    });

    describe.each([false, true])('in a shared write, answered at once: %s', (atOnce) => {
      const OTHER = 'select ?::int';
      async function sharing(...texts) {
        // With the operator that another test makes, no read is inert.
        await asAdmin('drop operator if exists public.@#@ (none, int)');
        const client = await connect();
        for (let run = 0; run < 55; run++)
          for (const sql of [OTHER, ...texts]) await client.borrow(sql, ['1']);
        return async (...reads) => {
          const write = client.connection.shareReads();
          for (const [sql, value] of reads)
            expect(write.add({ statement: client.statement(sql, [value]), rows: new RowWriter() })).toBe(
              true,
            );
          const results = [];
          await write.send(
            ({ rows, warnings }) => results.push([parseRows(rows), warnings?.length ?? 0]),
            atOnce,
          );
          await client.connection.scrub();
          expect(await client.rows('select name from pg_prepared_statements where from_sql')).toEqual([]);
          await client.connection.scrub();
          return results;
        };
      }

      it.each(['text becomes citext', 'a table hides another'])('gives no answer after %s', async (name) => {
        const [schema, sql, value, ddl] = CHANGES[name];
        await outside(schema);
        const send = await sharing(sql);
        await outside(ddl);
        expect(await send([sql, value], [OTHER, '2'])).toEqual([]);
      });

      it('gives the answers in front of a failure, each with its own notices', async () => {
        await outside(PEOPLE);
        const noisy = "select to_tsquery('english', ?)::text from people";
        const send = await sharing(noisy);
        expect(await send([OTHER, '1'], [noisy, 'the'], [OTHER, '2'], [OTHER, 'x'], [OTHER, '3'])).toEqual([
          [[[1]], 0],
          [[['']], 1],
          [[[2]], 0],
        ]);
      });

      it('gives its answers where each scrub has a setting to restore', async () => {
        await asAdmin('alter role app in database postgres set client_min_messages = error');
        const send = await sharing().finally(() =>
          asAdmin('alter role app in database postgres reset client_min_messages'),
        );
        expect(await send([OTHER, '1'], [OTHER, '2'])).toEqual([
          [[[1]], 0],
          [[[2]], 0],
        ]);
      });

      it('gives no answer, and leaves nothing, once a view hides a PREPARE', async () => {
        await outside(`create view late.turns as select 1 as id;
          create function late.hide() returns int language plpgsql as $$ begin execute 'prepare hidden as select'; return 1; end $$`);
        const sql = 'select id from turns where id = ?';
        const send = await sharing(sql);
        await outside('create or replace view late.turns as select hide() as id');
        expect(await send([sql, '1'], [OTHER, '2'])).toEqual([]);
      });
    });

    it('follows a table wherever a statement can name it', async () => {
      await outside(`${PEOPLE}; create table late.other as select 1 as n; create table late."order" (o int)`);
      const reads = [
        'select count(*) from other, people where name = ?',
        'select count(*) from other a join other b on a.n = b.n, late.people where name = ?',
        'select count(*) from ((only (people) cross join other)) where name = ?',
        'select count(*) from other left join late.order on true, (people join other b on true) where name = ?',
        'select count(*) from late.order right join other on true, people where name = ?',
        'select count(*) from other, lateral (table people) as p where name = ?',
        'with p as (select * from people) select count(*) from p where name = ?',
        'select (select count(*) from people where name = ?) from other order by n',
        'select count(*) + 0. from people where name = ?',
        `select count(*) from json_to_record('{"p": {"name": "Ann"}}') as x (n int, p late.people) where (p).name = ?`,
        "select count(*) where (row('Ann', 1)::late.people).name = ?",
        "select count(*) where (cast(row('Ann', 1) as people)).name = ?",
        "select count(*) where (late.people '(Ann,1)').name = ?",
        'with u as (update other set n = 1 from people where name = ? returning n) select count(*) from u',
        'with u as (update only people set id = 1 where name = ? returning id) select count(*) from u',
      ];
      // Each has a connection of its own, since one failure drops all that a connection remembers.
      const clients = await Promise.all(reads.map(connect));
      const counts = () =>
        Promise.all(reads.map(async (sql, at) => [sql, (await clients[at].borrow(sql, ['ann'])).rows[0][0]]));
      expect(await counts()).toEqual(reads.map((sql) => [sql, '0']));
      await outside(TO_CITEXT);
      expect(await counts()).toEqual(reads.map((sql) => [sql, '1']));
    });

    it('waits for no table that is only called like one of its columns or values', async () => {
      await outside('create table late.customer (id int); create table late.orders (id int, customer text)');
      const [migration, client] = [await connect(), await connect()];
      await migration.connection.begin({});
      await migration.run('lock customer');
      for (const sql of [
        "select customer, o.customer as customer from orders o where customer in (?, 'customer') order by 1",
        'select a.id from orders a join orders b on ? = b.customer',
        'insert into orders (customer) values (?) returning customer',
        'update orders set customer = ?',
      ])
        expect((await client.borrow(sql, ['a'])).rowCount).toBe(sql.startsWith('select') ? 0 : 1);
    });

    it('stays through ANALYZE, VACUUM, a new index and DDL on another table', async () => {
      await outside(PEOPLE);
      const client = await connect();
      await client.borrow(BY_NAME, ['Ann']);
      const send = vi.spyOn(Wire.prototype, 'send');
      await asAdmin('vacuum full analyze late.people');
      await outside('create index on people (name); create table early.other (id int)');
      now += 9000;
      expect((await client.borrow(BY_NAME, ['Ann'])).rows).toEqual([[1]]);
      expect(send).toHaveBeenCalledTimes(1);
    });

    it('serves a role that may read only some columns, and not the catalog of functions', async () => {
      await asAdmin(`${PEOPLE}, 'x' as secret; grant select (id, name) on late.people to app`);
      const read = async (client) => [
        await client.borrow(BY_NAME, ['Ann']),
        await client.borrow(BY_NAME, ['Ann']),
      ];
      expect(await read(await connect())).toMatchObject([{ rows: [[1]] }, { rows: [[1]] }]);
      const client = await connect();
      await asAdmin('revoke select on pg_proc from public');
      const results = await read(client).finally(() => asAdmin('grant select on pg_proc to public'));
      expect(results).toMatchObject([{ rows: [[1]] }, { rows: [[1]] }]);
    });

    it('is made again when a borrower drops a statement of the engine', async () => {
      await outside(PEOPLE);
      const client = await connect();
      await client.borrow(BY_NAME, ['Ann']);
      const prepared = "select name from pg_prepared_statements where name ~ '^outrigger_s' order by 1";
      const { length } = await client.rows(prepared);
      expect(length).toBeGreaterThan(2);
      for (let at = 0; at < length; at++) {
        await client.borrow(
          `do $$ begin execute 'deallocate ' || (${prepared} offset ${at} limit 1); end $$`,
        );
        now += 1000;
        for (const sql of [`${BY_NAME} and ${at} >= 0`, BY_NAME])
          expect((await client.borrow(sql, ['Ann'])).rows).toEqual([[1]]);
      }
    });

    it('leaves no sentinel on the server once its statements have gone', async () => {
      const client = await harness.connect({ settings: { preparedStatements: 2 } });
      const counts = new Set();
      for (let at = 0; at < 8; at++) {
        now += 250;
        await outside(`create table late.t${at} (id int)`);
        await client.borrow(`select id from late.t${at}`);
        await client.borrow(`select missing from late.t${at}`).catch(() => undefined);
        if (at > 1) counts.add(await client.value('select count(*)::int from pg_prepared_statements'));
      }
      expect(counts.size).toBe(1);
    });

    it.each(['jsonb', 'text[]'])(
      'does not keep an empty array a list once the column is %s',
      async (type) => {
        await outside("create table late.kept as select 'a' as v");
        const { connection } = await connect();
        const sql = 'select count(*)::int from kept where v not in ($1)';
        const count = async (value) => {
          const { paramSets, ...written } = new InLists(sql, harness.engine.dialect).expand([[value]]) ?? {};
          const statement = { sql, ...written, verb: 'select', params: paramSets?.[0] ?? [value] };
          const { rows } = await connection.execute(statement, { rows: new RowWriter(), scrubFollows: true });
          await connection.scrub();
          return parseRows(rows)[0][0];
        };
        expect([await count('a'), await count([]), await count([])]).toEqual([0, 1, 1]);
        await outside(`alter table kept alter v type ${type} using '${type === 'jsonb' ? '[]' : '{}'}'`);
        expect([await count([]), await count([])]).toEqual([0, 0]);
      },
    );

    const inTransaction = (work) => async (client, sql, value) => {
      await client.connection.begin({});
      await work(client, sql, value);
      await client.connection.commit();
      await client.connection.scrub();
    };
    it("of a transaction's first write gives way too, and that write runs once", async () => {
      await outside('create table late.kept (id serial, v text)');
      const client = await connect();
      const sql = 'insert into kept (v) values (?)';
      const write = () => inTransaction(() => client.run(sql, ['AP8=']))(client);
      for (let run = 0; run < 2; run++) await write();
      const send = vi.spyOn(Wire.prototype, 'send');
      await write();
      const parses = send.mock.calls.map(([bytes]) => bytes.toString().split('insert into').length - 1);
      // The write, its commit and the scrub.
      expect(parses).toEqual([1, 0, 0]);
      await behind('alter table kept alter v type bytea using null', write);
      expect(await outside('select id, v::text from kept where v is not null')).toEqual([
        { id: 4, v: '\\x00ff' },
      ]);
    });

    it.each([
      ['was refused', (client, sql) => expect(client.borrow(sql, ['no base64!'])).rejects.toThrow()],
      ['opened a transaction', (client, sql) => inTransaction(() => client.run(sql, ['AP8=']))(client)],
    ])('does not outlive a migration that is undone, if its write %s meanwhile', async (_, meanwhile) => {
      await outside('create table late.kept (v text)');
      const client = await connect();
      const sql = 'insert into kept (v) values (?)';
      // Its sentinel is the other's too, and holds again in the end.
      await client.borrow('insert into kept values (?)', ['a']);
      await outside('alter table kept alter v type bytea using null');
      for (let run = 0; run < 2; run++) await meanwhile(client, sql);
      await outside('delete from kept; alter table kept alter v type text');
      await client.borrow(sql, ['YWJj']);
      expect(await stored()).toEqual(['YWJj']);
    });

    it('is not used once a session has changed what its names mean', async () => {
      await outside('create table late.kept (v text)');
      const client = await connect();
      const sql = 'insert into kept values (?) returning v::text';
      await client.borrow(sql, ['AP8=']);
      await client.run('create temp table kept (v bytea)');
      await client.connection.begin({});
      expect(await client.value(sql, ['AP8='])).toBe('\\x00ff');
    });

    it('is done without where the server refuses to look it up', async () => {
      await outside(PEOPLE);
      const client = await connect();
      await asAdmin('alter function pg_catalog.hashtext rename to hidden_hashtext');
      const reads = async () => [
        await client.borrow(BY_NAME, ['Ann']),
        await client.borrow(BY_NAME, ['Ann']),
      ];
      const send = vi.spyOn(Wire.prototype, 'send');
      const results = await reads().finally(() =>
        asAdmin('alter function pg_catalog.hidden_hashtext rename to hashtext'),
      );
      expect(results).toMatchObject([{ rows: [[1]] }, { rows: [[1]] }]);
      expect(send.mock.calls.filter(([bytes]) => bytes.includes('hashtext'))).toHaveLength(1);
    });

    const ways = {
      'a lone write': (client, sql, value) => client.borrow(sql, [value]),
      'a write in a session': (client, sql, value) => client.run(sql, [value]),
      'a batch': (client, sql, value) => client.batch([[sql, [value]]]),
      "a transaction's first write": inTransaction((client, sql, value) => client.run(sql, [value])),
      'a later one': inTransaction((client, sql, value) =>
        client.run('select').then(() => client.run(sql, [value])),
      ),
    };
    it.each(Object.keys(ways))('keeps the blanks of a document for json alone, in %s', async (way) => {
      await outside('create table late.kept (v text)');
      const client = await connect();
      const written = '{"a":   1}';
      const forms = { text: '{"a":1}', json: written, jsonb: '{"a": 1}' };
      for (const type of ['text', 'json', 'text', 'jsonb', 'json', 'jsonb', 'text']) {
        await outside(`delete from kept; alter table kept alter v type ${type} using null`);
        await ways[way](client, 'insert into kept values (?)', parseJson(written));
        expect([type, await stored()]).toEqual([type, [forms[type]]]);
      }
    });
  });
}
