// A large value goes to the database in pieces. Whatever happens between two of them, it is written once or not at all.
import { createHash, randomUUID } from 'node:crypto';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { until } from '../support/conditions.js';
import { lacksMariadb, startMariadb } from '../support/mariadb.js';
import { metric } from '../support/observe.js';
import { startPostgres } from '../support/postgres.js';
import { startRelay } from '../support/relay.js';
import { send, startSidecar } from '../support/sidecar.js';

const MIB = 2 ** 20;
const MARK = 'midway';
// More than the kernel's buffers take.
const BYTES = Buffer.alloc(11 * MIB, MARK);
const md5 = (data) => createHash('md5').update(data).digest('hex');

const ENGINES = {
  postgres: { start: startPostgres, binary: 'bytea' },
  mariadb: { start: startMariadb, binary: 'longblob', lacks: lacksMariadb },
};

for (const [name, engine] of Object.entries(ENGINES)) {
  describe.skipIf(engine.lacks?.())(name, () => {
    let database, relay, sidecar;
    const stored = () => database.primary.query('select md5(data) as data from blobs');

    beforeAll(async () => {
      database = await engine.start();
      await database.primary.query(`create table blobs (data ${engine.binary})`);
      relay = await startRelay(database.primary);
      const source = {
        url: database.url({ servers: [relay] }),
        pool: { max: 1 },
        cancelGraceMs: 30_000,
        idempotency: { enabled: true },
      };
      sidecar = await startSidecar({ yaml: JSON.stringify({ datasources: { default: source } }) });
      await until(() => sidecar.rows('select 1'));
    });
    afterEach(async () => {
      expect(await sidecar.rows("select 'next'")).toEqual([['next']]);
      await until(async () => (await metric(sidecar, 'outrigger_memory_used_bytes')) === 0);
      expect(sidecar.logs()).not.toContain('failed unexpectedly');
      await database.primary.query('delete from blobs');
    });
    afterAll(async () => {
      await sidecar?.stop();
      relay?.stop();
      await database?.stop();
    });

    const parameter = { sql: 'insert into blobs values (?)', params: [BYTES.toString('base64')] };
    // The mark is in its answer, and not in its text.
    const answer = {
      sql: `insert into blobs values ('x') returning repeat(concat('mid', 'way'), ${2 * MIB})`,
    };
    const keyed = () => ({ 'idempotency-key': randomUUID() });

    /** Sends a request, and hangs up while the network takes no more of its large value. */
    async function hangUpMidway(body, headers) {
      const stalled = Promise.any(
        [...relay.links].map(
          ({ client }) =>
            new Promise((resolve) =>
              client.on('data', function watch(chunk) {
                if (chunk.includes(MARK)) resolve(client.off('data', watch).pause());
              }),
            ),
        ),
      );
      const caller = new AbortController();
      const options = { method: 'POST', body, headers, signal: caller.signal };
      const answered = send(`${sidecar.httpUrl}/v1/query`, options).catch(() => undefined);
      const client = await stalled;
      const connections = relay.arrivals.length;
      caller.abort();
      await answered;
      // The cancel has a connection of its own.
      await until(() => relay.arrivals.length > connections);
      client.resume();
    }

    test('a parameter that is cut off is not sent again without a key', async () => {
      void relay.cutAt(MARK, { lose: 'request' });
      expect((await sidecar.post('/v1/query', parameter)).body.code).toBe('outcome_unknown');
      expect(await stored()).toEqual([]);
    });

    test.each([
      ['parameter', parameter, md5(BYTES)],
      ['answer', answer, md5('x')],
    ])('a keyed write whose %s is cut off is run again, and written once', async (_part, body, data) => {
      const cut = relay.cutAt(MARK, { lose: 'request' });
      const key = keyed();
      const [{ body: first }] = await Promise.all([sidecar.post('/v1/query', body, key), cut]);
      const { body: second } = await sidecar.post('/v1/query', body, key);
      expect([first.rowCount, first.replayed, second.replayed]).toEqual([1, undefined, true]);
      expect(md5(JSON.stringify(second.rows))).toBe(md5(JSON.stringify(first.rows)));
      expect(await stored()).toEqual([{ data }]);
    });

    test.each([
      ['parameter', parameter, md5(BYTES)],
      ['answer', answer, md5('x')],
    ])(
      'a keyed write that is cancelled in its %s leaves nothing, and can be sent again',
      async (_part, body, data) => {
        const key = keyed();
        await hangUpMidway(body, key);
        expect(await sidecar.rows('select count(*) from blobs')).toEqual([['0']]);
        const { body: again } = await sidecar.post('/v1/query', body, key);
        expect([again.rowCount, again.replayed]).toEqual([1, undefined]);
        expect(await stored()).toEqual([{ data }]);
      },
    );
  });
}
