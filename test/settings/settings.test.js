import { expect, onTestFinished, test } from 'vitest';
import { folderWith, SAVED_AS, SECRET } from '../../libs/config/test/support.js';
import { startPostgres } from '../support/postgres.js';
import { runCommand, startSidecar } from '../support/sidecar.js';

test('an awkward password, URL parameters and a file from Windows all reach PostgreSQL', async () => {
  const postgres = await startPostgres();
  onTestFinished(() => postgres.stop());
  const password = 'p@ss#wö:rd?100%';
  await postgres.primary.query(`alter role app password '${password}'`);
  const { host, port } = postgres.primary;
  const options = encodeURIComponent('-c search_path=shop,\\ public');
  const yaml = 'datasources:\r\n\tdefault:\r\n\t\tstartupSettings:\r\n\t\t\twork_mem: 7MB\r\n';
  const sidecar = await startSidecar({
    url: `postgres://app:${password}@${host}:${port}/postgres?application_name=till%201&options=${options}`,
    yaml: SAVED_AS['UTF-16LE with a mark'](yaml),
    env: { OUTRIGGER_PORT: 'tcp://127.0.0.1:7432', OUTRIGGER_POOL_MXA: '3' },
  });
  onTestFinished(() => sidecar.stop());

  const settings = ['application_name', 'search_path', 'work_mem'].map(
    (name) => `current_setting('${name}')`,
  );
  expect(await sidecar.rows(`select ${settings}`)).toEqual([['till 1', 'shop, public', '7MB']]);
  expect(sidecar.logs()).toContain('Did you mean OUTRIGGER_POOL_MAX?');
  expect(sidecar.logs()).not.toContain('p@ss');
});

test('check --offline shows an Informix group and its pool, and no password', async () => {
  const path = folderWith({
    sqlhosts: 'g group - -\na onsoctcp 127.0.0.1 sqlexec g=g\nb onsoctcp 127.0.0.1 9090 g=g\n',
  });
  const { code, stdout, stderr } = await runCommand(['check', '--offline', '--json'], {
    OUTRIGGER_URL: `jdbc:informix-sqli:/stores:INFORMIXSERVER=g;SQLH_FILE=${path('sqlhosts')};password=${SECRET};IFMX_CPM_MAX_CONNECTIONS=25`,
  });
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).not.toContain(SECRET);
  expect(JSON.parse(stdout).datasources.default).toMatchObject({
    engine: 'informix',
    database: 'stores',
    servers: [
      { name: 'a', host: '127.0.0.1', port: 9088 },
      { name: 'b', host: '127.0.0.1', port: 9090 },
    ],
    pool: { max: 25 },
  });
});
