import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Jvm } from '#engines/jdbc/bridge/jvm.js';
import { createEngine } from '#engines/jdbc/engine.js';
import { jdbcSettings, lacksPgjdbc, PGJDBC, pgjdbcServer } from '../../../test/jdbc/servers.js';
import { until } from '../../../test/support/conditions.js';
import { failureOf } from './conformance/harness.js';
import { describeConformance } from './conformance/suite.js';
import { postgresFixture } from './postgres-fixture.js';
import { outcomeTests } from './postgres-outcomes.js';
import { statementTests } from './postgres-statements.js';

const fixture = {
  ...postgresFixture,
  name: 'jdbc (pgjdbc)',
  createEngine,
  serverAt: pgjdbcServer,
  async start() {
    const { settings, ...cluster } = await postgresFixture.start();
    const servers = settings.servers.map(pgjdbcServer);
    return { ...cluster, settings: { ...settings, engine: 'jdbc', servers, jdbc: jdbcSettings(PGJDBC) } };
  },
};

function ownTests(harness) {
  it('gives the position, constraint and hint of an error', async () => {
    const client = await harness.connect();
    const error = await failureOf(
      client.run('select $2, $1, nme from items', [1, 2], { types: ['integer'] }),
    );
    expect(error.fields).toMatchObject({
      position: 16,
      causes: [{ message: expect.stringContaining('items.name') }],
    });
    const violation = await failureOf(client.insert(7, 7));
    expect([violation.fields.constraint, violation.message]).toEqual([
      'items_pkey',
      expect.not.stringContaining('7'),
    ]);
  });

  it('takes types by name, and never as SQL', async () => {
    const client = await harness.connect();
    const types = ['bytea', 'character', 'mood[]'];
    expect(await client.rows('select ?, ?, ?', ['AP8=', 'abc', ['sad']], { types })).toEqual([
      ['AP8=', 'abc', ['sad']],
    ]);
    await failureOf(client.run('select ?', [1], { types: ['int4), (select 1'] }));
  });

  it('keeps the start-up settings and its own name through a scrub', async () => {
    const client = await harness.connect({
      settings: { startupSettings: { TimeZone: 'Asia/Tokyo', search_path: 'a, b' } },
    });
    await client.borrow(
      "select set_config('timezone', 'UTC', false), set_config('application_name', 'x', false)",
    );
    const sql =
      "select current_setting(name) from unnest(array['timezone', 'search_path', 'application_name']) as name";
    expect((await client.rows(sql)).flat()).toEqual(['Asia/Tokyo', 'a, b', 'outrigger']);
  });

  it('streams a result that is larger than the heap of its JVM', async () => {
    const client = await harness.connect({
      settings: { jdbc: jdbcSettings(PGJDBC, { javaOptions: ['-Xmx24m'] }) },
    });
    let bytes = 0;
    const stream = { start() {}, write: (lines) => void (bytes += lines.length) };
    await client.run("select repeat('x', 50000) from generate_series(1, 1000)", [], { rows: { stream } });
    expect(bytes).toBeGreaterThan(50_000_000);
  });

  describe('while a long request is being encoded', () => {
    /** Resolves with the failure of a write, for which `interrupt` is called as soon as it has gone to the JVM's queue. */
    async function interrupted(client, interrupt) {
      const { send } = Jvm.prototype;
      const spy = vi.spyOn(Jvm.prototype, 'send').mockImplementation(function (channel, request, payload) {
        send.call(this, channel, request, payload);
        if (request.op === 'execute' && request.sql.includes('pg_sleep(60)')) interrupt(this);
      });
      onTestFinished(() => spy.mockRestore());
      return failureOf(client.run('select pg_sleep(60), length(?::text)', ['x'.repeat(3_000_000)]));
    }

    it('a cancel waits its turn, and stops it', async () => {
      const client = await harness.connect();
      expect((await interrupted(client, () => void client.connection.cancel())).code).toBe('timeout');
      expect(await client.value('select 1')).toBe(1);
    });

    it('a connection that is given up never sends it', async () => {
      const client = await harness.connect();
      const pid = await client.value('select pg_backend_pid()');
      let pipe, before;
      await interrupted(client, ({ child }) => {
        [pipe, before] = [child.stdin, child.stdin.bytesWritten];
        client.connection.destroy('It was given up');
      });
      const backend = `select from pg_stat_activity where pid = ${pid}`;
      await until(async () => (await harness.servers.primary.query(backend)).length === 0);
      expect(pipe.bytesWritten - before).toBeLessThan(100_000);
    });
  });

  statementTests(harness);
  outcomeTests(harness);
}

describe.skipIf(lacksPgjdbc())('PostgreSQL', () => describeConformance(fixture, ownTests));
