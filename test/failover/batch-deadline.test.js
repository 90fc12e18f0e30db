import { expect, onTestFinished, test } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

test('a batch that passes its deadline names the set that was cancelled', async () => {
  const postgres = await startPostgres();
  onTestFinished(() => postgres.stop());
  const sidecar = await startSidecar({ url: postgres.url() });
  onTestFinished(() => sidecar.stop());
  const statements = [{ sql: 'select 1' }, { sql: 'select pg_sleep(?)', paramSets: [[0], [60]] }];
  const { session } = (await sidecar.post('/v1/sessions')).body;
  const answers = await Promise.all(
    ['/v1/batch', `/v1/sessions/${session}/batch`].map((path) =>
      sidecar.post(path, { statements, atomic: false, timeoutMs: 2000 }),
    ),
  );
  for (const { body } of answers)
    expect(body).toMatchObject({ code: 'timeout', statementIndex: 1, paramSetIndex: 1 });
  await sidecar.delete(`/v1/sessions/${session}`);
});
