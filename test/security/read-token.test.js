// The sidecar logs in as a superuser here, so nothing but its own guard stands between the token and a write.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { lacks } from '../support/conditions.js';
import { connectGrpc } from '../support/grpc.js';
import { lacksMariadb, startMariadb } from '../support/mariadb.js';
import { bearer } from '../support/observe.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import * as mariadbWrites from './mariadb-writes.js';
import * as postgresWrites from './postgres-writes.js';
import { routesOf } from './routes.js';
import { oldPrograms, startOldPostgres } from './system-postgres.js';

const READER = bearer('reader-0123456789abcdef');
const WRITER = bearer('writer-0123456789abcdef');
const YAML = `
auth:
  token: writer-0123456789abcdef
  tokens:
    reader: { secret: reader-0123456789abcdef, scopes: { default: read } }
`;
const ADD_NOTE = 'select add_note()';
// The other routes reach an engine as one of these does, so one engine is enough for them.
const ENGINE_ROUTES = [
  'a query',
  'an atomic batch',
  'a session',
  'an auto-commit session',
  'a hold cursor in a session',
];
const settings = { max_prepared_transactions: 2 };

describe('a read token on PostgreSQL', () => {
  const resetAndStep = "select set_config('transaction_read_only', null, true), nextval('counter')";
  const writes = { ...postgresWrites, WRITES: [...postgresWrites.WRITES, resetAndStep] };
  testPostgresOnly(testEveryRoute(() => startPostgres({ settings }), writes));
});

// There a caller can reset READ ONLY, and no rollback undoes a step of a sequence. docs/security.md says so.
describe.skipIf(lacks('postgresql-15', oldPrograms))('a read token before PostgreSQL 16', () => {
  testPostgresOnly(
    testEveryRoute(() => startOldPostgres({ settings }), postgresWrites, { names: ENGINE_ROUTES }),
  );
});

describe.skipIf(lacksMariadb())('a read token on MariaDB', () => {
  testEveryRoute(startMariadb, mariadbWrites, { names: ENGINE_ROUTES, user: 'admin' });
});

function testEveryRoute(start, { SCHEMA, STATE, WRITES, ESCAPES }, { names, user } = {}) {
  const clients = {};
  const { routes, inSession, throughCursor } = routesOf(clients);
  let database;

  /** Whether the database differs after `act`. */
  async function changes(act) {
    const before = JSON.stringify(await database.primary.query(STATE));
    await act();
    return JSON.stringify(await database.primary.query(STATE)) !== before;
  }

  beforeAll(async () => {
    database = await start();
    await database.primary.query(SCHEMA);
    const env = { OUTRIGGER_IDEMPOTENCY: 'true' };
    clients.sidecar = await startSidecar({ url: database.url({ user }), yaml: YAML, env });
    clients.grpc = connectGrpc(clients.sidecar.grpcAddress);
    // The ledger's table is made on first use, and must not count as a change.
    await routes['a keyed query'](['select 1'], WRITER);
  });

  afterAll(async () => {
    clients.grpc?.close();
    await clients.sidecar?.stop();
    await database?.stop();
  });

  it.each(names ?? Object.keys(routes))(
    'changes nothing through %s, where a write token does',
    async (name) => {
      const attempts = [...WRITES.map((sql) => [sql]), ...ESCAPES.map((texts) => [...texts, ADD_NOTE])];
      const changed = await changes(async () => {
        for (const texts of attempts) await routes[name](texts, READER);
      });
      expect(changed).toBe(false);
      expect(await changes(() => routes[name]([ADD_NOTE], WRITER))).toBe(true);
    },
  );

  it('changes nothing through a cursor of its own', async () => {
    const changed = await changes(async () => {
      for (const sql of WRITES) await throughCursor(READER, { sql });
    });
    expect(changed).toBe(false);
    const updatable = { sql: 'select * from notes', updatable: true };
    expect((await clients.sidecar.post('/v1/cursors', updatable, READER)).status).toBe(403);
  });

  it('changes nothing through a call', async () => {
    const call = (routine, headers, session) =>
      clients.sidecar.post('/v1/call', { routine, session }, headers);
    const callAll = async (_, session) => {
      for (const routine of ['add_note', 'commit_and_add']) await call(routine, READER, session);
    };
    expect(await changes(callAll)).toBe(false);
    for (const autoCommit of [false, true])
      expect(await changes(() => inSession(READER, { autoCommit }, callAll))).toBe(false);
    expect(await changes(() => call('add_note', WRITER))).toBe(true);
  });

  it('reads, and is told why a write is refused', async () => {
    const query = async (body) => (await clients.sidecar.post('/v1/query', body, READER)).body;
    expect((await query({ sql: 'select min(id) from notes' })).rows).toEqual([[0]]);
    for (const body of [{ sql: WRITES[0] }, { sql: ADD_NOTE }, { sql: 'select 1', access: 'write' }])
      expect(await query(body)).toMatchObject({ status: 403, code: 'forbidden', retryable: false });
  });

  return { clients, routes, inSession, changes };
}

function testPostgresOnly({ clients, routes, inSession, changes }) {
  it.each(['select lo_create(0)', 'select reset_and_add()'])(
    'cannot have a hold cursor run `%s` while it is stored at the commit',
    async (sql) => {
      const declare = `declare held cursor with hold for ${sql}`;
      const open = (_, session) => clients.sidecar.post('/v1/cursors', { sql, session, hold: true }, READER);
      for (const autoCommit of [false, true])
        expect(await changes(() => inSession(READER, { autoCommit }, open))).toBe(false);
      for (const route of [routes['an atomic batch'], routes['a session']]) {
        for (const text of [declare, `do $$ begin execute '${declare}'; end $$`])
          expect(await changes(() => route([text], READER))).toBe(false);
      }
      expect(await changes(() => routes['a session']([declare], WRITER))).toBe(true);
    },
  );

  it('reads a large object, and can change none', async () => {
    const { sidecar } = clients;
    const bytes = { ...READER, 'content-type': 'application/octet-stream' };
    const tryAll = async (_, session) => {
      const suffix = session ? `?session=${session}` : '';
      const answers = [
        await sidecar.post(`/v1/lobs${suffix}`, Buffer.from('x'), bytes),
        await sidecar.put(`/v1/lobs/4242${suffix}`, Buffer.from('x'), bytes),
        await sidecar.post(`/v1/lobs/4242/truncate${suffix}`, { size: 0 }, READER),
        await sidecar.delete(`/v1/lobs/4242${suffix}`, READER),
      ];
      expect(answers.map(({ status }) => status)).toEqual([403, 403, 403, 403]);
    };
    expect(await changes(() => tryAll().then(() => inSession(READER, {}, tryAll)))).toBe(false);
    expect((await sidecar.get('/v1/lobs/4242', READER)).text).toBe('abc');
  });
}
