// Runs each file of examples/ against the demo's sample data.
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { SAMPLE_DATA } from '../../dist/apps/sidecar/src/demo/sample-data.js';
import { findCommand, lacks } from '../support/conditions.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

const CUSTOMERS = ['Harbour Chandlery', 'Lagoon Tours', 'Reef Survey'];

let postgres, sidecar;
beforeAll(async () => {
  postgres = await startPostgres();
  await postgres.primary.query(SAMPLE_DATA);
  sidecar = await startSidecar({
    url: postgres.url({ user: 'app' }),
    env: { OUTRIGGER_IDEMPOTENCY: 'true' },
  });
});
afterAll(async () => {
  await sidecar?.stop();
  await postgres?.stop();
});

/** Gives the lines that it prints. Each example adds one order. */
async function run(program, file, address) {
  const orders = async () => (await sidecar.rows('select count(*)::int from orders'))[0][0];
  const before = await orders();
  const path = fileURLToPath(new URL(`../../examples/${file}`, import.meta.url));
  const { stdout } = await promisify(execFile)(program, [path, address], {
    env: { ...process.env, no_proxy: '127.0.0.1' },
    timeout: 50_000,
  });
  expect(await orders()).toBe(before + 1);
  return stdout.trimEnd().split('\n');
}

test.skipIf(lacks('curl', findCommand('curl')))('curl', async () => {
  const [read, first, second, , ...stream] = (await run('sh', 'curl.sh', sidecar.httpUrl)).map((line) =>
    JSON.parse(line),
  );
  expect(read.rows).toEqual([[7, '19.90']]);
  expect(second).toEqual({ ...first, replayed: true });
  expect(stream).toMatchObject([...CUSTOMERS.map((name) => [name]), { $end: true, rowCount: 3 }]);
});

test.skipIf(lacks('python3', findCommand('python3')))('Python', async () => {
  expect(await run('python3', 'python.py', sidecar.httpUrl)).toEqual([
    'Order 7: rope for 19.90',
    'Sent twice, written once: True',
    'No such customer: constraint_violation',
  ]);
});

test('gRPC', async () => {
  const lines = await run(process.execPath, 'grpc.js', sidecar.grpcAddress);
  expect(lines).toEqual(['Order 7: 19.90', 'Sent twice, written once: true', ...CUSTOMERS]);
});

test('the TypeScript client', async () => {
  const lines = await run(process.execPath, 'client.js', sidecar.httpUrl);
  expect(lines).toEqual(['Order 7: 19.90', 'Ordered again for 19.90', ...CUSTOMERS]);
});
