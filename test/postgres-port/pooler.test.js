// The port in front of PgBouncer in session mode.
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { stringify } from 'yaml';
import { lacksPgBouncer, startPgBouncer } from '../support/pgbouncer.js';
import { startPostgres } from '../support/postgres.js';
import { connect, startPort } from './rig.js';

describe.skipIf(lacksPgBouncer())('behind PgBouncer', () => {
  let cluster;
  beforeAll(async () => void (cluster = await startPostgres()));
  afterAll(() => cluster?.stop());

  test.each([
    ['refuses', {}],
    ['drops', { ignore_startup_parameters: 'options' }],
  ])('a client has its name and the startupSettings that the pooler %s', async (_, settings) => {
    const pooler = await startPgBouncer(cluster.primary, settings);
    onTestFinished(pooler.stop);
    const startupSettings = {
      role: 'app',
      search_path: '"é b"',
      'app.note': 'kept',
      statement_timeout: '7s',
    };
    const sidecar = await startPort({
      yaml: stringify({
        datasources: { default: { url: cluster.url({ servers: [pooler] }), startupSettings } },
        postgres: { alwaysHandOver: true },
      }),
    });
    onTestFinished(() => sidecar.stop());
    const names = ['application_name', ...Object.keys(startupSettings)];
    const read = `select array[${names.map((name) => `current_setting('${name}', true)`)}]`;
    for (const name of ['first', 'second']) {
      const client = await connect(sidecar.target, { application_name: name });
      const expected = [name, ...Object.values(startupSettings)];
      // By a computed name, so that the text gives no hint of it.
      await client.query("select current_setting('app' || '.note')");
      expect([await client.value(read), await client.value(read)]).toEqual([expected, expected]);
      await client.query("set app.note = 'changed'; set statement_timeout = 0");
    }
  });
});
