// What the clients of the PostgreSQL port meet when a backend or the primary is lost.
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { m, RawClient } from '../postgres-port/raw.js';
import { connect } from '../postgres-port/rig.js';
import { until } from '../support/conditions.js';
import { PASSWORDS } from '../support/postgres.js';
import { postgresAdapter } from './postgres-adapter.js';
import { FAULTS, newTag } from './rig.js';
import { useRig } from './suite.js';
import { CLEAN_AUDIT, PORT_WRITERS, Workload } from './workload.js';

const rig = useRig(postgresAdapter(), { port: true });
const client = (more) => connect(rig.sidecar.target, more);
const INSERT = 'insert into entries values ($1)';
const codeOf = (query) =>
  query.then(
    () => 'done',
    ({ code }) => code,
  );
const clients = async (state) => (await rig.sidecar.status()).port.clients[state];

/** Cuts every connection to the primary, and waits until no transaction is left. */
async function loseBackends() {
  rig.primary.relay.cut();
  await until(async () => (await clients('active')) === 0);
}

async function raw() {
  const connected = await RawClient.connect(rig.sidecar.target);
  onTestFinished(() => connected.socket.destroy());
  return connected;
}

/** Sends a query and loses its reply. */
async function losingReply(pattern, send) {
  const cut = rig.primary.relay.cutAt(pattern, { lose: 'reply' });
  const answer = send();
  answer.catch(() => undefined);
  await cut;
  return answer;
}

test.each(Object.keys(FAULTS))(
  'each kind of client gets its answer when the primary is %s',
  async (fault) => {
    const [idle, open, reading, pinned] = [await client(), await client(), await client(), await client()];
    const [lost, later] = [newTag(), newTag()];
    const where = {
      name: 'where',
      text: `select current_setting('port')::int as port, current_setting('app.tenant') as tenant`,
    };
    for (const each of [idle, open, reading]) {
      await each.query(`set app.tenant = 'a'`);
      await each.query(`set app.tenant = 'b'`);
      await each.query(where);
    }
    await pinned.query('listen news');
    await open.query(`begin; set app.tenant = 'lost'`);
    await open.query(INSERT, [lost]);
    const swallowed = rig.primary.relay.swallowAt('where\0', { lose: 'reply' });
    const read = reading.query(where);
    await swallowed;

    await FAULTS[fault](rig.primary);
    const held = (await client()).query(INSERT, [later]).catch((error) => error);
    await rig.promote();

    const there = [{ port: rig.primary.server.port, tenant: 'b' }];
    expect((await read).rows).toEqual(there);
    expect(await pinned.failure).toMatchObject({ severity: 'FATAL', code: '57P01' });
    expect((await idle.query(where)).rows).toEqual(there);
    expect(await codeOf(open.query(where))).toBe('40001');
    expect(await codeOf(open.query(where))).toBe('25P02');
    await open.query('rollback');
    expect((await open.query(where)).rows).toEqual(there);
    // It may have been lent a backend of the old primary.
    expect([await rig.count(lost), await rig.count(later)]).toEqual([
      0,
      (await held).code === '40001' ? 0 : 1,
    ]);
  },
);

test('while there is no primary, a client of a new kind is let in, and waits up to the deadline', async () => {
  const impatient = await rig.addSidecar({ port: true, env: { OUTRIGGER_TIMEOUT_MS: '2s' } });
  await rig.primary.server.kill();
  await until(async () => (await rig.sidecar.status()).readOnly && (await impatient.status()).readOnly);
  const [late, hasty] = [await client({ options: '-c geqo=off' }), await connect(impatient.target)];
  const held = late.value(`select current_setting('geqo') || pg_is_in_recovery()`);
  expect(await codeOf(hasty.query('select 1'))).toBe('57P03');
  await rig.promote();
  expect([await held, await hasty.value('select 1')]).toEqual(['offfalse', 1]);
  await hasty.end();
});

test('a planned switchover shows no error', async () => {
  const workload = new Workload(rig, {
    writers: [...Object.keys(PORT_WRITERS), ...Object.keys(PORT_WRITERS)],
    pauseMs: 2,
  });
  try {
    await workload.acknowledgedBy(rig.primary, { count: 20 });
    expect((await rig.admin('pause')).body).toMatchObject({ drained: true });
    await rig.primary.server.stop();
    await rig.promote();
    await rig.admin('resume');
    await workload.acknowledgedBy(rig.primary, { count: 20 });
  } finally {
    await workload.stop();
  }
  expect([workload.errors, workload.retries, await workload.audit()]).toEqual([[], 0, CLEAN_AUDIT]);
});

test('NAME.read leaves a secondary that lags, cannot write on the primary, and comes back', async () => {
  const sidecar = await rig.addSidecar({ port: true, env: { OUTRIGGER_READS_MAX_LAG_MS: '200' } });
  const reader = await connect(sidecar.target, { database: 'default.read' });
  const onSecondary = () => reader.value('select pg_is_in_recovery()');
  await until(onSecondary);
  await rig.standby.server.query('select pg_wal_replay_pause()');
  await rig.insert(newTag());
  await until(async () => !(await onSecondary()));
  for (const text of [
    `insert into entries values ('x')`,
    'begin read write',
    'set default_transaction_read_only = off',
    'SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE',
    `select set_config('transaction_read_only', 'off', true)`,
  ])
    for (const queryMode of [undefined, 'extended'])
      expect([text, await codeOf(reader.query({ text, queryMode }))]).toEqual([text, '25006']);
  await reader.query(`set default_transaction_read_only = on; select 'read write'`);
  await rig.standby.server.query('select pg_wal_replay_resume()');
  await until(onSecondary);
  await reader.end();
});

describe('a lost transaction', () => {
  const extended = (sql) => [m.parse('', sql), m.bind(''), m.describe('P', ''), m.execute(), m.sync];

  test.each([
    ['COMMIT', [[m.query('commit')], ['E ERROR 40001', 'Z I']]],
    ['an extended COMMIT', [extended('commit'), ['1', '2', 'n', 'E ERROR 40001', 'Z I']]],
    ['ROLLBACK', [[m.query('rollback')], ['C ROLLBACK', 'Z I']]],
    ['an extended ROLLBACK', [extended('abort'), ['1', '2', 'n', 'C ROLLBACK', 'Z I']]],
    [
      'a return to a savepoint, and then COMMIT',
      [extended('select 1'), ['E ERROR 40001', 'Z E']],
      [[m.query('rollback to a')], ['E ERROR 40001', 'Z E']],
      [[m.query(`insert into entries values ('x')`)], ['E ERROR 25P02', 'Z E']],
      [[m.query('commit')], ['E ERROR 40001', 'Z I']],
    ],
    [
      'a ROLLBACK that is only prepared, and run later',
      [
        [m.parse('undo', 'rollback'), m.describe('S', 'undo'), m.sync],
        ['1', 't \0', 'n', 'Z T'],
      ],
      [
        [m.bind('undo'), m.execute(), m.sync],
        ['2', 'C ROLLBACK', 'Z I'],
      ],
    ],
    [
      'ROLLBACK with more behind it',
      [[m.query('rollback; reset geqo')], ['N WARNING 25P01', 'C ROLLBACK', 'C RESET', 'Z I']],
    ],
  ])('answers %s', async (_, ...steps) => {
    const [session, tag] = [await raw(), newTag()];
    await session.send(m.query(`begin; insert into entries values ('${tag}'); savepoint a`)).until();
    await loseBackends();
    for (const [messages, answers] of steps) expect(await session.send(...messages).until()).toEqual(answers);
    expect((await session.send(m.query('select 7')).until()).slice(1)).toEqual(['D 7', 'C SELECT 1', 'Z I']);
    expect(await rig.count(tag)).toBe(0);
  });

  test('takes the rest of a COPY, and of a large message', async () => {
    const session = await raw();
    await session.send(m.query('begin')).until();
    await session.send(m.query('copy entries from stdin')).until((got) => got.length > 0);
    const data = m.copyData('row\n'.repeat(50_000));
    session.send(data.subarray(0, 100_000));
    await loseBackends();
    expect(await session.send(data.subarray(100_000), m.copyDone).until()).toEqual(['E ERROR 40001', 'Z E']);
    expect(await session.send(m.query('rollback')).until()).toEqual(['C ROLLBACK', 'Z I']);
  });
});

test('a write that is pipelined behind a BEGIN which failed is not called lost', async () => {
  const [session, tag] = [await raw(), newTag()];
  const swallowed = rig.primary.relay.swallowAt(tag, { lose: 'reply' });
  session.send(m.query('begin; no such'), m.query(`insert into entries values ('${tag}')`));
  const link = await swallowed;
  await until(() => rig.count(tag));
  link.cut();
  expect(await session.until()).toEqual(['E FATAL 08007']);
});

test('a COMMIT behind a comment that outlasts the head of its message is not called lost', async () => {
  const [session, tag] = [await raw(), newTag()];
  await session.send(m.query('begin')).until();
  const text = `insert into entries values ('${tag}'); -- ${'x'.repeat(400_000)}\ncommit`;
  const answers = await losingReply('commit\0', () => session.send(m.query(text)).until());
  expect([answers, await rig.count(tag)]).toEqual([['E FATAL 08007'], 1]);
});

// postgres.js up to 3.4.7 reports success at the tag.
describe.each(['', '/* stdout */'])('the answer to a write outside a transaction %s', (comment) => {
  test.each([
    ['reply', ['1', '2', 'D 7', 'C INSERT 0 1', 'Z I'], 1],
    ['request', ['1', '2', 'E ERROR 40001', 'Z I'], 0],
  ])('waits for its commit, whose %s is lost', async (lose, answers, count) => {
    const [session, tag] = [await raw(), newTag()];
    await session.send(m.query('select')).until();
    // Only a Sync that has waited for a ticket travels alone.
    const cut = rig.primary.relay.cutAt(new RegExp(`^${m.sync.toString('latin1')}$`), { lose });
    session.send(m.parse('', `${INSERT} returning 7 ${comment}`), m.bind('', [tag]), m.execute(), m.sync);
    await cut;
    expect([await session.until(), await rig.count(tag)]).toEqual([answers, count]);
  });
});

test('a write that returns more than is held back gets all of its rows, in order', async () => {
  const session = await client();
  const sizes = [1, 5000, 5000, 2, 8190, 3, 100_000, 4];
  const text = `with added as (${INSERT}) select repeat('x', size) as text from unnest($2::int[]) as size`;
  const { rows } = await session.query(text, [newTag(), sizes]);
  expect(rows.map(({ text }) => text.length)).toEqual(sizes);
});

describe('a write on another server', () => {
  const IN_DOUBT = { severity: 'FATAL', code: '08007' };
  const nested = (tag) => `with added as (insert into far values ('${tag}') returning 1) select * from added`;
  const linked = (tag) => `select dblink_exec('other', 'insert into entries values (''${tag}'')')`;

  // The other server is the primary itself, reached past the relay.
  beforeAll(() => {
    const { server } = rig.primary;
    return server.query(`create extension postgres_fdw; create extension dblink;
      create server other foreign data wrapper postgres_fdw
        options (host '${server.host}', port '${server.port}', dbname 'postgres');
      create user mapping for app server other options (user 'app', password '${PASSWORDS.app}');
      create foreign table far (tag text) server other options (table_name 'entries');
      grant usage on foreign server other to app; grant all on far to app`);
  });

  test.each([
    ['WITH', nested],
    ['EXPLAIN', (tag) => `explain analyze insert into far values ('${tag}')`],
    ['a long text', (tag) => nested(tag).replace('insert', `${' '.repeat(400_000)} insert`)],
  ])('inside %s is in doubt when its COMMIT is lost', async (_, write) => {
    const [session, tag] = [await client(), newTag()];
    await session.query('begin');
    await session.query(write(tag));
    await expect(losingReply('commit\0', () => session.query('commit'))).rejects.toMatchObject(IN_DOUBT);
    expect(await rig.count(tag)).toBe(1);
  });

  test('outside a transaction is in doubt when its Sync is lost', async () => {
    const [session, tag] = [await client(), newTag()];
    await session.query('select');
    const write = () => session.query({ text: nested(tag), queryMode: 'extended' });
    await expect(losingReply(new RegExp(`^${m.sync.toString('latin1')}$`), write)).rejects.toMatchObject(
      IN_DOUBT,
    );
    expect(await rig.count(tag)).toBe(1);
  });

  test('by dblink is in doubt while it runs, before any commit', async () => {
    const [session, tag] = [await client(), newTag()];
    const write = () => session.query({ text: linked(tag), queryMode: 'extended' });
    await expect(losingReply(tag, write)).rejects.toMatchObject(IN_DOUBT);
    await until(() => rig.count(tag));
  });

  test('by dblink leaves its open transaction in doubt, but no later one', async () => {
    const [open, later, tag] = [await client(), await client(), newTag()];
    for (const session of [open, later]) await session.query(`${linked(newTag())}; set geqo = off`);
    await later.query('begin');
    await open.query('begin');
    await open.query(linked(tag));
    await loseBackends();
    expect(await open.failure).toMatchObject(IN_DOUBT);
    expect([await codeOf(later.query('commit')), await rig.count(tag)]).toEqual(['40001', 1]);
  });

  test('is not suspected of a read that locks rows', async () => {
    const session = await client();
    await session.query('begin');
    await session.query(`with next as (select from entries where false for update) select from next`);
    expect(await codeOf(losingReply('commit\0', () => session.query('commit')))).toBe('40001');
  });
});

describe('a read in flight', () => {
  test('is run again with those pipelined behind it, and leaves the session writable', async () => {
    const [session, tag] = [await raw(), newTag()];
    const batches = ['select 41', 'select 42', `insert into entries values ('${tag}')`].flatMap((sql) => [
      m.parse('', sql),
      m.bind(''),
      m.execute(),
      m.sync,
    ]);
    const answers = await losingReply('select 41', () =>
      session.send(...batches).until((got) => got.filter((answer) => answer[0] === 'Z').length === 3),
    );
    expect(answers.filter((answer) => /^[DEC]/.test(answer))).toEqual([
      'D 41',
      'C SELECT 1',
      'D 42',
      'C SELECT 1',
      'C INSERT 0 1',
    ]);
    expect(await rig.count(tag)).toBe(1);
  });

  test.each([undefined, 'extended'])(
    'that writes through a view is not run twice (%s)',
    async (queryMode) => {
      const [session, tag] = [await client(), newTag()];
      await session.query(`create or replace function add() returns int language sql as $$ insert into entries values ('${tag}') returning 1 $$;
      create or replace view adding as select add()`);
      await session.query('select');
      const read = losingReply('from adding', () =>
        session.query({ text: 'select * from adding', queryMode }),
      );
      await expect(read).rejects.toMatchObject({ severity: 'FATAL', code: '08007' });
      expect(await rig.count(tag)).toBe(1);
    },
  );

  test('is given up after three reruns', async () => {
    const session = await client();
    const read = codeOf(session.query('select 43'));
    for (let cuts = 0; cuts < 4; cuts++) await rig.primary.relay.cutAt('select 43', { lose: 'request' });
    expect(await read).toBe('08006');
  });
});

describe('a busy client', () => {
  const FUNCTIONS = `create or replace function twice(n int) returns int language sql as 'select 2 * n';
    create or replace function take(n int) returns void language plpgsql as 'begin if n > 1 then perform pg_advisory_lock(n); end if; end';
    create or replace function claim(n int) returns void language sql as 'select take(n)'`;

  /** Runs `first` until it is on record, and then loses the backend in a transaction that has run `last`. */
  async function after(first, last) {
    const session = await client();
    await session.query(FUNCTIONS);
    await session.query(`${first}; set geqo = off`);
    await session.query(`begin; ${last}`);
    await loseBackends();
    return session;
  }

  test.each([
    'select twice(2)',
    `set local work_mem = '9MB'`,
    `select set_config('app.tenant', 'a', true)`,
    'create temp table t ()',
  ])('goes on after %s', async (sql) => {
    const session = await after('select twice(1)', sql);
    expect(await codeOf(session.query('commit'))).toBe('40001');
    expect(await session.value('show geqo')).toBe('off');
  });

  test.each(['select claim(2)', 'select pg_advisory_lock(3)', 'prepare p as select'])(
    'is closed after %s',
    async (sql) => {
      const session = await after('select claim(1)', sql);
      expect(await session.failure).toMatchObject({ severity: 'FATAL', code: '57P01' });
    },
  );

  test.each(['listen news', `set work_mem = '9MB'`])(
    'hears that its commit of %s is done, and is then closed',
    async (sql) => {
      const session = await client();
      await session.query(`begin; ${sql}; insert into entries values ('${newTag()}')`);
      expect(await losingReply('commit\0', () => session.query('commit'))).toMatchObject({
        command: 'COMMIT',
      });
      expect(await session.failure).toMatchObject({ severity: 'FATAL', code: '57P01' });
    },
  );
});
