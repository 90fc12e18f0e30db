// What lies between a socket and a connection that borrowers can use: TLS, poolers, and login triggers.
import { chownSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { TLSSocket } from 'node:tls';
import { setTimeout as delay } from 'node:timers/promises';
import pg from 'pg';
import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createEngine as createJdbcEngine } from '#engines/jdbc/engine.js';
import { PoolerCheck } from '#engines/postgres/pooler.js';
import { jdbcSettings, lacksPgjdbc, PGJDBC, pgjdbcServer } from '../../../test/jdbc/servers.js';
import { selfSigned } from '../../../test/support/certificates.js';
import { findCommand, lacks, until } from '../../../test/support/conditions.js';
import { lacksPgBouncer, startPgBouncer } from '../../../test/support/pgbouncer.js';
import { PASSWORDS } from '../../../test/support/postgres.js';
import { failureOf, Harness } from './conformance/harness.js';
import { postgresFixture } from './postgres-fixture.js';

const harness = new Harness(postgresFixture);
const outside = (sql) => harness.servers.primary.query(sql);
beforeAll(() => harness.start());
afterAll(() => harness.stop());
afterEach(() => harness.afterTest());

/** The same servers through pgjdbc. */
function connectByJdbc({ server = harness.settings.servers[0], settings, purpose } = {}) {
  const viaJdbc = new Harness({ createEngine: createJdbcEngine });
  viaJdbc.settings = {
    ...harness.settings,
    engine: 'jdbc',
    servers: [pgjdbcServer(server)],
    jdbc: jdbcSettings(PGJDBC),
  };
  viaJdbc.engine = harness.engine;
  onTestFinished(() => viaJdbc.afterTest());
  return viaJdbc.connect({ server: pgjdbcServer(server), settings: settings ?? {}, purpose });
}

/** Of a backend for the port, whose client has given no parameters. */
const PORT_KIND = '[]';

const WAYS = [['natively', (options) => harness.connect(options)]];
if (!lacksPgjdbc()) WAYS.push(['through pgjdbc', connectByJdbc]);

/** What each of several borrowers sees, after the one before has done its worst. */
async function seenByEach(client, sql) {
  const seen = [];
  for (const dirty of ['select 1', 'reset all', 'reset role', 'discard all', 'deallocate all', 'select 1']) {
    seen.push(JSON.stringify((await client.borrow(sql)).rows[0]));
    await client.borrow(dirty);
  }
  return [...new Set(seen)].map((text) => JSON.parse(text));
}

describe('the environment', () => {
  afterEach(() => vi.unstubAllEnvs());

  it('gives the user and the database, and nothing else', async () => {
    const env = {
      PGSSLNEGOTIATION: 'direct',
      PGREPLICATION: 'database',
      PGOPTIONS: '-c work_mem=77MB',
      PGAPPNAME: 'x',
    };
    for (const entry of Object.entries({ ...env, PGUSER: 'app', PGDATABASE: 'template1' }))
      vi.stubEnv(...entry);
    const client = await harness.connect({
      settings: { user: undefined, database: undefined, ssl: { mode: 'prefer' } },
    });
    const sql = `select usename, datname, application_name, backend_type, current_setting('work_mem')
      from pg_stat_activity where pid = pg_backend_pid()`;
    expect(await client.rows(sql)).toEqual([['app', 'template1', 'outrigger', 'client backend', '4MB']]);
  });
});

describe('the check for a pooler, with fake connections', () => {
  const on = (backend) => ({ query: async () => [{ backend }], close: async () => undefined });

  it('leaves a login time to finish when its witness hangs', async () => {
    const checked = new PoolerCheck().refuseTransactionMode(
      on('a'),
      () => new Promise(() => {}),
      Date.now() + 150,
    );
    expect(await Promise.race([checked.then(() => 'passed'), delay(150)])).toBe('passed');
  });

  it.each([
    ['c', undefined],
    ['b', expect.stringContaining('transaction mode')],
  ])('is taken over when its connection is lost, with a witness on backend %s', async (seen, refusal) => {
    const [check, deadline, first] = [new PoolerCheck(), Date.now() + 60_000, on('a')];
    const loseFirst = async () => {
      await delay(1);
      first.query = () => Promise.reject(new Error('lost'));
    };
    const outcomes = await Promise.allSettled([
      check.refuseTransactionMode(first, loseFirst, deadline),
      check.refuseTransactionMode(on('b'), async () => on(seen), deadline),
    ]);
    expect(outcomes.map(({ reason }) => reason?.message)).toEqual(['lost', refusal]);
  });
});

describe.skipIf(lacksPgBouncer())('PgBouncer', () => {
  async function pooler(settings) {
    const { stop, ...server } = await startPgBouncer(harness.servers.primary, settings);
    onTestFinished(stop);
    return server;
  }

  async function otherClient(server, database = 'postgres') {
    const client = new pg.Client({ ...server, database, user: 'app', password: PASSWORDS.app });
    client.on('error', () => undefined);
    onTestFinished(() => client.end());
    await client.connect();
    return client;
  }

  describe.each(WAYS)('in session mode, %s', (_, connect) => {
    it.each([{ default_pool_size: 1 }, { max_client_conn: 1 }])(
      'connects with no room for a witness: %o',
      async (limit) => {
        const client = await connect({
          server: await pooler({ ...limit, ignore_startup_parameters: 'extra_float_digits' }),
        });
        expect((await client.borrow('select 1')).rows).toEqual([[1]]);
      },
    );

    it.each(['extra_float_digits', 'extra_float_digits, options'])(
      'keeps the settings when it ignores %s',
      async (ignored) => {
        // pgjdbc closes a connection whose style is reset to any but ISO.
        await outside(`alter role app set datestyle = '${connect === connectByJdbc ? 'ISO' : 'SQL'}, DMY'`);
        onTestFinished(() => outside('alter role app reset datestyle'));
        const server = await pooler({ ignore_startup_parameters: ignored });
        const startupSettings = { search_path: '"é b", public', 'app.note': "it's \\", work_mem: '8192' };
        const client = await connect({ server, settings: { startupSettings } });
        const sql = `select current_setting('search_path'), current_setting('app.note'), current_setting('work_mem'),
        current_setting('application_name'), '01/02/2024'::date`;
        expect(await seenByEach(client, sql)).toEqual([
          ['"é b", public', "it's \\", '8MB', 'outrigger', '2024-02-01'],
        ]);
      },
    );
  });

  it('names a setting that it has dropped, and that the server does not have', async () => {
    const server = await pooler({ ignore_startup_parameters: 'options' });
    const error = await failureOf(
      harness.connect({ server, settings: { startupSettings: { serch_path: 'a' } } }),
    );
    expect(error).toMatchObject({ kind: 'rejected', message: expect.stringContaining('serch_path') });
  });

  it('works on a backend that it hands over with no reset', async () => {
    const server = await pooler({ server_reset_query: '', default_pool_size: 1 });
    for (const number of [1, 2]) {
      const client = await harness.connect({ server });
      expect((await client.borrow(`select ${number}`)).rows).toEqual([[number]]);
      await client.connection.close();
    }
  });

  describe('for a backend of the port', () => {
    async function logIn(server) {
      const driver = postgresFixture.createEngine(() => harness.settings).driverFor(server);
      const backend = await driver.connect({
        kind: PORT_KIND,
        purpose: 'work',
        address: server.host,
        onBroken() {},
      });
      onTestFinished(() => backend.close());
      return backend;
    }

    it('is refused in transaction mode', async () => {
      const { message } = await failureOf(logIn(await pooler({ pool_mode: 'transaction' })));
      expect(message).toContain('transaction mode');
    });

    it('fails the scrub once it has gone over to transaction mode', async () => {
      const server = await pooler({ admin_users: 'app' });
      const backend = await logIn(server);
      await (await otherClient(server, 'pgbouncer')).query("set pool_mode = 'transaction'");
      await backend.query('select 1');
      await (await otherClient(server)).query('begin');
      expect((await failureOf(backend.scrub())).fields.sqlState).toBe('22012');
    });
  });

  describe.each(WAYS)('in transaction mode, %s', (_, connect) => {
    const byTransaction = { pool_mode: 'transaction', ignore_startup_parameters: 'extra_float_digits' };

    it.each([
      [{ server_round_robin: 0 }, 'idle'],
      [{ server_round_robin: 1 }, 'idle'],
      [{ server_round_robin: 0 }, 'busy'],
      [{ server_round_robin: 1 }, 'busy'],
      [{ default_pool_size: 1 }, 'busy'],
    ])('is refused at the first login, with %o and %s clients', async (settings, others) => {
      const server = await pooler({ ...byTransaction, ...settings });
      const clients = await Promise.all([1, 2, 3].map(() => otherClient(server)));
      let busy = others === 'busy';
      const loops = clients.map(async (client, index) => {
        do await client.query(`select pg_sleep(${0.003 + index / 100})`);
        while (busy);
      });
      if (!busy) await Promise.all(loops);
      const failure = await failureOf(connect({ server })).finally(() => (busy = false));
      await Promise.all(loops);
      expect(failure).toMatchObject({
        kind: 'rejected',
        message: expect.stringContaining('transaction mode'),
      });
    });

    it('fails the scrub of a connection whose backend has changed since', async () => {
      const server = await pooler({ ...byTransaction, pool_mode: 'session', admin_users: 'app' });
      const client = await connect({ server });
      await (await otherClient(server, 'pgbouncer')).query("set pool_mode = 'transaction'");
      await client.run('select 1');
      await (await otherClient(server)).query('begin');
      await failureOf(client.connection.scrub());
    });
  });
});

describe.each(WAYS)('a login trigger, %s', (_, connect) => {
  async function onLogin(body, options = '') {
    await outside(`create function on_login() returns event_trigger language plpgsql ${options}
        as $$ begin if session_user = 'app' then ${body}; end if; end $$;
      create event trigger on_login on login execute function on_login()`);
    onTestFinished(() => outside('drop function on_login cascade'));
  }

  it('holds for every borrower', async () => {
    await onLogin("set role other; set work_mem = '5MB'; perform set_config('app.tenant', 'acme', false)");
    const sql = "select current_user, current_setting('work_mem'), current_setting('app.tenant')";
    expect(await seenByEach(await connect(), sql)).toEqual([['other', '5MB', 'acme']]);
  });

  it('makes a connection good for one borrower if the role could not set it again', async () => {
    await onLogin("set log_statement = 'mod'", 'security definer');
    const client = await connect();
    expect(await client.value('show log_statement', [], { scrubFollows: true })).toBe('mod');
    expect(await client.connection.scrub()).toBe(false);
  });
});

describe.skipIf(lacks('openssl', findCommand('openssl')))('TLS with an Ed25519 certificate', () => {
  let ca;
  const connect = (ssl) =>
    harness.connect({ server: { ...harness.settings.servers[0], host: 'localhost' }, settings: { ssl } });
  beforeAll(async () => {
    const { cert, key } = selfSigned('localhost', 'ed25519');
    const { primary } = harness.servers;
    const { uid, gid } = statSync(primary.dataDir);
    for (const [name, text] of Object.entries({ 'server.crt': (ca = cert), 'server.key': key })) {
      writeFileSync(join(primary.dataDir, name), text, { mode: 0o600 });
      chownSync(join(primary.dataDir, name), uid, gid);
    }
    await primary.configure({ ssl: true });
  });

  it.each(
    ['prefer', 'require', 'verify-full'].flatMap((mode) => [
      [mode, 'disable'],
      [mode, 'prefer'],
    ]),
  )('is used with sslmode %s and channel binding %s', async (mode, channelBinding) => {
    const client = await connect({ mode, channelBinding, ca });
    expect(await client.value('select ssl from pg_stat_ssl where pid = pg_backend_pid()')).toBe(true);
  });

  it('cannot give the channel binding that is required', async () => {
    const error = await failureOf(connect({ mode: 'prefer', channelBinding: 'require' }));
    expect(error.kind).toBe('rejected');
  });

  it('refuses verify-full, and sends no password, if `pg` leaves the host check out', async () => {
    const { prototype } = pg.Connection;
    const { upgradeToSSL } = prototype;
    vi.spyOn(prototype, 'upgradeToSSL').mockImplementation(function (...args) {
      this.ssl = { ...this.ssl, checkServerIdentity: () => undefined };
      upgradeToSSL.apply(this, args);
    });
    const proof = vi.spyOn(prototype, 'sendSCRAMClientFinalMessage');
    onTestFinished(() => vi.restoreAllMocks());
    const error = await failureOf(connect({ mode: 'verify-full', ca }));
    expect(error).toMatchObject({ kind: 'rejected', message: expect.stringContaining('not checked') });
    expect(proof).not.toHaveBeenCalled();
  });
});

describe.skipIf(lacks('openssl', findCommand('openssl')))('channel binding', () => {
  const hba = () => join(harness.servers.primary.dataDir, 'pg_hba.conf');
  let usualHba;
  beforeAll(async () => {
    const { cert, key } = selfSigned('localhost');
    const { primary } = harness.servers;
    const { uid, gid } = statSync(primary.dataDir);
    for (const [name, text] of Object.entries({ 'ec.crt': cert, 'ec.key': key })) {
      writeFileSync(join(primary.dataDir, name), text, { mode: 0o600 });
      chownSync(join(primary.dataDir, name), uid, gid);
    }
    await primary.configure({ ssl: true, ssl_cert_file: 'ec.crt', ssl_key_file: 'ec.key' });
    usualHba = readFileSync(hba(), 'utf8');
  });

  async function useMethod(method) {
    const loaded = async () => (await outside('select pg_conf_load_time()::text as at'))[0].at;
    const before = await loaded();
    writeFileSync(hba(), `host all app all ${method}\n${usualHba}`);
    await outside('select pg_reload_conf()');
    await until(async () => (await loaded()) !== before);
  }

  /** Logins of one driver, which give `connected` or the error's message. */
  function logins(ssl) {
    const [server] = harness.settings.servers;
    const driver = postgresFixture.createEngine(() => ({ ...harness.settings, ssl })).driverFor(server);
    return (kind) =>
      driver.connect({ kind, purpose: 'work', address: '127.0.0.1', onBroken() {} }).then(
        (connection) => connection.close().then(() => 'connected'),
        ({ message }) => message,
      );
  }

  it.each(['trust', 'password'])('is demanded of a server that goes over to %s', async (method) => {
    const [required, pinned] = ['require', 'pin'].map((channelBinding) =>
      logins({ mode: 'prefer', channelBinding }),
    );
    await useMethod('scram-sha-256');
    expect([await required(), await pinned()]).toEqual(['connected', 'connected']);
    await useMethod(method);
    const written = vi.spyOn(TLSSocket.prototype, 'write');
    onTestFinished(() => vi.restoreAllMocks());
    expect(await required()).toContain('channel binding');
    expect(await pinned()).toContain('channel binding');
    expect(await pinned(PORT_KIND)).toContain('channel binding');
    expect(
      written.mock.calls.filter(([bytes]) => bytes.includes(`${PASSWORDS.app}\0`) && bytes[0] === 0x70),
    ).toEqual([]);
    // As in release 0.1.0, with channel_binding=require in the URL.
    expect(await logins({ mode: 'require', channelBinding: 'pin' })()).toBe('connected');
  });

  it('cannot be had without TLS', async () => {
    await useMethod('scram-sha-256');
    expect(await logins({ mode: 'disable', channelBinding: 'require' })()).toContain('channel binding');
  });
});
