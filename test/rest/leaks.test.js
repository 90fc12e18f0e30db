import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

let postgres;
beforeAll(async () => {
  postgres = await startPostgres();
  await postgres.primary.query(`
    create role tenant; grant tenant to app;
    create table things (id int primary key); create sequence numbers;
    create function lose_path() returns text language sql as $$ select set_config('search_path', '', false) $$;
    create table audited (id int); create table seen (tenant text);
    create function note_tenant() returns trigger language plpgsql as
      $$ begin insert into seen values (current_setting('app.tenant', true)); return null; end $$;
    create constraint trigger late after insert on audited initially deferred for each row execute function note_tenant();
    grant all on things, audited, seen, numbers to app`);
});
afterAll(() => postgres?.stop());

const STATE = `select current_user::text, session_user::text,
  nullif(current_setting('app.tenant', true), ''),
  (select json_object_agg(name, setting order by name) from pg_catalog.pg_settings),
  (select count(*)::int from pg_catalog.pg_class where relnamespace = pg_my_temp_schema()),
  (select count(*)::int from pg_catalog.pg_locks where locktype = 'advisory' and pid = pg_backend_pid()),
  (select count(*)::int from pg_listening_channels()),
  (select count(*)::int from pg_catalog.pg_cursors where name <> ''),
  (select count(*)::int from pg_catalog.pg_prepared_statements where from_sql),
  pg_backend_pid()`;

const TRACES = [
  "set app.tenant = 'acme'",
  "select set_config('app.tenant', 'acme', false)",
  "set work_mem = '77MB'",
  "set statement_timeout = '1h'",
  "set datestyle = 'German'",
  "set client_encoding = 'LATIN1'",
  "set timezone = 'Asia/Tokyo'",
  'set session characteristics as transaction isolation level serializable',
  'create temp table things (other text)',
  'select pg_advisory_lock(7)',
  'select pg_advisory_lock_shared(7, 8)',
  'listen news',
  'declare held cursor with hold for select 1',
  "select nextval('numbers')",
  'prepare mine as select 1',
  "do $$ begin execute 'prepare hidden as select 2'; end $$",
  "select set_config('search_path', '', false)",
  'select public.lose_path()',
  'set role tenant',
];

describe.each(['postgres', 'app'])('successive borrowers of a pool of one, as %s', (user) => {
  let sidecar;
  /** It ends with the backend's process id, so that equal states also mean the same connection. */
  let fresh;
  const expectFresh = async () => expect(await sidecar.rows(STATE)).toEqual(fresh);
  beforeAll(async () => {
    const url = `${postgres.url({ user })}?options=${encodeURIComponent('-c work_mem=9MB')}`;
    sidecar = await startSidecar({ url, env: { OUTRIGGER_POOL_MAX: '1' } });
    // A library stays loaded, and its settings stay listed.
    await sidecar.rows('do $$ begin end $$');
    fresh = await sidecar.rows(STATE);
  });
  afterAll(() => sidecar?.stop());

  test('start with the configured settings', () => {
    expect(fresh[0][3]).toMatchObject({ work_mem: '9216', application_name: 'outrigger' });
  });

  test.each(TRACES)('do not see: %s', async (sql) => {
    await sidecar.rows(sql);
    await expectFresh();
  });

  test('do not see what a whole session left', async () => {
    const { session } = (await sidecar.post('/v1/sessions', { autoCommit: true })).body;
    for (const sql of TRACES)
      expect((await sidecar.post(`/v1/sessions/${session}/query`, { sql })).status).toBe(200);
    const dirty = (await sidecar.post(`/v1/sessions/${session}/query`, { sql: STATE })).body.rows[0];
    expect(dirty).toEqual(['tenant', user, 'acme', expect.anything(), 1, 2, 1, 1, 2, fresh[0].at(-1)]);
    await sidecar.delete(`/v1/sessions/${session}`);
    await expectFresh();
  });

  test('do not see the last value of a sequence', async () => {
    await sidecar.rows("select nextval('numbers')");
    expect((await sidecar.query('select lastval()')).body.sqlState).toBe('55000');
    await expectFresh();
  });

  test('cannot predict random() from a seed', async () => {
    const afterSeed = async () => (
      await sidecar.rows('select setseed(0.5)'),
      sidecar.rows('select random()')
    );
    expect(await afterSeed()).not.toEqual(await afterSeed());
  });

  test('find an unqualified table after a committed transaction emptied the path', async () => {
    const statements = [{ sql: "set search_path = ''" }, { sql: 'select 1' }];
    expect((await sidecar.post('/v1/batch', { statements })).status).toBe(200);
    await sidecar.rows('select * from things');
    await expectFresh();
  });

  test('are scrubbed after a statement that fails', async () => {
    const { body } = await sidecar.query('select 1 / length(pg_advisory_lock(9)::text)');
    expect(body.sqlState).toBe('22012');
    await expectFresh();
  });

  test('can write after another made its connection read-only, and no failover is counted', async () => {
    const statements = [
      { sql: 'set default_transaction_read_only = on' },
      { sql: 'insert into things values (1)' },
    ];
    const refused = await sidecar.post('/v1/batch', { statements, atomic: false });
    expect(refused.body).toMatchObject({ code: 'read_only', statementIndex: 1 });
    await sidecar.rows('set default_transaction_read_only = on');
    expect((await sidecar.query('insert into things values (2) on conflict do nothing')).status).toBe(200);
    expect(await sidecar.status()).toMatchObject({ switches: 0, readOnly: false });
    await expectFresh();
  });

  test('can commit a write after a read-only session', async () => {
    for (const [options, statements] of [
      [{ readOnly: true }, ['select 1']],
      [
        { autoCommit: true },
        ['begin', 'delete from things where id = 3', 'insert into things values (3)', 'commit'],
      ],
    ]) {
      const path = `/v1/sessions/${(await sidecar.post('/v1/sessions', options)).body.session}`;
      for (const sql of statements) expect((await sidecar.post(`${path}/query`, { sql })).status).toBe(200);
      await sidecar.delete(path);
    }
    await expectFresh();
  });

  test.each(['deallocate all', 'discard all', 'deallocate outrigger_r2', 'discard plans'])(
    'survive %s',
    async (sql) => {
      await sidecar.rows('select ?::int', [1]);
      await sidecar.rows(sql);
      expect(await sidecar.rows('select ?::int', [2])).toEqual([[2]]);
      await sidecar.rows("set work_mem = '77MB'");
      await expectFresh();
    },
  );

  test("cannot replace a statement of the scrub's with their own", async () => {
    const swap = `do $$ begin
      execute 'deallocate outrigger_r2'; execute 'prepare outrigger_r2 as select 1';
      perform set_config('app.tenant', 'acme', false); end $$`;
    await sidecar.rows(swap);
    await expectFresh();
  });

  test('keep their settings until a deferred trigger has run', async () => {
    await sidecar.rows("insert into audited select length(set_config('app.tenant', ?, false))", [user]);
    expect(await sidecar.rows('select count(*)::int from seen where tenant = ?', [user])).toEqual([[1]]);
    await expectFresh();
  });

  test.each(['begin', 'START TRANSACTION', 'commit', 'savepoint a'])(
    'are pointed to sessions for %s',
    async (sql) => {
      const { status, body } = await sidecar.query(sql);
      expect([status, body.code]).toEqual([400, 'invalid_request']);
      expect(body.detail).toContain('/v1/sessions');
      await expectFresh();
    },
  );

  test.runIf(user === 'postgres')('do not keep a changed session authorization', async () => {
    await sidecar.rows('set session authorization app');
    await expectFresh();
    await sidecar.rows("select set_config('session_authorization', 'app', false)");
    await expectFresh();
  });
});
