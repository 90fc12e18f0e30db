// The Informix dialect on a STAND-IN driver (see stand-in.js). live.test.js is the one for a real server.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { createEngine } from '#engines/informix/engine.js';
import { HSQLDB_LOGIN, lacksHsqldb } from '../jdbc/servers.js';
import { freePort, until } from '../support/conditions.js';
import { runCommand, startSidecar } from '../support/sidecar.js';
import { informixBehaviour, openSession } from './behaviour.js';
import { startStandIn } from './stand-in.js';

const SELECT = 'select id from or_orders where code = ?';
const INSERT = 'insert into or_orders (code) values (?)';

describe.skipIf(lacksHsqldb())('Informix, on a stand-in driver', () => {
  const context = { uniqueCode: 'or_code unique (code)' };
  let standIn, sidecar, sinceStart;

  beforeAll(async () => {
    standIn = await startStandIn();
    sinceStart = standIn.watch();
    const source = (url) => ({
      url,
      jdbc: { classpath: standIn.classpath.split(':') },
      connectTimeoutMs: 60_000,
      // The set-up of a spare connection would show among what a request has asked.
      pool: { minIdle: 0 },
    });
    const onlyPrimary = (database) => standIn.url(database).replace(/\w+_SECONDARY=[^;]*;/g, '');
    const datasources = {
      default: { ...source(`${standIn.url()}DB_LOCALE=en_US.utf8`), idempotency: { enabled: true } },
      ansi: source(onlyPrimary('ansi')),
      unlogged: source(`${onlyPrimary('unlogged')}IFX_LOCK_MODE_WAIT=7`),
      tuned: source(
        `${onlyPrimary()}IFX_USEPUT=1;IFX_LOCK_MODE_WAIT=-1;IFX_ISOLATION_LEVEL=1U;IFX_BATCHUPDATE_PER_SPEC=0`,
      ),
    };
    sidecar = await startSidecar({ yaml: JSON.stringify({ datasources }) });
    Object.assign(context, { sidecar, createRoutine: standIn.createRoutine });
    await until(async () => (await sidecar.status()).hdrEnabled);
  });

  afterAll(async () => {
    await sidecar?.stop();
    await standIn?.stop();
  });

  /** What the driver is asked for `work`, up to the end of the scrub or the close that follows. */
  async function asked(work, datasource = 'default') {
    const allReturned = async () =>
      (await sidecar.get('/v1/status')).body.datasources[datasource].servers.every(
        ({ pool }) => pool.borrowed === 0 && pool.opening === 0,
      );
    await until(allReturned);
    const lines = standIn.watch();
    await work();
    await until(allReturned);
    return lines()
      .filter((line) => !/ connect |systriggers|systables/.test(line))
      .map((line) => line.replace(/^\w+ /, ''));
  }

  describe('as on a live server', () => informixBehaviour(context));

  it('connects by server name, with monitors on sysmaster and no pool property passed on', () => {
    const connects = sinceStart().filter((line) => line.startsWith('sales_b connect'));
    expect(connects.find((line) => line.includes(' sysmaster '))).toMatch(
      /IFX_SOC_TIMEOUT=\d+, INFORMIXCONTIME=60, LOGINTIMEOUT=0/,
    );
    expect(connects.find((line) => line.includes(' sysmaster '))).not.toContain('DB_LOCALE');
    // Other datasources connect there too.
    expect(sinceStart().join('\n')).toMatch(/^sales_a connect PUBLIC .*DB_LOCALE=en_US\.utf8/m);
    expect(sinceStart().join('\n')).not.toMatch(/IFMX_CPM|_SECONDARY|HDRSWITCH/);
    expect(sidecar.logs()).not.toContain(HSQLDB_LOGIN.password);
  });

  it('reads roles and lag from sysmaster, and sends reads to the secondary', async () => {
    expect(await sidecar.status()).toMatchObject({
      hdrType: 'primary',
      servers: [
        { name: 'sales_a', role: 'primary' },
        { name: 'sales_b', role: 'secondary', lag: 250 },
      ],
    });
    const read = async () =>
      expect((await sidecar.query(SELECT, [1], { access: 'read' })).body.server.name).toBe('sales_b');
    expect(await asked(read)).toEqual(['SET TRANSACTION READ ONLY', SELECT, 'scrubConnection']);
  });

  it('sets isolation for one transaction, and puts the lock mode back', async () => {
    const work = async () => {
      const session = await openSession(sidecar, { isolation: 'repeatable_read', lockTimeoutMs: 1500 });
      await session.query(SELECT, [1]);
      await session.close();
    };
    expect(await asked(work)).toEqual([
      'SET LOCK MODE TO WAIT 2',
      'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ',
      SELECT,
      'scrubConnection',
      'SET LOCK MODE TO NOT WAIT',
    ]);
  });

  it.each([
    ['last_committed', 'COMMITTED READ LAST COMMITTED'],
    ['cursor_stability', 'CURSOR STABILITY'],
  ])('gives a session %s, and the next borrower what the URL says', async (isolation, words) => {
    const work = (datasource) => async () => {
      const session = await openSession(sidecar, { datasource, isolation });
      await session.query(SELECT, [1]);
      await session.close();
    };
    await sidecar.rows(SELECT, [1], { datasource: 'tuned' });
    expect(await asked(work('tuned'), 'tuned')).toEqual([
      `SET ISOLATION TO ${words}`,
      SELECT,
      'scrubConnection',
      'SET LOCK MODE TO WAIT',
      'SET ISOLATION TO DIRTY READ RETAIN UPDATE LOCKS',
    ]);
    // With no level in the URL, only a new connection has the server's own.
    expect(await asked(work('default'))).not.toContain('scrubConnection');
  });

  it.each([
    ['or_bulk', 'integer', 1],
    ['or_bulk_raw', 'integer', 0],
    // An insert cursor gives no keys, so its one try is undone.
    ['or_bulk_keyed', 'serial', 1],
  ])('sends inserts into %s (%s) as %i batches under IFX_USEPUT', async (table, type, batches) => {
    await sidecar.rows(`create table ${table} (id ${type}, n integer)`);
    const paramSets = Array.from({ length: 30 }, (_, n) => [n]);
    const statements = [{ sql: `insert into ${table} (n) values (?)`, paramSets }];
    let result;
    const work = async () =>
      ([result] = (await sidecar.post('/v1/batch', { datasource: 'tuned', statements })).body.results);
    expect((await asked(work, 'tuned')).filter((line) => line === 'executeBatch')).toHaveLength(batches);
    const stored = await sidecar.rows(`select n, id from ${table} order by n`);
    expect([result.rowCounts, stored.map(([n]) => [n])]).toEqual([Array(30).fill(1), paramSets]);
    expect(result.generatedKeys).toEqual(type === 'serial' ? stored.map(([, id]) => String(id)) : undefined);
  });

  it('reads a raw table on the primary', async () => {
    await sidecar.rows('create table or_loads_raw (n integer)');
    const { body } = await sidecar.query('select n from or_loads_raw', [], { access: 'read' });
    expect(body).toMatchObject({ rows: [], server: { name: 'sales_a' } });
  });

  it('names the cast for an opaque column', async () => {
    await sidecar.rows('create table or_documents (body bson)');
    await sidecar.rows('insert into or_documents values (?)', ['{}']);
    expect((await sidecar.query('select body from or_documents')).body.detail).toContain(
      'body::JSON::LVARCHAR',
    );
  });

  it('gives no position where it may not count characters', async () => {
    expect((await sidecar.query("select '🦆' frm or_orders where")).body).not.toHaveProperty('position');
  });

  it('creates a large object in the sbspace named, and releases what it opens', async () => {
    const create = (query) =>
      sidecar.post(`/v1/lobs${query}`, Buffer.from('x'), { 'content-type': 'application/octet-stream' });
    await create('');
    const calls = (await asked(() => create('?sbspace=sbspace_2'))).filter((line) => /^IfxLo[CR]/.test(line));
    expect(calls).toEqual([
      'IfxLoCreate sbspace_2',
      'IfxLoClose',
      'IfxLoRelease',
      'IfxLoClose',
      'IfxLoRelease',
    ]);
    expect((await create('?sbspace=missing')).body.vendorCode).toBe(-9810);
  });

  describe('connecting', () => {
    let settings, driver;
    afterAll(() => driver?.close());
    // One JVM serves them all, since the settings are read at each connect.
    const server = {};
    function connect(
      properties,
      path = '/PUBLIC:INFORMIXSERVER=sales_a',
      address = standIn.relays.sales_a.name,
    ) {
      server.jdbcUrl = `jdbc:informix-sqli://${address}${path}`;
      const jdbc = { classpath: standIn.classpath.split(':'), javaOptions: [] };
      jdbc.properties = { STAND_IN_JOURNAL: standIn.journal, ...properties };
      settings = { ...HSQLDB_LOGIN, servers: [server], startupSettings: {}, connectTimeoutMs: 50_000, jdbc };
      driver ??= createEngine(() => settings).driverFor(server);
      return driver.connect({ purpose: 'work' });
    }

    it.each([
      '1 Password:',
      '4 Welcome,2 login:,3 Expiring,2 Your password',
      '4 Authorized users only,1 Mot de passe : ,4 Last login: Monday,3 Your password expires in 3 days',
      '1 Kennwort des Users APP:',
    ])('answers the PAM challenges %s', async (STAND_IN_PAM) => {
      expect(await (await connect({ STAND_IN_PAM })).ownRows('values 1')).toEqual([[1]]);
    });

    it('does not give the password to a second prompt', async () => {
      await expect(connect({ STAND_IN_PAM: '1 Password:,1 Token code:' })).rejects.toMatchObject({
        kind: 'rejected',
        message: expect.stringContaining('no answer to "Token code:"'),
      });
    });

    it('does not let the driver poll a server that is down', async () => {
      await expect(
        connect({ LOGINTIMEOUT: '240000' }, undefined, `127.0.0.1:${await freePort()}`),
      ).rejects.toMatchObject({
        kind: 'unreachable',
        message: expect.stringContaining('Attempt to connect'),
      });
    });

    it('calls a server with no room for a session busy', async () => {
      await expect(connect({}, '/PUBLIC:INFORMIXSERVER=full')).rejects.toMatchObject({ kind: 'busy' });
    });

    it('connects with no database, and says where to name one', async () => {
      const connection = await connect({}, ':INFORMIXSERVER=sales_a');
      await expect(connection.own(SELECT, [1])).rejects.toThrow('Name one in the URL');
      await expect(connection.begin({})).rejects.toThrow('Name one in the URL');
    });
  });

  it.each([
    [true, 'update or_orders set note = upper(note) where code = -1'],
    [false, 'set role auditor'],
    [false, 'select or_price(code) from or_orders'],
    [false, 'select id from or_orders into temp scratch'],
  ])('keeps the connection (%s) after %s', async (kept, sql) => {
    expect((await asked(() => sidecar.query(sql))).includes('scrubConnection')).toBe(kept);
  });

  it('refuses to change the database of a pooled connection', async () => {
    expect((await sidecar.query('database other')).body.code).toBe('invalid_request');
  });

  it.each([
    [-244, -143, 'serialization_failure'],
    [-243, -154, 'lock_timeout'],
    [-245, -107, 'lock_timeout'],
    [-703, 0, 'constraint_violation'],
    [-525, -111, 'constraint_violation'],
    [-9664, 0, 'sql_error'],
    [-691, -111, 'constraint_violation'],
    [-7352, 0, 'read_only'],
    [-908, 0, 'sql_error'],
    [-25582, 0, 'outcome_unknown'],
    [-79716, 0, 'outcome_unknown'],
  ])('reads %i with ISAM %i as %s, and moves no route', async (sqlCode, isam, code) => {
    const sql = `update or_orders set note = 'fail(${sqlCode}, ${isam})' where code = -1`;
    expect((await sidecar.query(sql)).body.code).toBe(code);
    expect((await sidecar.status()).switches).toBe(0);
  });

  it.each([-458, -9664])('will not commit the rest of a transaction that %i has aborted', async (code) => {
    const session = await openSession(sidecar);
    await session.query(INSERT, [201]);
    await session.query(`update or_orders set note = 'fail(${code}, 0)'`);
    await session.query(INSERT, [201]);
    expect((await session.commit()).status).not.toBe(200);
    await session.close();
    expect(await sidecar.rows(SELECT, [201])).toEqual([]);
  });

  it('prepares a kept statement again after -710', async () => {
    const sql = 'select * from or_shifting';
    await sidecar.rows('create table or_shifting (a integer)');
    await standIn.backend('insert into or_shifting values 1');
    const session = await openSession(sidecar, { autoCommit: true });
    expect((await session.query(sql)).body.rows).toEqual([[1]]);
    await sidecar.rows('alter table or_shifting add b integer');
    const lines = standIn.watch();
    expect((await session.query(sql)).body.rows).toEqual([[1, null]]);
    expect(lines()).toContain(`sales_a stale ${sql}`);
    await session.close();
  });

  it('works on an unlogged database, and says why it has no transactions', async () => {
    const datasource = 'unlogged';
    const batch = (atomic) =>
      sidecar.post('/v1/batch', { datasource, atomic, statements: [{ sql: INSERT, params: [301] }] });
    expect((await batch(true)).body.detail).toContain('unlogged');
    expect((await batch(false)).status).toBe(200);
    expect(await sidecar.rows(SELECT, [301], { datasource, access: 'read' })).toHaveLength(1);
    const hidden = await sidecar.query('select or_price(1) from or_orders', [], {
      datasource,
      access: 'read',
    });
    expect(hidden.body.code).toBe('read_only');
    const limit = async () =>
      (await openSession(sidecar, { datasource, autoCommit: true, lockTimeoutMs: 0 })).close();
    expect(await asked(limit, datasource)).toEqual([
      'SET LOCK MODE TO NOT WAIT',
      'scrubConnection',
      'SET LOCK MODE TO WAIT 7',
    ]);
  });

  it('ends the transaction that an ANSI database began by itself', async () => {
    const datasource = 'ansi';
    const fail = () => sidecar.query("update or_orders set note = 'fail(-391, 0)'", [], { datasource });
    expect(await asked(fail, datasource)).toContain('scrubConnection');
    expect(await sidecar.rows(SELECT, [301], { datasource, access: 'read' })).toHaveLength(1);
  });

  it('reports a wrong password as such, without it', async () => {
    const env = { OUTRIGGER_URL: standIn.url().replace(HSQLDB_LOGIN.password, 'wrong-secret') };
    const { code, stdout, stderr } = await runCommand(['check'], {
      ...env,
      OUTRIGGER_JDBC_CLASSPATH: standIn.classpath,
    });
    expect([code, stdout + stderr]).toEqual([1, expect.stringContaining('Incorrect password')]);
    expect(stdout + stderr).not.toContain('wrong-secret');
  });

  it('switches to the secondary, writes once it is promoted, and takes the old primary back', async () => {
    standIn.relays.sales_a.drop();
    await until(async () => (await sidecar.status()).activePool === 'secondary');
    expect((await sidecar.query(SELECT, [1])).body.server).toEqual({ name: 'sales_b', role: 'secondary' });
    expect((await sidecar.query(INSERT, [401], { timeoutMs: 300 })).body.code).toBe('no_primary');

    const held = sidecar.query(INSERT, [402]);
    // A promoted secondary can come back as a standard server.
    await standIn.setRole('sales_b', 0, 5);
    expect((await held).body).toMatchObject({ rowCount: 1, server: { name: 'sales_b' } });
    expect(await sidecar.status()).toMatchObject({
      activePool: 'primary',
      hdrType: 'standard',
      hdrEnabled: false,
    });

    // An updatable secondary is online too, and still no primary.
    await standIn.setRole('sales_a', 2, 5);
    await standIn.setRole('sales_b', 1, 5);
    await standIn.relays.sales_a.recover();
    await until(async () => (await sidecar.status()).hdrEnabled);
    expect((await sidecar.query(INSERT, [403])).body.server.name).toBe('sales_b');
    expect(await standIn.backend('select code from or_orders where code > 400 order by code')).toEqual([
      [402],
      [403],
    ]);
  });

  it('falls back on sysdri where sysha_type cannot be read', async () => {
    await standIn.backend(
      "update sysmaster.sysdri set type = case server when 'sales_a' then 'HDR Secondary' else 'Primary' end",
    );
    await standIn.backend('drop table sysmaster.sysha_type');
    await standIn.backend("update sysmaster.sysshmvals set sh_mode = 1 where server = 'sales_b'");
    await until(async () => (await sidecar.status()).readOnly);
    expect((await sidecar.status()).servers).toMatchObject([
      { role: 'secondary', reachable: true },
      { role: 'primary', reachable: true },
    ]);
  });
});
