import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { until } from '../support/conditions.js';
import { connectGrpc, failureOf, RPCS } from '../support/grpc.js';
import { bearer, logged } from '../support/observe.js';
import { startPostgres } from '../support/postgres.js';
import { runCommand, send, startSidecar } from '../support/sidecar.js';

const SCOPES = {
  shop: '{ orders: write, stock: read }',
  other: '{ orders: write }',
  steward: '{ stock: admin }',
  root: '{ "*": admin }',
};
const as = (name) => bearer(`${name}-0123456789abcdef`);
let postgres, sidecar, grpc;

beforeAll(async () => {
  postgres = await startPostgres();
  await postgres.primary.query('create table items (id serial, owner text)');
  const tokens = Object.entries(SCOPES).map(
    ([name, scopes]) => `    ${name}: { secret: ${name}-0123456789abcdef, scopes: ${scopes} }`,
  );
  const yaml = `
datasources:
  orders: { url: "${postgres.url()}", idempotency: { enabled: true } }
  stock: { url: "${postgres.url()}" }
auth:
  tokens:
${tokens.join('\n')}
`;
  sidecar = await startSidecar({ yaml, env: { OUTRIGGER_LOG_LEVEL: 'debug' } });
  grpc = connectGrpc(sidecar.grpcAddress);
});

afterAll(async () => {
  grpc?.close();
  await sidecar?.stop();
  await postgres?.stop();
});

const query = (headers, datasource, sql = 'select 1') =>
  sidecar.post('/v1/query', { sql, datasource }, headers);
const INSERT = 'insert into items default values';

describe('a bearer token', () => {
  it.each([
    ['missing', {}],
    ['empty', { authorization: 'Bearer ' }],
    ['of another scheme', { authorization: 'Basic shop-0123456789abcdef' }],
    ['a prefix of a real one', bearer('shop-0123456789abcde')],
    ['longer than a real one', bearer('shop-0123456789abcdef0')],
    ['in the wrong case', bearer('SHOP-0123456789ABCDEF')],
  ])('is refused on both transports when %s', async (_, headers) => {
    const answer = await query(headers, 'orders');
    expect([answer.status, answer.body.code]).toEqual([401, 'unauthenticated']);
    expect(answer.headers['www-authenticate']).toBe('Bearer');
    const error = await failureOf(grpc.call('Query', { sql: 'select 1', datasource: 'orders' }, { headers }));
    expect(error.status).toBe('UNAUTHENTICATED');
  });

  it('is needed on every route that the OpenAPI document lists', async () => {
    const { paths } = (await sidecar.get('/openapi.json', as('shop'))).body;
    const routes = Object.entries(paths)
      .filter(([path]) => path.startsWith('/v1/'))
      .flatMap(([path, methods]) => Object.keys(methods).map((method) => [method, path]))
      .filter(([method]) => method !== 'parameters');
    expect(routes.length).toBeGreaterThan(20);
    for (const [method, path] of routes) {
      const { status } = await send(sidecar.httpUrl + path.replace(/\{\w+\}/g, '1'), { method });
      expect([method, path, status]).toEqual([method, path, 401]);
    }
  });

  it('is needed for every RPC', async () => {
    for (const [name, { requestStream, responseStream }] of Object.entries(RPCS)) {
      const answer = responseStream
        ? grpc.stream(name, {}).next()
        : requestStream
          ? grpc.upload(name)
          : grpc.call(name);
      if (requestStream) answer.call.end({});
      expect([name, (await failureOf(answer)).status]).toEqual([name, 'UNAUTHENTICATED']);
    }
  });

  it('is not needed for probes and metrics, whose port runs no SQL', async () => {
    for (const path of ['/startupz', '/livez', '/readyz', '/metrics'])
      expect((await sidecar.ops(path)).status).toBe(200);
    const body = { sql: 'select 1', datasource: 'orders' };
    const answer = await send(`${sidecar.opsUrl}/v1/query`, { method: 'POST', body, headers: as('shop') });
    expect(answer.status).toBe(404);
  });
});

describe('scopes', () => {
  it.each([
    ['shop', 'orders', 200, 200],
    ['shop', 'stock', 200, 403],
    ['other', 'stock', 403, 403],
    ['steward', 'stock', 403, 403],
    ['root', 'orders', 403, 403],
  ])('give %s on %s %i for a read and %i for a write', async (name, datasource, read, write) => {
    expect((await query(as(name), datasource)).status).toBe(read);
    expect((await query(as(name), datasource, INSERT)).status).toBe(write);
    const written = await grpc.call('Query', { sql: INSERT, datasource }, { headers: as(name) }).then(
      () => 'OK',
      (error) => error.status,
    );
    expect(written).toBe(write === 200 ? 'OK' : 'PERMISSION_DENIED');
  });

  it('hide other datasources from the status, metadata and describe', async () => {
    expect(Object.keys((await sidecar.get('/v1/status', as('other'))).body.datasources)).toEqual(['orders']);
    expect((await sidecar.get('/v1/metadata/tables?datasource=stock', as('other'))).status).toBe(403);
    const body = { sql: 'select 1', datasource: 'stock' };
    expect((await sidecar.post('/v1/describe', body, as('other'))).status).toBe(403);
  });

  it.each([
    ['shop', 'resume', { datasource: 'orders' }, 403],
    ['steward', 'resume', { datasource: 'stock' }, 200],
    ['steward', 'resume', { datasource: 'orders' }, 403],
    ['steward', 'pause', {}, 403],
    ['steward', 'activate', { datasource: 'orders', pool: 'primary' }, 403],
    ['steward', 'reload', {}, 403],
    ['steward', 'quit', {}, 403],
    ['root', 'reload', {}, 200],
  ])('give %s for %s %j the status %i', async (name, command, body, status) => {
    expect((await sidecar.post(`/v1/admin/${command}`, body, as(name))).status).toBe(status);
  });

  it('log who gave an admin command, and no token', async () => {
    await until(() => logged(sidecar, 'Admin command').some(({ caller }) => caller === 'root'));
    expect(sidecar.logs() + (await sidecar.metrics())).not.toMatch(/0123456789abcde/i);
  });
});

describe('what belongs to a caller', () => {
  it('includes its sessions and cursors', async () => {
    const { session } = (await sidecar.post('/v1/sessions', { datasource: 'orders' }, as('shop'))).body;
    const { cursor } = (await sidecar.post('/v1/cursors', { sql: 'select 7', session }, as('shop'))).body;
    const attempts = [
      sidecar.post(`/v1/sessions/${session}/query`, { sql: 'select 1' }, as('other')),
      sidecar.post(`/v1/sessions/${session}/commit`, {}, as('other')),
      sidecar.delete(`/v1/sessions/${session}`, as('other')),
      sidecar.post('/v1/cursors', { sql: 'select 1', session }, as('other')),
      sidecar.post(`/v1/cursors/${cursor}/fetch`, {}, as('other')),
      sidecar.delete(`/v1/cursors/${cursor}`, as('other')),
    ];
    expect((await Promise.all(attempts)).map(({ status }) => status)).toEqual(attempts.map(() => 404));
    expect((await sidecar.post(`/v1/cursors/${cursor}/fetch`, {}, as('shop'))).body.rows).toEqual([[7]]);
    expect((await sidecar.delete(`/v1/sessions/${session}`, as('shop'))).status).toBe(200);
  });

  it('includes its idempotency keys', async () => {
    const insert = async (name) =>
      (await query({ ...as(name), 'idempotency-key': 'k' }, 'orders', `${INSERT} returning id`)).body.rows;
    const first = await insert('shop');
    expect(first).toHaveLength(1);
    expect(await insert('other')).not.toEqual(first);
    expect(await insert('shop')).toEqual(first);
  });
});

describe('a data port beyond loopback', () => {
  it.each(['HTTP', 'GRPC'])('is refused for %s while only an admin token is set', async (port) => {
    const { code, stderr } = await runCommand(['serve'], {
      OUTRIGGER_URL: postgres.url(),
      OUTRIGGER_ADMIN_TOKEN: 'root-0123456789abcdef',
      ...Object.fromEntries(
        ['HTTP', 'GRPC', 'OPS'].map((name) => [`OUTRIGGER_${name}_LISTEN`, '127.0.0.1:0']),
      ),
      [`OUTRIGGER_${port}_LISTEN`]: '0.0.0.0:0',
    });
    expect(code).toBe(1);
    expect(stderr).toMatch(new RegExp(`OUTRIGGER_${port}_LISTEN.*OUTRIGGER_ALLOW_UNAUTHENTICATED`));
  });
});
