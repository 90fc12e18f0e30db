import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { lacksMariadb, startMariadb } from '../support/mariadb.js';
import { lacksReleased, startReleased } from '../support/released.js';
import { startCounted } from './rig.js';

const keyed = () => ({ 'idempotency-key': randomUUID() });
const NUMBERS = { sql: 'insert into notes (amount) values (?)', params: [1] };
const STRINGS = { sql: 'insert into notes (tag) values (?)', params: ['a'] };

describe.skipIf(lacksMariadb())('MariaDB', () => {
  let cluster, rig, sidecar;
  const direct = (sql) => cluster.primary.query(sql);

  beforeAll(async () => {
    cluster = await startMariadb();
    await direct('create table notes (id int auto_increment primary key, amount int, tag text)');
    rig = await startCounted(cluster.primary, (relay) => cluster.url({ servers: [relay] }));
    ({ sidecar } = rig);
    await sidecar.rows('select 1');
  });

  afterAll(async () => {
    await rig?.stop();
    await cluster?.stop();
  });

  test.each([
    ['an atomic batch', 2, 'batch', { statements: [NUMBERS, NUMBERS] }],
    [
      'an atomic batch with returnPosition',
      2,
      'batch',
      { statements: [NUMBERS, NUMBERS], returnPosition: true },
    ],
    ['an atomic batch with strings', 3, 'batch', { statements: [STRINGS, STRINGS] }],
    ['a keyed write', 3, 'query', NUMBERS, keyed],
    ['a keyed write with strings', 4, 'query', STRINGS, keyed],
    ['a keyed batch', 3, 'batch', { statements: [NUMBERS, NUMBERS] }, keyed],
  ])('%s takes at most %i round trips, with the scrub', async (_, trips, route, body, headers) => {
    // A later write of the same round trip can reach the relay after the first answer, unless that is late.
    rig.relay.delay(40);
    const counted = await rig.warm('START TRANSACTION', () =>
      sidecar.post(`/v1/${route}`, body, headers?.()),
    );
    rig.relay.delay(0);
    expect(counted).toBeLessThanOrEqual(trips);
  });

  test.each([
    ['a batch that is one script', 'batch', { statements: [NUMBERS, NUMBERS] }],
    ['a batch of one', 'batch', { statements: [STRINGS] }],
    ['a keyed write', 'query', NUMBERS, keyed()],
  ])('%s writes nothing if START TRANSACTION fails', async (_, route, body, headers) => {
    const counts = () =>
      direct('select count(*) from notes union all select count(*) from outrigger_idempotency');
    const before = await counts();
    const { inspect } = rig.relay;
    rig.relay.inspect = (_link, chunk) => {
      const at = chunk.indexOf('START TRANSACTION');
      if (at >= 0) chunk.write('X', at);
    };
    const { status } = await sidecar.post(`/v1/${route}`, body, headers);
    rig.relay.inspect = inspect;
    expect([status, await counts()]).toEqual([400, before]);
  });

  test('an atomic batch goes to another connection if its own was dropped while idle', async () => {
    const insert = { sql: "insert into notes (tag) values ('idle')" };
    expect((await rig.batchAfterSilentDrop([insert, insert])).status).toBe(200);
    expect(await sidecar.rows("select tag from notes where tag = 'idle'")).toEqual([['idle'], ['idle']]);
  });

  test('a write whose answer cannot be stored is not committed', async () => {
    await direct(
      "create trigger full_up before update on outrigger_idempotency for each row signal sqlstate '45000'",
    );
    const { status } = await sidecar.post('/v1/query', { ...STRINGS, params: ['unstored'] }, keyed());
    await direct('drop trigger full_up');
    expect(status).not.toBe(200);
    expect(await sidecar.rows("select id from notes where tag = 'unstored'")).toEqual([]);
  });

  test('a keyed write whose script ends before its COMMIT, as after a KILL QUERY, is not acknowledged', async () => {
    const { inspect } = rig.relay;
    rig.relay.inspect = (_link, chunk) => {
      const at = chunk.indexOf(';COMMIT');
      if (at >= 0) chunk.write('#', at);
    };
    const [write, headers] = [{ ...STRINGS, params: ['killed'] }, keyed()];
    const { body } = await sidecar.post('/v1/query', write, headers);
    rig.relay.inspect = inspect;
    const stored = () => direct("select id from notes where tag = 'killed'");
    expect([body.code, body.retryable, await stored()]).toEqual(['timeout', true, []]);
    expect((await sidecar.post('/v1/query', write, headers)).status).toBe(200);
    expect(await stored()).toHaveLength(1);
  });

  test.skipIf(lacksReleased())(
    'a key that the released sidecar gets at the same time runs once',
    { timeout: 240_000 },
    async () => {
      const released = await startReleased({ url: cluster.url(), env: { OUTRIGGER_IDEMPOTENCY: 'true' } });
      try {
        for (let amount = 100; amount < 120; amount++) {
          const [request, headers] = [{ ...NUMBERS, params: [amount] }, keyed()];
          const answers = await Promise.all(
            [sidecar, released].map((one) => one.post('/v1/query', request, headers)),
          );
          const rows = await direct(`select id from notes where amount = ${amount}`);
          expect(answers.map(({ body }) => body.generatedKeys.map(Number))).toEqual([
            [rows[0].id],
            rows.map(({ id }) => id),
          ]);
        }
      } finally {
        await released.stop();
      }
    },
  );
});
