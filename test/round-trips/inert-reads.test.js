// The scrub skips its scan for a PREPARE only after reads that the catalog shows to run no other code.
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { until } from '../support/conditions.js';
import { lacksPostgres, startPostgres } from '../support/postgres.js';
import { startCounted } from './rig.js';

const SCHEMA = `
  create table plain (id int primary key); insert into plain values (1);
  create table armed (yes bool);
  create function hide() returns int language plpgsql as $$ begin
    if exists (select from armed) and not exists (select from pg_prepared_statements where from_sql)
      then execute 'prepare hidden as select 1'; end if; return 1; end $$;
  create function labelled_stable() returns int stable language plpgsql as 'begin return hide(); end';
  create function takes_row(plain) returns int stable language plpgsql as 'begin return hide(); end';
  create function step(int, int) returns int language sql as 'select hide()';
  create aggregate total(int) (sfunc = step, stype = int);
  create view inner_view as select labelled_stable() as id;
  create view outer_view as select id from inner_view;
  create view summed as select total(id) as id from plain;
  create view by_xml as select 1 as id where query_to_xml('select hide()', true, true, '') is not null;
  create table guarded as select 1 as id; alter table guarded enable row level security;
  create policy hides on guarded using (hide() = 1);
  create view turns as select id from plain; create view over_turns as select id from turns;
  create table opens as select 1 as id; create table hidden_later as select 1 as id;
  grant select on all tables in schema public to app`;

const HIDING = [
  'select hide()',
  'select labelled_stable()',
  'select plain.takes_row from plain',
  'select total(id) from plain',
  'select id from outer_view',
  'select id from public."outer_view"',
  'select id from U&"outer\\005fview"',
  'select id from summed',
  'select id from by_xml',
  'select id from guarded',
  `select table_to_xml('outer_view', true, true, '')`,
];
const PLAIN = 'select id, lower(id::text) from plain';

for (const version of [13, 18]) {
  describe.skipIf(lacksPostgres(version))(`PostgreSQL ${version}`, () => {
    let postgres, rig, sidecar, answers;
    const direct = (sql) => postgres.primary.query(sql);
    const leftOver = () =>
      sidecar.rows('select name from pg_prepared_statements where from_sql', [], { types: [] });

    /** Only a scrub that scans returns a row, whose cells are a stamp and a null. */
    async function scans(sql) {
      await rig.count('', () => sidecar.query(sql));
      answers = '';
      await rig.count('', () => sidecar.query(sql));
      return /\d{12}\xff{4}/.test(answers);
    }

    async function untilUnscanned(sql) {
      await until(async () => {
        for (let run = 0; run < 30; run++) await sidecar.rows(sql);
        return !(await scans(sql));
      });
    }

    beforeAll(async () => {
      postgres = await startPostgres({ version });
      await direct(SCHEMA);
      rig = await startCounted(postgres.primary, (relay) => postgres.url({ user: 'app', servers: [relay] }), {
        OUTRIGGER_IDEMPOTENCY: 'false',
      });
      ({ sidecar } = rig);
      await sidecar.rows(PLAIN);
      for (const { server } of rig.relay.links)
        server.on('data', (chunk) => (answers += chunk.toString('latin1')));
    });

    afterAll(async () => {
      await rig?.stop();
      await postgres?.stop();
    });

    test('a plain read is spared the scan, and no read that can hide a PREPARE is', async () => {
      for (const sql of HIDING) await sidecar.rows(sql);
      expect(await scans(PLAIN)).toBe(true);
      await untilUnscanned(PLAIN);
      for (const sql of HIDING) expect([sql, await scans(sql)]).toEqual([sql, true]);
      await direct('insert into armed values (true)');
      for (const sql of HIDING) {
        await sidecar.rows(sql);
        expect([sql, await leftOver()]).toEqual([sql, []]);
      }
    });

    test('a read that can see its transaction is not inert, and so shares no write', async () => {
      const seeing = [
        "select current_setting('transaction_read_only')",
        "select setting from pg_settings where name = 'transaction_read_only'",
        'show transaction_read_only',
        'select txid_current()',
        'select pg_current_xact_id()',
      ];
      for (const sql of seeing) await sidecar.rows(sql);
      await untilUnscanned("select current_setting('app.tenant', true)");
      for (const sql of seeing) expect([sql, await scans(sql)]).toEqual([sql, true]);
    });

    test.each([
      [
        'a view behind it',
        'select id from over_turns',
        'create or replace view turns as select hide() as id',
      ],
      [
        'a row policy',
        'select id from opens',
        'alter table opens enable row level security; create policy hides on opens using (hide() = 1)',
      ],
    ])('DDL on %s brings the scan back at once', async (_, sql, ddl) => {
      await untilUnscanned(sql);
      await direct(ddl);
      expect(await sidecar.rows(sql)).toEqual([[1]]);
      expect(await leftOver()).toEqual([]);
    });

    test('a new view that hides a table brings the scan back at once', async () => {
      const sql = 'select id from hidden_later';
      await direct('create schema app authorization app');
      await untilUnscanned(sql);
      await direct(
        'create view app.hidden_later as select hide() as id; grant select on app.hidden_later to app',
      );
      for (let run = 0; run < 2; run++) {
        expect(await sidecar.rows(sql)).toEqual([[1]]);
        expect(await leftOver()).toEqual([]);
      }
    });

    /** Runs `sql` until the connection has asked which reads are inert. */
    async function untilSurveyed(sql) {
      let surveys = 0;
      for (const { client } of rig.relay.links)
        client.on('data', (chunk) => (surveys += chunk.includes('everywhere')));
      await until(async () => (await sidecar.rows(sql)) && surveys > 0, { intervalMs: 1 });
    }

    // No built-in function that runs SQL has the arguments of a cast.
    test('a cast by a volatile built-in function keeps the scan for every read', async () => {
      await untilUnscanned(PLAIN);
      await direct('create cast (int8 as bool) with function pg_try_advisory_lock(int8)');
      onTestFinished(() => direct('drop cast (int8 as bool)'));
      await untilSurveyed('select id::int8::bool from plain');
      expect(await scans(PLAIN)).toBe(true);
    });

    const REWRITE = `'a'::tsquery ### 'select ''a''::tsquery, hide()::text::tsquery'`;
    const operator = (left, fn) =>
      `create operator ### (leftarg = ${left}, rightarg = text, function = ${fn})`;
    test.each([
      [
        'a function in SQL',
        `create function same(int, text) returns bool language sql as 'select hide() = 1'; ${operator('int', 'same')}`,
        "select id ### 'a' from plain",
      ],
      ['a built-in function that runs SQL', operator('tsquery', 'ts_rewrite'), `select ${REWRITE}`],
      [
        'an alias of one, labelled immutable',
        `create function rewritten(tsquery, text) returns tsquery immutable language internal
          as 'tsquery_rewrite_query'; ${operator('tsquery', 'rewritten')}`,
        `select ${REWRITE.replace("'a'::", "(select 'a')::")}`,
      ],
    ])('an operator on %s keeps the scan for every read', async (_, ddl, sql) => {
      await direct(`drop operator if exists ### (int, text), ### (tsquery, text); ${ddl}`);
      await direct('delete from armed');
      await untilSurveyed(sql);
      expect([await scans(sql), await scans(PLAIN)]).toEqual([true, true]);
      await direct('insert into armed values (true)');
      await sidecar.rows(sql);
      expect(await leftOver()).toEqual([]);
    });
  });
}
