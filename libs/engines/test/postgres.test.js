import { chownSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConnectionLostError } from '#errors/errors.js';
import { Wire } from '#engines/postgres/wire.js';
import { PASSWORDS } from '../../../test/support/postgres.js';
import { failureOf } from './conformance/harness.js';
import { describeConformance } from './conformance/suite.js';
import { tlsTests } from './conformance/tls.js';
import { descriptionTests } from './postgres-descriptions.js';
import { postgresFixture } from './postgres-fixture.js';
import { heldRowTests } from './postgres-held-rows.js';
import { outcomeTests } from './postgres-outcomes.js';
import { statementTests } from './postgres-statements.js';

describeConformance(postgresFixture, (harness) => {
  describe('remembered statements', () => rememberedTests(harness));
  describe('PostgreSQL sessions', () => sessionTests(harness));
  describe('PostgreSQL errors', () => errorTests(harness));
  statementTests(harness);
  descriptionTests(harness);
  outcomeTests(harness);
  heldRowTests(harness);
  tlsTests(harness, {
    encrypted: 'select ssl from pg_stat_ssl where pid = pg_backend_pid()',
    async enable({ cert, key }) {
      const { primary } = harness.servers;
      const { uid, gid } = statSync(primary.dataDir);
      for (const [name, text] of Object.entries({ 'server.crt': cert, 'server.key': key })) {
        writeFileSync(join(primary.dataDir, name), text, { mode: 0o600 });
        chownSync(join(primary.dataDir, name), uid, gid);
      }
      await primary.configure({ ssl: true });
    },
  });
});

function rememberedTests(harness) {
  it.each([
    ['text', 'bytea', 'AP8='],
    ['bytea', 'text', 'AP8='],
    ['text', 'jsonb', 'plain'],
    ['integer', 'numeric', '1.50'],
    ['integer', 'text', 'word'],
    ['text', 'date', '2024-01-02'],
  ])('write and find the same value after a column goes from %s to %s', async (from, to, value) => {
    const client = await harness.connect();
    const table = `${from}_to_${to}`;
    const roundTrip = async (sent, options) => {
      await client.borrow(`insert into ${table} values (?)`, [sent]);
      return (await client.borrow(`select v from ${table} where v = ?`, [sent], options)).rows;
    };
    await harness.observer.run(`create table ${table} (v ${from})`);
    expect(await roundTrip('1234')).toHaveLength(1);
    await harness.observer.run(`alter table ${table} alter v type ${to} using null`);
    expect(await roundTrip(value, { readOnly: true })).toEqual([[value]]);
    expect(await harness.observer.rows(`select v from ${table} where v is not null`)).toEqual([[value]]);
  });

  it.each(['deallocate all', 'discard all'])('survive %s by a borrower', async (sql) => {
    const client = await harness.connect();
    for (let round = 0; round < 2; round++) {
      expect((await client.borrow('select ?::int', [round])).rows).toEqual([[round]]);
      await client.borrow(sql);
    }
  });

  it.each([
    ['borrow', 'select name from items where id = ?', [1], {}],
    ['borrow', 'select lower(name) from items', [], { rows: { maxRows: 1 } }],
    ['borrow', 'select ?::float4, ?::date', [0.1, '01/02/2024'], {}],
    ['borrow', 'update items set name = ? where id = ?', ['a', '1'], {}],
    ['borrow', 'update items set name = ?::jsonb where id = ?', [{ a: 1 }, 1], {}],
    ['run', 'update items set id = ? where id = ?', [1, 2], {}],
  ])('take one round trip to %s %s', async (way, sql, params, options) => {
    const client = await harness.connect();
    // Descriptions age by this clock.
    vi.spyOn(performance, 'now').mockReturnValue(0);
    onTestFinished(() => vi.restoreAllMocks());
    await client[way](sql, params, options);
    const send = vi.spyOn(Wire.prototype, 'send');
    await client[way](sql, params, options);
    expect(send).toHaveBeenCalledTimes(1);
  });

  it('do not run a failed write again', async () => {
    const client = await harness.connect();
    await client.borrow('create sequence tries');
    const sql = "insert into items (id) select nextval('tries') / (random() * 0 + ?)::int";
    await client.borrow(sql, ['1']);
    expect((await failureOf(client.borrow(sql, ['0']))).fields.sqlState).toBe('22012');
    expect(await client.value('select last_value from tries')).toBe('2');
  });
}

function sessionTests(harness) {
  it('restores start-up settings and the session user', async () => {
    const startupSettings = { search_path: '"a b", public', 'app.note': 'back\\slash' };
    const client = await harness.connect({
      settings: { startupSettings, user: 'postgres', password: PASSWORDS.postgres },
    });
    const observe = "select current_setting('search_path'), current_setting('app.note'), session_user::text";
    for (const sql of ['set session authorization app', "set app.note = 'x'", 'reset all']) {
      await client.borrow(sql);
      expect(await client.rows(observe)).toEqual([['"a b", public', 'back\\slash', 'postgres']]);
    }
  });

  it('undoes a setting that would garble later results, and warns', async () => {
    const client = await harness.connect();
    const { warnings } = await client.run("set datestyle = 'German'");
    expect(warnings[0].message).toContain('DateStyle');
    await client.run("set timezone = 'Asia/Kathmandu'");
    expect(await client.value("select timestamptz '2024-01-01 00:00Z'")).toBe('2024-01-01T00:00:00Z');
  });

  it('reads a type that it first meets in the only statement of a borrowing', async () => {
    const client = await harness.connect({ settings: { preparedStatements: 0 } });
    for (const readOnly of [true, false]) {
      const { rows, columns } = await client.borrow("select array['sad'::mood]", [], { readOnly });
      expect([rows, columns[0].type]).toEqual([[[['sad']]], 'mood[]']);
    }
  });

  it('takes named types, and raw text', async () => {
    const client = await harness.connect();
    expect(await client.rows('select ?, ?', ['AP8=', 'sad'], { types: ['bytea', 'mood'] })).toEqual([
      ['AP8=', 'sad'],
    ]);
    expect((await failureOf(client.run('select ?', [1], { types: ['nope'] }))).code).toBe('invalid_request');
    expect(await client.rows('select ?::bool, ?::bytea', ['t', '\\x00'], { rawText: true })).toEqual([
      ['t', '\\x00'],
    ]);
  });

  it('reports a constraint that is checked at the commit', async () => {
    const client = await harness.connect();
    await client.borrow('create table deferred (id int unique deferrable initially deferred)');
    const error = await failureOf(client.borrow('insert into deferred values (1), (1)'));
    expect(error).toMatchObject({ code: 'constraint_violation', fields: { constraint: 'deferred_id_key' } });
    const { error: inBatch } = await client.batch([['insert into deferred values (?)', [1], [2], [1], [3]]]);
    expect(inBatch.fields).toMatchObject({ statementIndex: 0, paramSetIndex: 2 });
    expect(await client.rows('select id from deferred order by id')).toEqual([[1], [2]]);
  });
}

function errorTests(harness) {
  it('gives the position of a fault, and keeps the row out of a violation', async () => {
    const client = await harness.connect();
    expect((await failureOf(client.run('select 1 from missing'))).fields.position).toBe(15);
    const error = await failureOf(client.run('insert into items values (null, ?)', ['private']));
    expect(JSON.stringify([error.message, error.fields])).not.toContain('private');
  });

  it('takes the end of its backend for a lost connection', async () => {
    const client = await harness.connect();
    expect(
      await failureOf(client.run('select pg_terminate_backend(pg_backend_pid()), pg_sleep(60)')),
    ).toBeInstanceOf(ConnectionLostError);
    expect(client.broken).toHaveLength(1);
  });

  it('calls a server with no free slot busy', async () => {
    await harness.servers.primary.query("create role crowded login password 'x' connection limit 0");
    const error = await failureOf(harness.connect({ settings: { user: 'crowded', password: 'x' } }));
    expect(error.kind).toBe('busy');
  });
}
