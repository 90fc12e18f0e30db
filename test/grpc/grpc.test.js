// What only gRPC has. What it shares with REST is in test/behaviour.
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:http2';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { loadSync } from '@grpc/proto-loader';
import descriptor from 'protobufjs/ext/descriptor/index.js';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startGrpc } from '../memory/raw-calls.js';
import { until } from '../support/conditions.js';
import { collect, connectGrpc, failureOf, RPCS } from '../support/grpc.js';
import { startPostgres } from '../support/postgres.js';
import { startRelay } from '../support/relay.js';
import { startSidecar } from '../support/sidecar.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const TELL_MODULES = fileURLToPath(new URL('tell-modules.cjs', import.meta.url));
const ADMIN_TOKEN = 'admin-0123456789abcdef';

const buf = async (...args) =>
  (await promisify(execFile)(`${ROOT}node_modules/.bin/buf`, args, { cwd: ROOT })).stdout;

/** grpc.health.v1, whose two messages each have the one field 1. */
const health = (name) => ({
  path: `/grpc.health.v1.Health/${name}`,
  requestSerialize: (service) => Buffer.from([0x0a, service.length, ...Buffer.from(service)]),
  responseDeserialize: (bytes) => ['UNKNOWN', 'SERVING', 'NOT_SERVING', 'SERVICE_UNKNOWN'][bytes[1]],
});

let postgres, relay, sidecar, client;
beforeAll(async () => {
  postgres = await startPostgres();
  relay = await startRelay(postgres.primary);
  await postgres.primary.query('create table items (id int primary key)');
  sidecar = await startSidecar({
    yaml: `
      limits: { requestBytes: 1MiB }
      datasources:
        default: { url: "${postgres.url()}", idempotency: { enabled: true } }
        flaky: { url: "${postgres.url({ servers: [relay] })}" }`,
    env: { OUTRIGGER_ADMIN_TOKEN: ADMIN_TOKEN, TZ: 'Pacific/Kiritimati' },
    nodeArgs: ['--require', TELL_MODULES],
  });
  client = connectGrpc(sidecar.grpcAddress);
});
afterAll(async () => {
  client?.close();
  await sidecar?.stop();
  await relay?.stop();
  await postgres?.stop();
});

const query = (sql, params, fields, extra) => client.call('Query', { sql, params, ...fields }, extra);
const firstRow = async (...args) => (await query(...args)).rows[0].values;
const list = (...values) => ({ arrayValue: { values } });
const NULL = { nullValue: 'NULL_VALUE' };

test('no gRPC code is loaded before the first connection', async () => {
  const loaded = async () => {
    const told = sidecar.logs().length;
    sidecar.process.kill('SIGUSR2');
    return JSON.parse((await until(() => /^packages: (.*)\n/m.exec(sidecar.logs().slice(told))))[1]);
  };
  await sidecar.rows('select 1');
  expect((await loaded()).filter((name) => /grpc|protobuf/.test(name))).toEqual([]);
  // Both arrive while it loads.
  const second = connectGrpc(sidecar.grpcAddress);
  await Promise.all([query('select 1'), second.call('GetStatus').finally(second.close)]);
  expect(await loaded()).toContain('@grpc/grpc-js');
  expect(sidecar.logs()).toContain(`"grpcAddress":"${sidecar.grpcAddress}"`);
});

describe('the schema', () => {
  const curl = (...args) => buf('curl', '--protocol', 'grpc', '--http2-prior-knowledge', ...args);

  test('passes buf lint', async () => {
    expect(await buf('lint')).toBe('');
  });

  test('reflection describes it as buf compiles it', async () => {
    const { file: compiled } = JSON.parse(
      await buf('build', '--exclude-source-info', '--exclude-imports', '-o', '-#format=json'),
    );
    const protoFile = createRequire(import.meta.url).resolve(
      '@grpc/reflection/build/proto/grpc/reflection/v1/reflection.proto',
    );
    const { ServerReflectionInfo } = loadSync(protoFile)['grpc.reflection.v1.ServerReflection'];
    const { FileDescriptorProto } = descriptor;
    const plain = (message) => ({ ...FileDescriptorProto.toObject(message), options: undefined });
    for (const file of compiled) {
      const { fileDescriptorResponse } = await client.call(ServerReflectionInfo, {
        fileByFilename: file.name,
      });
      const served = FileDescriptorProto.decode(fileDescriptorResponse.fileDescriptorProto[0]);
      expect(plain(served)).toEqual(plain(FileDescriptorProto.fromObject(file)));
    }
    expect(compiled.length).toBeGreaterThan(5);
  });

  test('a client in another language calls by reflection alone', async () => {
    const request = JSON.stringify({
      sql: 'select :n::int8',
      named_params: { n: { int_value: '9223372036854775807' } },
    });
    const answer = await curl('-d', request, `http://${sidecar.grpcAddress}/outrigger.v1.QueryService/Query`);
    expect(JSON.parse(answer).rows).toEqual([{ values: [{ intValue: '9223372036854775807' }] }]);
  });

  test('GetStatus has every field of /v1/status', async () => {
    const [rest, grpc] = [await sidecar.status(), (await client.call('GetStatus')).datasources.default];
    for (const part of [
      (status) => status,
      (status) => status.servers[0],
      (status) => status.servers[0].pool,
    ]) {
      const set = Object.keys(part(rest)).filter((key) => part(rest)[key] !== null);
      expect(Object.keys(part(grpc)).sort()).toEqual(set.sort());
    }
  });
});

describe('typed values', () => {
  test.each([
    ['bool', 'f', { boolValue: false }],
    ['int4', '0', { intValue: '0' }],
    ['int8', '-9223372036854775808', { intValue: '-9223372036854775808' }],
    ['int8', '9007199254740993', { intValue: '9007199254740993' }],
    ['float8', '0.1', { doubleValue: 0.1 }],
    ['float8', '-0', { doubleValue: -0 }],
    ['float8', '5e-324', { doubleValue: 5e-324 }],
    ['float4', '-Infinity', { doubleValue: -Infinity }],
    ['numeric', '1.10', { decimalValue: '1.10' }],
    [
      'numeric',
      '123456789012345678901234567890123456789',
      { decimalValue: '123456789012345678901234567890123456789' },
    ],
    ['numeric', 'NaN', { decimalValue: 'NaN' }],
    ['text', '', { stringValue: '' }],
    ['text', '\ufeff\ufffd 😀', { stringValue: '\ufeff\ufffd 😀' }],
    ['bytea', '', { bytesValue: Buffer.alloc(0) }],
    ['bytea', '\\x00ff', { bytesValue: Buffer.from([0, 255]) }],
    ['jsonb', '{"id":1533947986218845197,"n":1.10}', { jsonValue: '{"n": 1.10, "id": 1533947986218845197}' }],
    ['jsonb', '"text"', { jsonValue: '"text"' }],
    ['date', '1975-05-11', { dateValue: '1975-05-11' }],
    ['time', '23:59:59.000001', { timeValue: '23:59:59.000001' }],
    ['timestamptz', '2024-01-01 00:30:00.5+02', { timestampValue: '2023-12-31T22:30:00.5Z' }],
    ['interval', '1 day', { stringValue: '1 day' }],
    ['float8[]', '{NaN,NULL}', list({ doubleValue: NaN }, NULL)],
    ['int8[]', '{{1},{NULL}}', list(list({ intValue: '1' }), list(NULL))],
    ['bytea[]', '{"\\\\x01"}', list({ bytesValue: Buffer.from([1]) })],
    ['jsonb[]', '{"[1]",NULL}', list({ jsonValue: '[1]' }, NULL)],
    ['text[]', '{}', list()],
  ])('%s %j is the same when sent back', async (type, literal, value) => {
    const constant = `$v$${literal}$v$::${type}`;
    const row = await firstRow(`select ${constant}, (?::${type})::text = (${constant})::text`, [value]);
    expect(row).toEqual([value, { boolValue: true }]);
  });

  test('bytes stay bytes where nothing else tells their type', async () => {
    const bytes = { bytesValue: Buffer.from([1, 2]) };
    expect(await firstRow('select ?::int, ?', [{ intValue: 1 }, bytes])).toEqual([{ intValue: '1' }, bytes]);
    expect(await firstRow('select :b', [], { namedParams: { b: bytes } })).toEqual([bytes]);
    const statements = [{ sql: 'select ?', paramSets: [{ params: [NULL] }, { params: [bytes] }] }];
    expect((await client.call('Batch', { statements })).results[0].rows).toEqual([
      { values: [NULL] },
      { values: [bytes] },
    ]);
  });

  test('the JSON document null is not NULL as a parameter', async () => {
    expect(await firstRow('select jsonb_typeof(?::jsonb)', [{ jsonValue: 'null' }])).toEqual([
      { stringValue: 'null' },
    ]);
  });

  test('a key that REST has used is replayed, with typed values', async () => {
    const headers = { 'idempotency-key': randomUUID() };
    const sql = 'insert into items values (?) returning id::int8';
    await sidecar.post('/v1/query', { sql, params: [1] }, headers);
    expect(await query(sql, [{ intValue: 1 }], {}, { headers })).toMatchObject({
      replayed: true,
      rows: [{ values: [{ intValue: '1' }] }],
    });
  });
});

describe('bad input', () => {
  const nested = (depth) => (depth === 0 ? NULL : list(nested(depth - 1)));

  test.each([
    ['bytes that are no message', Buffer.from([0x0a, 0x7f, 1]), /not a well-formed QueryRequest/],
    ['text that is not UTF-8', Buffer.from([0x0a, 1, 0xe9]), /not valid UTF-8/],
    ['an empty Value', { sql: 'select ?', params: [{}] }, /set null_value/],
    ['a bad decimal', { sql: 'select ?', params: [{ decimalValue: '1,5' }] }, /decimal_value must be/],
    ['bad JSON', { sql: 'select ?', params: [{ jsonValue: '{' }] }, /Malformed JSON/],
    ['both kinds of parameter', { sql: 'select ?', params: [NULL], namedParams: { a: NULL } }, /not both/],
    ['an unknown enum number', { sql: 'select 1', access: 9 }, /one of: auto, read, write/],
    ['deep arrays', { sql: 'select ?', params: [nested(40)] }, /nested deeper/],
    ['an empty session, which must not auto-commit', { sql: 'select 1', session: '' }, /No such session/],
  ])('%s', async (_name, request, detail) => {
    expect((await failureOf(client.call('Query', request))).problem.detail).toMatch(detail);
  });

  test('a message far over the limit is refused unread', async () => {
    expect((await failureOf(query('x'.repeat(3_000_000)))).status).toBe('RESOURCE_EXHAUSTED');
  });

  test('an RPC with nothing set is answered by its own handler', async () => {
    for (const [name, { requestStream, responseStream }] of Object.entries(RPCS)) {
      if (name === 'OpenSession') continue;
      const answer = requestStream
        ? client.upload(name)
        : responseStream
          ? collect(client.stream(name, {}))
          : client.call(name);
      if (requestStream) answer.call.end();
      const code = await answer.then(
        () => 'ok',
        (error) => error.problem?.code,
      );
      expect([name, code]).toEqual([name, expect.stringMatching(/^(ok|invalid_request|unauthenticated)$/)]);
    }
  });

  test.each(['end', 'cancel'])(
    'an upload that stops by %s before its last message changes nothing',
    async (how) => {
      const count = async () => (await postgres.primary.query('select from pg_largeobject_metadata')).length;
      const pinned = async () => (await sidecar.status()).sessions;
      const answer = client.upload('CreateLob');
      answer.call.write({ data: Buffer.alloc(600_000) });
      await until(pinned);
      answer.call[how]();
      expect((await failureOf(answer)).status).toBe(how === 'end' ? 'INVALID_ARGUMENT' : 'CANCELLED');
      await until(async () => (await pinned()) === 0);
      expect(await count()).toBe(0);
    },
  );
});

describe('calls that libraries would not send', () => {
  function framed(sql, flag = 0) {
    const message = RPCS.Query.requestSerialize({ sql });
    return Buffer.concat([Buffer.from([flag, 0, 0, 0, message.length]), message]);
  }

  /** Resolves to the headers and the trailers of the answer, together. */
  async function sendRaw(headers, body = framed('select pg_sleep(0.05)')) {
    const session = connect(`http://${sidecar.grpcAddress}`);
    const usual = { ':method': 'POST', ':path': RPCS.Query.path, 'content-type': 'application/grpc' };
    const stream = session.request({ ...usual, ...headers });
    const answer = {};
    for (const event of ['response', 'trailers']) stream.on(event, (got) => Object.assign(answer, got));
    stream.end(body);
    await once(stream.resume(), 'close');
    session.close();
    return answer;
  }

  test.each([
    [{ 'grpc-timeout': '99999999H' }, { 'grpc-status': '0' }],
    [{ 'grpc-timeout': '30000000u' }, { 'grpc-status': '0' }],
    [{ 'grpc-timeout': 'soon' }, { 'grpc-status': '13' }],
    [{ ':path': '/outrigger.v1.Nothing/Query' }, { 'grpc-status': '12' }],
    [{ 'content-type': 'application/json' }, { ':status': 415 }],
  ])('%o', async (headers, expected) => {
    expect(await sendRaw(headers)).toMatchObject(expected);
  });

  // The statuses are those of release 0.1.0.
  test.each([
    ['an unknown compression', { 'grpc-encoding': 'snappy' }, framed('select 1', 1), '12'],
    ['an unknown compression that is not used', { 'grpc-encoding': 'snappy' }, framed('select 1'), '0'],
    ['a message that does not decompress', { 'grpc-encoding': 'gzip' }, framed('select 1', 1), '13'],
    ['a message compressed as identity', { 'grpc-encoding': 'identity' }, framed('select 1', 1), '0'],
    ['a compressed flag with no encoding', {}, framed('select 1', 1), '0'],
    ['no message', {}, Buffer.alloc(0), '12'],
    ['two messages', {}, Buffer.concat([framed('select 1'), framed('select 2')]), '12'],
  ])('%s', async (_name, headers, body, status) => {
    expect(await sendRaw(headers, body)).toMatchObject({
      'grpc-status': status,
      'grpc-accept-encoding': 'identity,deflate,gzip',
    });
  });

  test('an idempotency key that is not ASCII still counts', async () => {
    const write = () => sendRaw({ 'idempotency-key': 'clé' }, framed('insert into items values (77)'));
    expect([await write(), await write()]).toMatchObject([{ 'grpc-status': '0' }, { 'grpc-status': '0' }]);
  });
});

describe.each(['Query', 'StreamQuery'])('a large answer to %s that is not being read', (name) => {
  const request = { sql: "select repeat('x', 1000) from generate_series(1, 3000)" };
  const gauge = async (metric) => Number(new RegExp(`^${metric} (.*)`, 'm').exec(await sidecar.metrics())[1]);
  const held = () => Promise.all(['outrigger_requests_in_flight', 'outrigger_memory_used_bytes'].map(gauge));
  const released = () => until(async () => (await held()).every((value) => value === 0));

  test('is given up when its caller leaves', async () => {
    const answer = await startGrpc(sidecar, name, request);
    expect(await gauge('outrigger_requests_in_flight')).toBe(1);
    answer.hangUp();
    await released();
  });

  test('is given up at its deadline, and never ends as OK', async () => {
    const answer = await startGrpc(sidecar, name, request, { 'grpc-timeout': '1S' });
    await released();
    expect((await answer.read()).outcome).not.toBe('ok');
  });
});

describe('errors', () => {
  test('carry a google.rpc.Status with the problem', async () => {
    const error = await failureOf(query('insert into items values (2), (2)'));
    expect(error).toMatchObject({
      status: 'FAILED_PRECONDITION',
      rich: {
        code: error.code,
        message: error.details,
        details: [{ typeUrl: 'type.googleapis.com/outrigger.v1.Problem' }],
      },
      problem: {
        code: 'constraint_violation',
        sqlState: '23505',
        constraint: 'items_pkey',
        retryable: false,
      },
    });
  });

  test('fit the trailers that clients accept', async () => {
    const paramSets = Array.from({ length: 6000 }, (_, index) => ({ params: [{ intValue: 5999 - index }] }));
    const raise = `do $$ begin raise '%', repeat('😀', 9000); end $$`;
    const errors = [
      await failureOf(query(raise)),
      await failureOf(
        client.call('Batch', { atomic: false, statements: [{ sql: 'select 1 / ?::int', paramSets }] }),
      ),
    ];
    for (const { metadata, details, problem } of errors) {
      const size =
        metadata.get('grpc-status-details-bin')[0].toString('base64').length + encodeURI(details).length;
      expect([size < 7800, problem.shortened]).toEqual([true, true]);
    }
    expect(errors[1].problem).toMatchObject({
      statementIndex: 0,
      paramSetIndex: 5999,
      results: [{ rowCount: '5999' }],
    });
  });

  test('a client that retries on every status does not repeat a write whose answer was lost', async () => {
    const retryPolicy = {
      maxAttempts: 3,
      initialBackoff: '0.01s',
      maxBackoff: '0.01s',
      backoffMultiplier: 1,
      retryableStatusCodes: ['UNKNOWN', 'UNAVAILABLE', 'INTERNAL'],
    };
    const serviceConfig = JSON.stringify({ methodConfig: [{ name: [{}], retryPolicy }] });
    const eager = connectGrpc(sidecar.grpcAddress, { options: { 'grpc.service_config': serviceConfig } });
    void relay.cutAt('insert into items', { lose: 'reply' });
    const error = await failureOf(
      eager.call('Query', { sql: 'insert into items values (3)', datasource: 'flaky' }),
    );
    eager.close();
    expect(error).toMatchObject({ status: 'UNKNOWN', problem: { code: 'outcome_unknown' } });
  });

  test('a failure after part of a batch has committed does not invite a retry', async () => {
    const statements = [
      { sql: 'insert into items values (4)' },
      { sql: `do $$ begin raise serialization_failure; end $$` },
    ];
    const [atomic, partial] = [
      await failureOf(client.call('Batch', { statements })),
      await failureOf(client.call('Batch', { statements, atomic: false })),
    ];
    expect([atomic.status, partial.status]).toEqual(['ABORTED', 'FAILED_PRECONDITION']);
  });
});

test('a verdict comes before the deadline, also from a server that has gone silent', async () => {
  const extra = { deadlineMs: 3000 };
  void relay.swallowAt('insert into items', { lose: 'reply' });
  void relay.swallowAt('count(*)', { lose: 'reply' });
  const [read, slow, silent, stream] = await Promise.all([
    failureOf(query('select count(*) from items', [], { datasource: 'flaky', access: 'ACCESS_READ' }, extra)),
    failureOf(query('select pg_sleep(60)', [], {}, extra)),
    failureOf(query('insert into items values (5)', [], { datasource: 'flaky' }, extra)),
    failureOf(
      collect(
        client.stream(
          'StreamQuery',
          { sql: `select repeat('x', 9000), pg_sleep(0.05) from generate_series(1, 9999)` },
          extra,
        ),
      ),
    ),
  ]);
  await relay.recover();
  expect(slow).toMatchObject({ status: 'DEADLINE_EXCEEDED', problem: { code: 'timeout', retryable: true } });
  expect(silent).toMatchObject({ status: 'UNKNOWN', problem: { code: 'outcome_unknown' } });
  expect(read.problem).toMatchObject({ code: 'timeout', retryable: true });
  expect(stream.problem).toMatchObject({ code: 'timeout' });
});

test('health is checked by service', async () => {
  for (const service of ['', 'liveness', 'outrigger.v1.QueryService'])
    expect(await client.call(health('Check'), service)).toBe('SERVING');
  expect((await failureOf(client.call(health('Check'), 'other'))).status).toBe('NOT_FOUND');
  const watch = client.stream(health('Watch'), 'other');
  expect((await watch.next()).value).toBe('SERVICE_UNKNOWN');
  await watch.return();
});

test('a shutdown tells watchers, refuses new work, and lets a transaction commit', async () => {
  const watch = client.stream(health('Watch'), '');
  expect((await watch.next()).value).toBe('SERVING');
  const { session } = await client.call('OpenSession');
  await query('insert into items values (6)', [], { session });
  await client.call('Quit', {}, { headers: { authorization: `Bearer ${ADMIN_TOKEN}` } });
  expect((await watch.next()).value).toBe('NOT_SERVING');
  expect(await failureOf(query('select 1'))).toMatchObject({
    status: 'UNAVAILABLE',
    problem: { code: 'shutting_down' },
  });
  await client.call('Commit', { session });
  await client.call('CloseSession', { session });
  expect([await collect(watch), await sidecar.exited]).toEqual([[], 0]);
  expect(await postgres.primary.query('select from items where id = 6')).toHaveLength(1);
});
