import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { runCommand, startSidecar } from '../support/sidecar.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const PROFILE = `
-- name: files.add
-- access: write
insert into files values (:id, :data, :at, :tags);

-- name: files.byId
-- access: read
select data, at, tags, array[id] as ids, 'NaN'::float8 as ratio from files where id = :id;

-- name: files.count
-- access: read
select count(*) from files;
`;
const compilerOptions = {
  module: 'NodeNext',
  target: 'ES2022',
  strict: true,
  noUncheckedIndexedAccess: true,
  skipLibCheck: true,
  types: [],
};

test('a program with generated types compiles, its mistakes do not, and the types are true', async () => {
  const project = mkdtempSync(join(tmpdir(), 'outrigger-typed-'));
  onTestFinished(() => rmSync(project, { recursive: true, force: true }));
  for (const folder of ['profiles', 'node_modules']) mkdirSync(join(project, folder));
  writeFileSync(join(project, 'profiles/files.sql'), PROFILE);
  writeFileSync(join(project, 'package.json'), '{"type": "module"}');
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  cpSync(new URL('typed-program.ts', import.meta.url), join(project, 'program.ts'));
  symlinkSync(ROOT, join(project, 'node_modules/outrigger-sidecar'));
  symlinkSync(join(ROOT, 'node_modules/kysely'), join(project, 'node_modules/kysely'));

  const postgres = await startPostgres();
  onTestFinished(() => postgres.stop());
  await postgres.primary.query('create table files (id int8, data bytea, at timestamptz, tags jsonb)');
  const env = {
    OUTRIGGER_URL: postgres.url(),
    OUTRIGGER_PROFILES: join(project, 'profiles'),
    OUTRIGGER_IDEMPOTENCY: 'true',
  };
  expect(await runCommand(['types', '--out', join(project, 'statements.ts')], env)).toMatchObject({
    code: 0,
  });
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  const compiled = await promisify(execFile)(process.execPath, [tsc, '--project', project]).catch(
    (error) => error,
  );
  expect(compiled.stdout).toBe('');

  const sidecar = await startSidecar({ env });
  onTestFinished(() => sidecar.stop());
  const { run } = await import(pathToFileURL(join(project, 'program.js')));
  expect(await run(sidecar.httpUrl)).toEqual({
    row: {
      data: Buffer.of(7),
      at: '1970-01-01T00:00:00Z',
      tags: { big: 2n ** 70n },
      ids: [2n ** 62n],
      ratio: NaN,
    },
    count: 1n,
  });
  // The write went through the ledger, and the read did not.
  expect(await postgres.primary.query('select from outrigger_idempotency')).toHaveLength(1);
}, 180_000);
