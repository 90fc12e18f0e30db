// One cap for all: who gets a backend, who keeps it, and what the others are told.
import { connect as dial } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { until } from '../support/conditions.js';
import { connectGrpc } from '../support/grpc.js';
import { bearer, metric } from '../support/observe.js';
import { startPostgres } from '../support/postgres.js';
import { m, RawClient } from './raw.js';
import { connect, directTarget, startPort } from './rig.js';

const ADMIN = 'admin-0123456789abcdef';
let server, one, three;
beforeAll(async () => {
  server = await startPostgres();
  await server.primary.query(`create table t (id serial, n int);
    create function lock_it() returns trigger language plpgsql as $$ begin perform pg_advisory_lock(5); return new; end $$;
    create function mark_it() returns trigger language plpgsql as $$ begin set app.mark = 'seen'; set work_mem = '11MB'; return new; end $$;
    create table locks (n int); create trigger lock_it before insert on locks for each row execute function lock_it();
    create table marks (n int); create trigger mark_it before insert on marks for each row execute function mark_it()`);
  const env = {
    OUTRIGGER_ADMIN_TOKEN: ADMIN,
    OUTRIGGER_POOL_MAX: '1',
    OUTRIGGER_POOL_ACQUIRE_TIMEOUT_MS: '3s',
    OUTRIGGER_POSTGRES_CUSTOM_SETTINGS: 'app.computed',
  };
  [one, three] = await Promise.all([
    startPort({ url: server.url(), env }),
    startPort({
      url: server.url({ user: 'app' }),
      env: {
        OUTRIGGER_POOL_MAX: '3',
        OUTRIGGER_POOL_ACQUIRE_TIMEOUT_MS: '30s',
        OUTRIGGER_POSTGRES_MAX_PINNED: '1',
      },
    }),
  ]);
});
afterAll(async () => {
  await Promise.all([one?.stop(), three?.stop()]);
  await server?.stop();
});
afterEach(() => server.primary.query('truncate t'));

const count = async (from) => (await server.primary.query(`select count(*)::int as n from ${from}`))[0].n;
const running = (text) =>
  until(() => count(`pg_stat_activity where state = 'active' and query like '${text}%'`));
const pins = async (reason) => (await one.status()).port.pins[reason];
const waiting = () => until(async () => (await one.status()).port.clients.waiting === 1);

describe('a pin', () => {
  test.each([
    ['temporary', 'create temp table mine ()', 'drop table mine'],
    ['temporary', `create function pg_temp.f() returns int language sql as 'select 1'`, 'discard temp'],
    ['advisory_lock', 'insert into locks values (1)', 'select pg_advisory_unlock(5)'],
    ['listen', 'listen news', 'unlisten news'],
    ['cursor', 'declare c cursor with hold for select 1', 'close c'],
    ['prepare', 'prepare p as select 1', 'deallocate p'],
    ['sequence', 'insert into t (n) values (1); select lastval()', 'discard sequences'],
    ['setting', `set temp_buffers = '9MB'`, 'reset temp_buffers'],
  ])('for %s lasts as long as the state of %s', async (reason, make, undo) => {
    const [owner, other] = [await connect(one.target), await connect(one.target)];
    await owner.query(make);
    const answer = other.value('select 7');
    await until(() => pins(reason));
    expect(await metric(one, 'outrigger_port_pins', { reason })).toBe(1);
    await owner.query(undo);
    expect(await answer).toBe(7);
    expect(await pins(reason)).toBe(0);
  });

  test('is named to those who wait in vain, and they can go on', async () => {
    const [owner, other] = [await connect(one.target), await connect(one.target)];
    const eager = await RawClient.connect(one.target);
    await owner.query('listen news');
    const [simple, extended, rest, pipelined] = await Promise.all([
      other.query('select 1').catch((error) => error),
      connect(one.target).then((client) => client.query('select $1', [1]).catch((error) => error)),
      one.query('select 1'),
      eager.send(m.query('begin'), m.query('insert into t (n) values (1)')).until(),
    ]);
    const message = expect.stringMatching(/1 is pinned .*\(listen\)/);
    for (const error of [simple, extended])
      expect(error).toMatchObject({ severity: 'ERROR', code: '53300', message });
    expect(rest.body).toMatchObject({ code: 'pool_exhausted', detail: message });
    expect(pipelined).toEqual(['E FATAL 53300']);
    await owner.end();
    expect(await other.value('select count(*)::int from t')).toBe(0);
  });

  test('beyond postgres.maxPinned closes the client that came last', async () => {
    const [first, second] = [await connect(three.target), await connect(three.target)];
    await first.query('listen news');
    await until(() => metric(three, 'outrigger_port_pinned_clients'));
    await second.query('listen news');
    expect(await second.failure).toMatchObject({
      code: '53300',
      message: expect.stringContaining('postgres.maxPinned'),
    });
    expect(await first.value('select pg_listening_channels()')).toBe('news');
  });
});

test('state follows its client, and reaches nobody else on the same backend', async () => {
  const [owner, other] = [await connect(one.target), await connect(one.target)];
  const look = `select current_user || ' ' || concat_ws(' ', current_setting('work_mem'), current_setting('statement_timeout'),
    nullif(current_setting('app.mark', true), ''), nullif(current_setting('app.computed', true), ''))`;
  await owner.query('insert into marks values (1)');
  await owner.query(`select setseed(0), set_config('app.' || 'computed', 'too', false), nextval('t_id_seq')`);
  await owner.query({ name: 'mine', text: 'select 1' });
  await owner.query(`set statement_timeout = '9s'; set role app`);
  const pid = await owner.value('select pg_backend_pid()');
  expect(await other.value('select pg_backend_pid()')).toBe(pid);
  expect(await other.value(look)).toBe('postgres 4MB 0');
  expect(await other.value('select count(*)::int from pg_prepared_statements')).toBe(0);
  expect(await other.value('select random()')).not.toBe(
    (await server.primary.query('select setseed(0), random()'))[0].random,
  );
  await expect(other.query('select lastval()')).rejects.toMatchObject({ code: '55000' });
  expect(await one.rows(look)).toEqual([['postgres 4MB 0']]);
  expect(await owner.value(look)).toBe('app 11MB 9s seen too');
  expect(await owner.value('select name from pg_prepared_statements')).toBe('mine');
});

test.each([
  ['constant', `declare name text := 'via.constant'; begin perform set_config(name, 'kept', false); end`],
  ['dollars', `begin perform set_config($n$via.dollars$n$, 'kept', false); end`],
  ['wrapper', `begin perform put('via.wrapper'); end`],
])('a custom setting follows its client when a function names it through: %s', async (way, body) => {
  await server.primary.query(`
    create or replace function put(name text) returns text language sql as $$ select set_config(name, 'kept', false) $$;
    create function by_${way}() returns void language plpgsql as $body$ ${body} $body$`);
  const [owner, other] = [await connect(one.target), await connect(one.target)];
  await owner.query(`select by_${way}()`);
  expect(await other.value(`show via.${way}`)).toBe('');
  expect(await owner.value(`show via.${way}`)).toBe('kept');
});

test("a library's setting follows a client only if that client has set it", async () => {
  const [owner, other] = [await connect(one.target), await connect(one.target)];
  const changed = `select string_agg(name, ' ') from pg_settings where source = 'session' and name ~ '^plpgsql'`;
  await owner.query(`do $$ begin end $$; set plpgsql.print_strict_params = on`);
  await owner.query(`select current_setting('PLpgSQL.check_asserts')`);
  expect(await other.value(changed)).toBe(null);
  expect(await owner.value(changed)).toBe('plpgsql.print_strict_params');
});

test('a probe that the server refuses pins its client, and leaves no statement behind', async ({
  onTestFinished,
}) => {
  await server.primary.query('revoke execute on function pg_cursor from public');
  onTestFinished(() => server.primary.query('grant execute on function pg_cursor to public'));
  const client = await connect(one.target);
  await client.query('set role app');
  await until(() => pins('unknown'));
  expect(await client.value('select count(*)::int from pg_prepared_statements')).toBe(0);
  await client.query('reset role');
  await until(async () => (await pins('unknown')) === 0);
});

test('a parked backend is neither probed nor scrubbed', async () => {
  const client = await connect(one.target);
  await client.query('insert into t (n) values (1)');
  const scrubs = await metric(one, 'outrigger_scrubs_total');
  const id = await client.value('select max(id) from t');
  expect(await count(`pg_stat_activity where query = 'select max(id) from t'`)).toBe(1);
  expect(await client.value('select lastval()::int')).toBe(id);
  expect(await metric(one, 'outrigger_scrubs_total')).toBe(scrubs);
});

test('a client whose role has been dropped is closed, and never goes on as another', async () => {
  const [owner, other] = [await connect(one.target), await connect(one.target)];
  await owner.query('create role brief; set role brief');
  await other.query('drop role brief');
  await expect(owner.query('select 1')).rejects.toMatchObject({
    severity: 'FATAL',
    message: expect.stringContaining('brief'),
  });
});

test("what a login trigger sets is every client's", async ({ onTestFinished }) => {
  await server.primary.query(`create function greet() returns event_trigger language plpgsql as $$ begin
      if current_setting('geqo') = 'off' then set app.greeted = 'yes'; set role app; end if; end $$;
    create event trigger greet on login execute function greet()`);
  onTestFinished(() => server.primary.query('drop function greet cascade'));
  for (let clients = 0; clients < 2; clients++) {
    const client = await connect(one.target, { options: '-c geqo=off -c app.greeted=no' });
    expect(await client.value(`select current_user::text`)).toBe('app');
    expect(await client.value(`show app.greeted`)).toBe('yes');
  }
});

test('busy clients of several kinds and REST all get their turns, within pool.max', async () => {
  const options = [undefined, undefined, undefined, undefined, '-c work_mem=1MB', '-c work_mem=2MB'];
  const clients = await Promise.all(options.map((options) => connect(three.target, { options })));
  const pipeliner = await RawClient.connect(three.target);
  const BACKENDS = `select count(*)::int from pg_stat_activity where usename = 'app' and application_name <> 'outrigger-monitor'`;
  const askers = [
    ...clients.map((client) => () => client.value(BACKENDS)),
    async () => (await three.rows(BACKENDS))[0][0],
  ];
  const turns = askers.map(() => 0);
  const busy = () => turns.some((taken) => taken < 10);
  const flood = async () => {
    for (pipeliner.send(m.query('select 1'), m.query('select 1')); busy();)
      await pipeliner.send(m.query('select 1')).until();
  };
  const ask = async (next, at) => {
    for (; busy(); turns[at]++) expect(await next()).toBeLessThanOrEqual(3);
  };
  await Promise.all([flood(), ...askers.map(ask)]);
  pipeliner.socket.destroy();
});

describe('a client that leaves', () => {
  const insert = [m.parse('', 'insert into t (n) values (1)'), m.bind(''), m.execute()];

  test.each([
    ['in a transaction', [m.query('select pg_advisory_lock(1); begin; insert into t (n) values (1)')], 'Z'],
    ['before its Sync', [...insert, m.flush], 'C'],
    ['in a COPY', [m.query('copy t (n) from stdin'), m.copyData('1\n')], 'G'],
    [
      'in a long statement',
      [m.query(`do $$ begin insert into t (n) values (1); raise notice 'in'; perform pg_sleep(100); end $$`)],
      'N',
    ],
    [
      'in the middle of a message',
      [...insert, m.flush, m.query('x'.repeat(200_000)).subarray(0, 100_000)],
      'C',
    ],
  ])('%s commits nothing, and leaves no lock', async (_, messages, last) => {
    const client = await RawClient.connect(one.target);
    await client.send(...messages).until((received) => received.some(([type]) => type === last));
    client.socket.destroy();
    await until(
      async () => (await count(`pg_locks where locktype = 'advisory' or relation = 't'::regclass`)) === 0,
    );
    expect(await one.rows('select count(*)::int from t')).toEqual([[0]]);
  });

  test('with a Terminate has what it sent run, also if that had to wait', async () => {
    const [holder, hasty] = [await connect(one.target), await RawClient.connect(one.target)];
    await holder.query('begin');
    hasty.send(...insert, m.sync, m.terminate).socket.end();
    await hasty.closed;
    await holder.query('commit');
    await until(() => count('t'));
  });
});

test('a statement in the middle of a COPY ends its client, also if it would have to be restored', async () => {
  const client = await RawClient.connect(one.target);
  await client.send(m.parse('mine', 'select 1'), m.sync).until();
  await one.rows('select 1');
  const received = await client.send(m.query('copy t from stdin'), m.bind('mine'), m.sync).until();
  expect(received.at(-1)).toBe('E FATAL 08P01');
});

test('a statement too large to gather moves with its client, and an unnamed one too', async () => {
  const client = await RawClient.connect(one.target);
  const sql = `select length('${'x'.repeat(300_000)}') from set_config('app.far', 'end', false)`;
  await client.send(m.parse('large', sql), m.parse('', `select current_setting('app.far')`), m.sync).until();
  for (const [name, row] of [
    ['large', 'D 300000'],
    ['', 'D end'],
  ]) {
    await one.rows('select 1');
    expect(await client.send(m.bind(name), m.execute(), m.sync).until()).toContain(row);
  }
  client.socket.destroy();
});

test('an operator sees a pinned client, and can end it', async () => {
  const client = await connect(one.target);
  await client.query('listen news');
  const admin = bearer(ADMIN);
  const holder = await until(async () =>
    (await one.get('/v1/admin/sessions', admin)).body.sessions.find(({ reasons }) =>
      reasons.includes('listen'),
    ),
  );
  const grpc = connectGrpc(one.grpcAddress);
  const { datasources } = await grpc.call('GetStatus').finally(grpc.close);
  expect(datasources.default.port).toMatchObject({ pinned: 1, pins: { listen: 1 } });
  await one.delete(`/v1/admin/sessions/${holder.id}`, admin);
  expect(await client.failure).toMatchObject({ severity: 'FATAL', code: '57P01' });
});

describe('a cancel', () => {
  const cancel = async (client, secretKey = client.secretKey) => {
    const request = Buffer.alloc(16);
    [16, 80877102, client.processID, secretKey].forEach((value, at) => request.writeInt32BE(value, 4 * at));
    await new RawClient(dial(one.target.port, one.target.host)).send(request).closed;
  };

  test("hits only its own client's statement, and only with the right key", async () => {
    const [former, present] = [await connect(one.target), await connect(one.target)];
    await former.query('select 1');
    const sleep = present.query('select pg_sleep(100)').catch(({ code }) => code);
    await running('select pg_sleep');
    await cancel(former);
    await cancel(present, present.secretKey ^ 1);
    expect(await Promise.race([sleep, delay(200, 'running')])).toBe('running');
    await cancel(present);
    expect(await sleep).toBe('57014');
  });

  test('ends a wait for a backend', async () => {
    const [holder, waiter] = [await connect(one.target), await connect(one.target)];
    await holder.query('begin');
    const insert = waiter.query('insert into t (n) values ($1)', [1]).catch(({ code }) => code);
    await waiting();
    await cancel(waiter);
    expect(await insert).toBe('57014');
    await holder.query('commit');
    expect(await waiter.value('select count(*)::int from t')).toBe(0);
  });
});

describe('backpressure', () => {
  const MEGABYTES = 200;
  const stalled = async (read) => {
    for (let last; last !== (last = await read());) await delay(300);
    return read();
  };

  test('a client that does not read holds the server back', async () => {
    const client = await connect(one.target);
    await client.query('create sequence progress');
    client.connection.stream.pause();
    const query = client.query(
      `copy (select nextval('progress'), repeat('x', 1000000) from generate_series(1, ${MEGABYTES})) to stdout`,
    );
    await running('copy (select');
    expect(
      await stalled(async () => Number((await server.primary.query('table progress'))[0].last_value)),
    ).toBeLessThan(MEGABYTES / 2);
    client.connection.stream.resume();
    expect((await query).rowCount).toBe(MEGABYTES);
  });

  test('a server that does not read holds the client back, within one message too', async () => {
    const client = await RawClient.connect(one.target);
    client.send(m.query('select pg_sleep(100)'), Buffer.from([0x42, 0x20, 0, 0, 0]));
    await running('select pg_sleep');
    let sent = 0;
    const megabyte = Buffer.alloc(2 ** 20);
    const write = (error) => error || ++sent > MEGABYTES || client.socket.write(megabyte, write);

    write();
    expect(await stalled(() => sent)).toBeLessThan(MEGABYTES / 2);
    client.socket.destroy();
    await server.primary.query(
      `select pg_cancel_backend(pid) from pg_stat_activity where query like 'select pg_sleep%'`,
    );
    expect(await one.rows('select 1')).toEqual([[1]]);
  });
});

describe('when the server ends a backend', () => {
  const end = (pid) => server.primary.query('select pg_terminate_backend($1, 20000)', [pid]);

  test('an idle client goes on with its state', async () => {
    const client = await connect(one.target);
    const first = await client.value('select pg_backend_pid()');
    await client.query(`set work_mem = '6MB'`);
    // The probe takes the place of its text.
    await until(() => count(`pg_stat_activity where pid = ${first} and query not like 'set work_mem%'`));
    const statement = {
      name: 'mine',
      text: `select current_setting('work_mem') as mem, pg_backend_pid() as pid`,
    };
    const [before] = (await client.query(statement)).rows;
    await end(before.pid);
    await until(async () => (await one.status()).servers[0].pool.borrowed === 0);
    expect((await client.query(statement)).rows).toEqual([
      { mem: '6MB', pid: expect.toSatisfy((pid) => pid !== before.pid) },
    ]);
  });

  test.each([
    ['simple', '0', undefined],
    ['extended', '$1::int', [0]],
  ])(
    'a read in the %s protocol is run again, though its first rows were in the buffer',
    async (_, zero, values) => {
      const [client, holder] = await Promise.all([connect(one.target), connect(directTarget(server))]);
      await holder.query('select pg_advisory_lock(2)');
      const text = `select g + ${zero} from generate_series(1, 3) g, pg_advisory_xact_lock_shared(g)`;
      const read = client.query({ text, values, rowMode: 'array' });
      const waiter = async () =>
        (
          await server.primary.query(`select pid from pg_locks where locktype = 'advisory' and not granted`)
        )[0];
      await end((await until(waiter)).pid);
      await holder.end();
      expect((await read).rows).toEqual([[1], [2], [3]]);
    },
  );

  test.each(['listen news', 'select pg_advisory_lock(1)'])(
    'a client that ran %s is told, and closed',
    async (sql) => {
      const client = await connect(one.target);
      await client.query(sql);
      await end(await client.value('select pg_backend_pid()'));
      expect(await client.failure).toMatchObject({ severity: 'FATAL', code: '57P01' });
    },
  );
});
