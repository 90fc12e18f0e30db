import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { until } from '../support/conditions.js';
import { connectGrpc, failureOf } from '../support/grpc.js';
import { startPostgres } from '../support/postgres.js';
import { runCommand, startSidecar } from '../support/sidecar.js';
import { declare, publishConfigMap, scratchFolders } from './folder.js';

const SCHEMA = `
  create table items (id int8 primary key, price numeric, tags text[], doc jsonb, picture bytea, weight float8, sold bool);
  insert into items (id, price) values (1, 1.10);
  create table log (note text);
  create function note(t text) returns int language sql as 'insert into log values (t) returning 1';
  create function twice(n int) returns int language sql as 'select n * 2';
`;
const FILES = {
  'items.sql': [
    declare(
      'items.byId',
      'read',
      '-- Ends a */ comment.\nselect *, 1 as "it\'s", 2 as id from items where id = :id and :on',
    ),
    declare('items.price', 'read', 'select price from items where id = ?\n-- engine: mysql\nselect 0'),
    declare('swap', 'read', 'select :a::int, :b::text\n-- engine: postgres\nselect :b::text, :a::int'),
    declare('twice', 'read', '{call twice(:n)}'),
  ].join(''),
  'log.sql': [
    declare('log.add', 'write', 'insert into log values (:note)'),
    declare('log.count', 'read', 'select count(*)::int from log where note = :note'),
    declare('sneaky', 'read', "select note('sneaky')"),
    declare('sneaky.call', 'read', '{call note(?)}'),
    declare('slow', 'read', '-- timeout: 100ms\nselect pg_sleep(?)'),
  ].join(''),
};
const bearer = (name) => ({ authorization: `Bearer ${name}-secret-0123456789` });
const folderWith = scratchFolders();

let postgres, sidecar, grpc, folder;

beforeAll(async () => {
  postgres = await startPostgres();
  await postgres.primary.query(SCHEMA);
  publishConfigMap((folder = folderWith()), FILES);
  const yaml = JSON.stringify({
    auth: {
      tokens: {
        free: { secret: 'free-secret-0123456789', scopes: { '*': ['write', 'admin'] } },
        bound: { secret: 'bound-secret-0123456789', scopes: { '*': ['write'] }, profileOnly: true },
        reader: { secret: 'reader-secret-0123456789', scopes: { '*': ['read'] } },
      },
    },
    datasources: {
      default: { url: postgres.url(), profiles: folder },
      locked: { url: postgres.url(), profiles: folder, profileOnly: true },
    },
  });
  sidecar = await startSidecar({ yaml, headers: bearer('free') });
  grpc = connectGrpc(sidecar.grpcAddress);
});
afterAll(async () => {
  grpc?.close();
  await sidecar?.stop();
  await postgres?.stop();
});

const post = async (path, body, headers) => (await sidecar.post(path, body, headers)).body;
const run = (statement, params, extra) => post('/v1/query', { statement, params, ...extra });
const logged = async (note) =>
  (await postgres.primary.query('select from log where note = $1', [note])).length;

describe('a profile statement', () => {
  it('runs by name, with parameters by name or by position', async () => {
    expect((await run('items.price', [1])).rows).toEqual([['1.10']]);
    expect((await run('swap', { a: 1, b: 'x' })).rows).toEqual([['x', 1]]);
    expect((await run('swap', [1, 'x'])).rows).toEqual([['x', 1]]);
    expect((await run('twice', [4])).rows).toEqual([[8]]);
    const paramSets = [['sets'], { note: 'sets' }];
    const { results } = await post('/v1/batch', { statements: [{ statement: 'log.add', paramSets }] });
    expect(results[0].rowCounts).toEqual([1, 1]);
  });

  it.each([
    ['nothing', [], 'not_found', '"nothing"'],
    ['swap', undefined, 'invalid_request', ':b is missing'],
    ['swap', { b: 'x' }, 'invalid_request', ':a is missing'],
    ['swap', { a: 1, b: 'x', c: 1 }, 'invalid_request', '"c"'],
    ['swap', [1], 'invalid_request', 'takes :a, :b'],
    ['items.price', undefined, 'invalid_request', 'takes 1 parameter'],
    ['items.price', { id: 1 }, 'invalid_request', 'must be an array'],
    ['slow', [30], 'timeout', '100 ms'],
  ])('refuses %s with %j', async (statement, params, code, words) => {
    expect(await run(statement, params)).toMatchObject({ code, detail: expect.stringContaining(words) });
  });

  it('labels metrics', async () => {
    await run('items.price', [1]);
    expect(await sidecar.metrics()).toContain('statement="items.price"');
  });

  it('is refused to a reader if it is declared write', async () => {
    expect((await post('/v1/query', { statement: 'log.add', params: ['x'] }, bearer('reader'))).code).toBe(
      'forbidden',
    );
  });
});

describe.each([{ statement: 'sneaky' }, { statement: 'sneaky.call', params: ['sneaky'] }])(
  'declared read, $statement',
  (sneaky) => {
    const note = `beside ${sneaky.statement}`;
    const add = { statement: 'log.add', params: [note] };
    const count = { ...add, statement: 'log.count' };
    const isEscape = sneaky.params !== undefined;
    // A batch runs an escape as the text that it is translated to, which cannot call a function.
    const inBatch = { code: isEscape ? 'sql_error' : 'read_only', statementIndex: 2 };
    afterAll(async () => expect(await logged('sneaky')).toBe(0));

    it('cannot write alone, or through a cursor', async () => {
      expect((await post('/v1/query', { ...sneaky, access: 'write' })).code).toBe('read_only');
      const opened = await post('/v1/cursors', sneaky);
      const { code } = opened.cursor ? await post(`/v1/cursors/${opened.cursor}/fetch`, {}) : opened;
      expect(code).toBe(isEscape ? 'invalid_request' : 'read_only');
      await sidecar.delete(`/v1/cursors/${opened.cursor}`);
    });

    it.each([true, false])('cannot write among the writes of a batch with atomic %s', async (atomic) => {
      const before = await logged(note);
      expect(await post('/v1/batch', { statements: [add, count, sneaky, add], atomic })).toMatchObject(
        inBatch,
      );
      const { results } = await post('/v1/batch', { statements: [add, count, add], atomic });
      expect(results[1].rows).toEqual([[before + (atomic ? 1 : 2)]]);
      expect(await logged(note)).toBe(before + (atomic ? 2 : 3));
    });

    it.each([true, false])(
      'cannot write in a session with autoCommit %s, which goes on',
      async (autoCommit) => {
        const before = await logged(note);
        const { session } = await post('/v1/sessions', { autoCommit });
        const path = `/v1/sessions/${session}`;
        await post(`${path}/query`, add);
        expect((await post(`${path}/query`, sneaky)).code).toBe('read_only');
        expect((await post(`${path}/query`, count)).rows).toEqual([[before + 1]]);
        expect(await post(`${path}/batch`, { statements: [add, count, sneaky] })).toMatchObject(inBatch);
        expect(
          await post(`${path}/batch`, { statements: [add, count, sneaky], atomic: false }),
        ).toMatchObject(inBatch);
        expect((await post('/v1/cursors', { ...sneaky, session })).code).toBe('invalid_request');
        await post(`${path}/query`, add);
        await post(`${path}/commit`, {});
        await sidecar.delete(path);
        expect(await logged(note)).toBe(before + 3);
      },
    );
  },
);

describe.each([
  ['token', 'bound', 'default'],
  ['datasource', 'free', 'locked'],
])('a profile-only %s', (_, token, datasource) => {
  const headers = bearer(token);
  const sql = "select note('own')";
  const statement = { statement: 'items.price', params: [1] };
  const limited = { code: 'forbidden', detail: expect.stringContaining('limited to profile statements') };
  afterAll(async () => expect(await logged('own')).toBe(0));

  it('runs statements, and sends no SQL of its own by REST', async () => {
    expect((await post('/v1/query', { ...statement, datasource }, headers)).rows).toEqual([['1.10']]);
    const { session } = await post('/v1/sessions', { datasource }, headers);
    const lob = `/v1/lobs/1?datasource=${datasource}`;
    const range = { session, offset: 0, length: 1 };
    const answers = await Promise.all([
      ...['query', 'describe', 'cursors'].map((route) =>
        sidecar.post(`/v1/${route}`, { sql, datasource }, headers),
      ),
      sidecar.post('/v1/query', { sql, datasource }, { ...headers, accept: 'application/x-ndjson' }),
      sidecar.post('/v1/batch', { statements: [statement, { sql }], datasource, atomic: false }, headers),
      sidecar.post('/v1/batch', { statements: [{ sql, paramSets: [] }], datasource }, headers),
      sidecar.post(`/v1/sessions/${session}/query`, { sql }, headers),
      sidecar.post(`/v1/sessions/${session}/batch`, { statements: [{ sql }] }, headers),
      sidecar.post('/v1/cursors', { sql, session }, headers),
      sidecar.post('/v1/call', { routine: 'note', params: ['own'], datasource }, headers),
      sidecar.post('/v1/call', { routine: 'note', params: ['own'], session }, headers),
      sidecar.get(`/v1/metadata/tables?datasource=${datasource}`, headers),
      sidecar.post(`/v1/lobs?datasource=${datasource}`, 'bytes', headers),
      sidecar.get(lob, headers),
      sidecar.put(lob, 'bytes', headers),
      sidecar.delete(lob, headers),
      sidecar.post('/v1/lobs/1/truncate', { datasource, size: 0 }, headers),
      sidecar.post('/v1/lobs/1/lock', { ...range, mode: 'shared' }, headers),
      sidecar.post('/v1/lobs/1/unlock', range, headers),
    ]);
    expect(answers.map(({ body }) => body)).toMatchObject(answers.map(() => limited));
    await sidecar.delete(`/v1/sessions/${session}`, headers);
  });

  it('gets no SQL in through the fields beside a statement', async () => {
    const { session } = await post('/v1/sessions', { datasource }, headers);
    const path = `/v1/sessions/${session}`;
    expect(await post(`${path}/savepoint`, { savepoint: `a"; ${sql}; --` }, headers)).toEqual({});
    await post(`${path}/commit`, {}, headers);
    const updatable = await post('/v1/cursors', { ...statement, session, updatable: true }, headers);
    await sidecar.delete(path, headers);
    const refusals = await Promise.all(
      [{ sql }, { types: [`int); ${sql}; --`] }, { statement: sql }].map((extra) =>
        post('/v1/query', { ...statement, datasource, ...extra }, headers),
      ),
    );
    expect([updatable, ...refusals].map(({ status }) => status >= 400 && status < 500)).toEqual([
      true,
      true,
      true,
      true,
    ]);
  });

  it("sends none by Neon's protocol", async () => {
    const neon = { ...headers, 'neon-connection-string': `postgres://user@localhost/${datasource}` };
    for (const body of [{ query: sql }, { queries: [{ query: sql }] }]) {
      expect(await post('/sql', body, neon)).toMatchObject(limited);
    }
  });

  it('sends none by gRPC', async () => {
    const request = { sql, datasource };
    const failures = [
      ...['Query', 'Describe', 'OpenCursor'].map((rpc) => grpc.call(rpc, request, { headers })),
      grpc.stream('StreamQuery', request, { headers }).next(),
      grpc.call('Batch', { statements: [{ sql }], datasource }, { headers }),
      grpc.call('Call', { routine: 'note', datasource }, { headers }),
      grpc.call('ListTables', { datasource }, { headers }),
      grpc.call('DeleteLob', { lob: '1', datasource }, { headers }),
    ].map(failureOf);
    for (const failure of failures) expect((await failure).problem).toMatchObject(limited);
    const { rows } = await grpc.call(
      'Query',
      { statement: 'log.count', params: [{ stringValue: 'own' }], datasource },
      { headers },
    );
    expect(rows).toHaveLength(1);
  });
});

describe('the commands', () => {
  const command = (args, profiles) =>
    runCommand([...args, '--profiles', profiles], { OUTRIGGER_URL: postgres.url() });

  it('check describes each statement and runs none, and gives the line of each fault', async () => {
    const bad = folderWith({
      ...FILES,
      'bad.sql': declare('typo', 'read', "select '𝄞', :a::int,\r\n  prise\r\nfrom items"),
    });
    const [good, text, offline] = await Promise.all([
      command(['check', '--json'], folder),
      command(['check'], bad),
      command(['check', '--offline'], bad),
    ]);
    expect([good.code, text.code, offline.code]).toEqual([0, 1, 0]);
    expect(JSON.parse(good.stdout).datasources.default.statements).toContainEqual({
      name: 'twice',
      access: 'read',
      file: join(folder, 'items.sql'),
      line: 15,
      params: [{ name: 'n', type: 'int4' }],
      columns: [{ name: 'return', type: 'int4' }],
    });
    expect(text.stdout).toContain(`${bad}/bad.sql:4: typo fails: column "prise" does not exist`);
    expect(text.stdout).toContain(`${bad}/log.sql:1: log.add, write: (note text) -> ()`);
    expect(await logged('sneaky')).toBe(0);
  });

  it('serve and types stop at a bad profile', async () => {
    const [served, typed] = await Promise.all([
      command(['serve'], folderWith({ 'a.sql': 'select 1' })),
      command(['types'], folderWith({ 'b.sql': declare('a', 'read', 'select nope') })),
    ]);
    expect(served).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('a.sql:1: SQL must come after'),
    });
    expect(typed).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringContaining('b.sql:3: a: column'),
    });
  });

  it('types writes types that real answers satisfy, and wrong values do not', async () => {
    const params = { id: '1', on: true };
    const [row] = (await run('items.byId', params, { rowFormat: 'object' })).rows;
    const [cells] = (await run('items.byId', params)).rows;
    const project = folderWith({
      'use.ts': `import type { Statements } from './statements.js';
        type Item = Statements['items.byId'];
        const row: Item['row'] = ${JSON.stringify({ ...row, tags: [['a'], [null]], weight: 'NaN', doc: { a: [1] } })};
        const cells: Item['positionalRow'] = ${JSON.stringify(cells)};
        const params: Item['params'] = ${JSON.stringify(params)};
        const swap: Statements['swap']['positionalParams'] = [1, 'x'];
        const unnamed: Statements['items.price']['params'] = [1];
        const none: Statements['sneaky']['params'] = {};
        // @ts-expect-error
        const missing: Item['params'] = { id: 1 };
        // @ts-expect-error
        const swapped: Statements['swap']['positionalParams'] = ['x', 1];
        // @ts-expect-error
        const price: Item['row']['price'] = 1.1;
        // @ts-expect-error
        type Unknown = Statements['nothing'];`,
      'tsconfig.json': JSON.stringify({
        compilerOptions: { strict: true, noEmit: true, lib: ['es5'], types: [], skipLibCheck: true },
      }),
    });
    expect((await command(['types', '--out', join(project, 'statements.ts')], folder)).code).toBe(0);
    expect(readFileSync(join(project, 'statements.ts'), 'utf8')).toContain('picture: Base64 | null;');
    const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
    const { status, stdout } = spawnSync(process.execPath, [tsc, '-p', project], { encoding: 'utf8' });
    expect({ status, stdout }).toEqual({ status: 0, stdout: '' });
  });
});

describe('a reload', () => {
  const version = (number) => declare('version', 'read', `select ${number}`);
  const current = async () => (await run('version')).rows?.[0][0];

  it('follows a ConfigMap, and keeps the old profiles while the new are bad', async () => {
    publishConfigMap(folder, { ...FILES, 'version.sql': version(1) });
    await until(async () => (await current()) === 1);

    publishConfigMap(folder, { ...FILES, 'version.sql': version(2) + version(3) });
    await until(() => /version\.sql:4: The name version is a duplicate/.test(sidecar.logs()));
    expect((await post('/v1/admin/reload', {})).detail).toContain('version.sql:4');
    expect(await current()).toBe(1);

    publishConfigMap(folder, { 'version.sql': version(4) });
    await until(async () => (await current()) === 4);
    expect((await run('twice', [1])).code).toBe('not_found');
  });

  it('takes another folder at SIGHUP, and then follows edits there', async () => {
    const other = folderWith({ 'version.sql': version(5) });
    writeFileSync(sidecar.configFile, readFileSync(sidecar.configFile, 'utf8').replace(folder, other));
    sidecar.process.kill('SIGHUP');
    await until(async () => (await current()) === 5);
    writeFileSync(join(other, 'version.sql'), version(6));
    await until(async () => (await current()) === 6);
  });
});
