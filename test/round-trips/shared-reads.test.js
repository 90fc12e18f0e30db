// Reads that wait for the one connection, and then go to the server in one write.
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { until } from '../support/conditions.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { startCounted } from './rig.js';

let postgres, rig, sidecar;
/** The sidecar's writes to the server that held shared reads: how many reads, and how many scrubs. */
let writes = [];
/** The answers to a shared write then arrive together, so that its reads count as quick on a slow server too. */
let joinsAnswers = false;
const direct = (sql) => postgres.primary.query(sql);

// Binds the statement that starts each shared read.
const BEGIN = '\0outrigger_b\0\0\0\0\0\0\0E';
const BY_ID = 'select id, name from items where id = ?';
const SLOW = 'select count(*)::int from generate_series(1, ?::int) a, generate_series(1, 100000) b';
const WIDE = "select repeat('x', ?::int)";
const DIVIDE = 'select 10 / ?::int';
const TURNS = 'select id from turns where id = ?';
const item = (id) => ({ sql: BY_ID, params: [id] });

/** Sends the requests while a session holds the connection, and lets go once they all wait. */
async function together(requests) {
  const { session } = (await sidecar.post('/v1/sessions', {})).body;
  const answers = [];
  for (const request of requests) {
    answers.push(sidecar.post('/v1/query', request));
    await until(async () => (await sidecar.status()).servers[0].pool.waiting === answers.length, {
      intervalMs: 1,
    });
  }
  writes = [];
  await sidecar.delete(`/v1/sessions/${session}`);
  return (await Promise.all(answers)).map(({ body }) => body);
}

/** Runs until the texts are known to be inert, and a write has held them all. `check` sees every round. */
function shared(requests, check) {
  let failure;
  const round = async () => {
    for (let run = 0; run < 10; run++)
      for (const sql of [BY_ID, SLOW, WIDE, DIVIDE, TURNS]) await sidecar.rows(sql, [sql === SLOW ? 0 : 1]);
    const answers = await together(requests);
    await Promise.resolve(answers)
      .then(check)
      .catch((error) => (failure = error));
    return failure ?? writes.some(({ reads }) => reads === Math.min(8, requests.length));
  };
  return until(round, { timeoutMs: 50_000 }).then(() => expect(failure).toBeUndefined());
}

function joinAnswers({ client, server }, syncs) {
  let answers = '';
  client.cork();
  server.on('data', function gather(chunk) {
    answers += chunk.toString('latin1');
    if (answers.split('Z\0\0\0\x05').length <= syncs) return;
    server.off('data', gather);
    client.uncork();
  });
}

beforeAll(async () => {
  postgres = await startPostgres();
  await direct(`create table items as select id, 'item ' || id as name from generate_series(1, 20) id;
    create view turns as select id from items; create table visits (id int)`);
  rig = await startCounted(postgres.primary, (relay) => postgres.url({ servers: [relay] }), {
    OUTRIGGER_IDEMPOTENCY: 'false',
    OUTRIGGER_POOL_ACQUIRE_TIMEOUT_MS: '60s',
  });
  ({ sidecar } = rig);
  const { inspect } = rig.relay;
  rig.relay.inspect = (link, chunk) => {
    const times = (text) => chunk.toString('latin1').split(text).length - 1;
    if (times(BEGIN) > 0) {
      const syncs = times('S\0\0\0\x04');
      writes.push({ reads: times(BEGIN), scrubs: times('outrigger_r0'), syncs });
      if (joinsAnswers) joinAnswers(link, syncs);
    }
    inspect(link, chunk);
  };
});

afterAll(async () => {
  await rig?.stop();
  await postgres?.stop();
});

test('up to eight go in one write, each with its own scrub, answer and form', async () => {
  const ids = Array.from({ length: 11 }, (_, index) => index + 1);
  const requests = ids.map((id) => ({ ...item(id), rowFormat: id % 2 ? 'array' : 'object' }));
  await shared(requests, (answers) => {
    expect(answers.map(({ rows }) => rows)).toEqual(
      ids.map((id) => [id % 2 ? [id, `item ${id}`] : { id, name: `item ${id}` }]),
    );
    for (const { reads, scrubs } of writes) expect([reads <= 8, scrubs]).toEqual([true, reads]);
  });
});

test('quick ones are answered at once, and a failure or a delay among them costs no other its rows', async () => {
  const sql = 'select 10 / ?::int from generate_series(1, ?::int) limit 1';
  const quick = Array(6).fill({ sql, params: [1, 1] });
  joinsAnswers = true;
  onTestFinished(() => (joinsAnswers = false));
  for (const [params, expected] of [
    [[2, 1], 5],
    [[0, 1], '22012'],
    [[2, 400_000], 5],
  ]) {
    const round = async () => {
      for (let run = 0; run < 5; run++) await sidecar.rows(sql, [1, 1]);
      // Only one without a slow read shows that they are quick.
      await together(quick);
      const answers = await together(quick.toSpliced(3, 0, { sql, params }));
      return { answers, writes };
    };
    const rounds = [];
    await until(
      async () => rounds.push(await round()) && writes.some(({ reads, syncs }) => reads > 3 && syncs === 1),
      { timeoutMs: 50_000 },
    );
    for (const { answers, writes } of rounds) {
      expect(answers.map(({ rows, sqlState }) => sqlState ?? rows[0][0])).toEqual([
        10,
        10,
        10,
        expected,
        10,
        10,
        10,
      ]);
      for (const { reads, scrubs } of writes) expect(scrubs).toBe(reads);
    }
  }
});

test('one that fails gets its own error, and its neighbours their rows', () =>
  shared([item(1), { sql: DIVIDE, params: [0] }, item(2)], ([first, failed, last]) => {
    expect([first.rows, failed.sqlState, last.rows]).toEqual([[[1, 'item 1']], '22012', [[2, 'item 2']]]);
  }));

test('a large result comes whole', () =>
  shared([item(1), { sql: WIDE, params: [500_000] }, item(2)], ([, wide, last]) => {
    expect([wide.rows[0][0].length, last.rows]).toEqual([500_000, [[2, 'item 2']]]);
  }));

test('those behind a slow one are answered, and its cancel hits none of them', async () => {
  const slow = { sql: SLOW, params: [100_000], timeoutMs: 2500 };
  await shared([item(1), slow, item(2), item(3)], async (answers) => {
    expect(answers.map(({ rows, code }) => code ?? rows[0][0])).toEqual([1, 'timeout', 2, 3]);
    await until(
      async () => (await direct("select from pg_stat_activity where state = 'active'")).length === 1,
    );
  });
});

test('a read that DDL has just turned into a write writes once, and leaves no PREPARE', async () => {
  const requests = [item(1), { sql: TURNS, params: [1] }, item(2)];
  await shared(requests, (answers) => expect(answers[1].rows).toEqual([[1]]));
  await direct(`create function visit() returns int language plpgsql as $$ begin
      execute 'prepare hidden as select'; insert into visits values (1); return 1; end $$`);
  await until(async () => {
    await direct('create or replace view turns as select id from items; delete from visits');
    await shared(requests, () => undefined);
    // The session's own scrub would notice the DDL, so it comes while the write is held back.
    const inspect = rig.relay.inspect;
    const held = new Promise((resolve) => {
      rig.relay.inspect = (link, chunk) => {
        inspect(link, chunk);
        if (!chunk.includes(BEGIN)) return;
        rig.relay.inspect = inspect;
        resolve(rig.relay.hold());
      };
    });
    const answers = together(requests);
    const caught = await Promise.race([held.then(() => true), answers.then(() => false)]);
    rig.relay.inspect = inspect;
    if (caught) await direct('create or replace view turns as select visit() as id');
    await rig.relay.recover();
    expect((await answers).map(({ rows }) => rows[0][0])).toEqual([1, 1, 2]);
    return caught;
  });
  expect(await direct('select from visits')).toHaveLength(1);
  expect(await sidecar.rows('select name from pg_prepared_statements where from_sql')).toEqual([]);
  await direct('create or replace view turns as select id from items');
});

test('a lost connection costs none of them its answer', async () => {
  await shared([item(1), item(2)], () => undefined);
  const cut = rig.relay.cutAt(BEGIN, { lose: 'reply' });
  await shared([item(1), item(2)], (answers) =>
    expect(answers.map(({ rows }) => rows[0][0])).toEqual([1, 2]),
  );
  await cut;
});

test('they share again after a borrower has dropped the statement that starts each', async () => {
  await sidecar.rows('deallocate outrigger_b');
  const check = (answers) => expect(answers.map(({ rows }) => rows[0][0])).toEqual([1, 2]);
  await shared([item(1), item(2)], check);
  await shared([item(1), item(2)], check);
  expect(await sidecar.rows("select from pg_prepared_statements where name = 'outrigger_b'")).toHaveLength(1);
});

test('in a crowd on several connections, with settings left behind and errors, each gets its own answer', async () => {
  const crowded = await startSidecar({ url: postgres.url(), env: { OUTRIGGER_POOL_MAX: '4' } });
  const sql = "select id, 100 / (id - 7), to_char(now(), 'OF') from items where id = ?";
  const client = async (_, number) => {
    for (let run = 0; run < 100; run++) {
      const id = 8 + ((number + run) % 13);
      if (number === 0) await crowded.rows("select set_config('TimeZone', 'Asia/Tokyo', false)");
      else if (number === 1 && run % 25 === 0)
        expect((await crowded.query(sql, [7])).body.sqlState).toBe('22012');
      else expect(await crowded.rows(sql, [id])).toEqual([[id, Math.trunc(100 / (id - 7)), '+00']]);
    }
  };
  await Promise.all(Array.from({ length: 32 }, client)).finally(() => crowded.stop());
});
