// Large requests and answers take paths of their own. They must mean what small ones do, on every engine.
import { createHash } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { lacksPgjdbc, PGJDBC } from '../jdbc/servers.js';
import { until } from '../support/conditions.js';
import { collect, connectGrpc, failureOf } from '../support/grpc.js';
import { lacksMariadb, startMariadb } from '../support/mariadb.js';
import { startPostgres } from '../support/postgres.js';
import { lacksReleased, startReleased } from '../support/released.js';
import { startSidecar } from '../support/sidecar.js';

const UNIT = 'a"\\\n\x01é😀{,}';
const TEXT = UNIT.repeat(100_000);
const BYTES = Buffer.alloc(700_001, createHash('sha512').digest().subarray(0, 61));
const SETS = 7000;
const md5 = (data) => createHash('md5').update(data).digest('hex');
const range = (count) => Array.from({ length: count }, (_, index) => index);
/** A failure of `toEqual` would print megabytes. */
const digest = (value) => md5(JSON.stringify(value));

const ENGINES = {
  postgres: { start: startPostgres, long: 'text', binary: 'bytea' },
  mariadb: {
    lacks: lacksMariadb,
    start: () => startMariadb({ settings: { max_allowed_packet: 2 ** 25 } }),
    long: 'longtext',
    binary: 'longblob',
  },
  jdbc: {
    lacks: lacksPgjdbc,
    start: startPostgres,
    long: 'text',
    binary: 'bytea',
    source: (url) => ({
      url: url.replace(/^postgres:\/\/(.*?):(.*?)@(.*)/, 'jdbc:postgresql://$3?user=$1&password=$2'),
      jdbc: { classpath: [PGJDBC] },
    }),
  },
};

for (const [name, engine] of Object.entries(ENGINES)) {
  describe.skipIf(engine.lacks?.())(name, () => {
    let database, yaml, sidecar, grpc;
    const direct = (sql) => database.primary.query(sql);
    const count = async (table) => Number((await direct(`select count(*) as n from ${table}`))[0].n);
    const batch = async (statement, more) =>
      (await sidecar.post('/v1/batch', { statements: [statement].flat(), ...more })).body;

    beforeAll(async () => {
      database = await engine.start();
      await direct(
        `create table docs (id int, body ${engine.long}, data ${engine.binary}, size float8, big bigint)`,
      );
      await direct('create table pairs (id int primary key, name varchar(40))');
      const source = engine.source?.(database.url()) ?? { url: database.url() };
      yaml = JSON.stringify({ datasources: { default: { ...source, idempotency: { enabled: true } } } });
      sidecar = await startSidecar({ yaml });
      grpc = connectGrpc(sidecar.grpcAddress);
      await until(() => sidecar.rows('select 1'));
    });
    afterAll(async () => {
      grpc?.close();
      await sidecar?.stop();
      await database?.stop();
    });

    test('large cells are stored exactly, and come back so in every form of answer', async () => {
      const sql = 'insert into docs values (?, ?, ?, 1.5, 7)';
      await sidecar.rows(sql, [1, TEXT, BYTES.toString('base64')]);
      await sidecar.rows("insert into docs values (2, 'small', null, null, null)");
      await grpc.call('Query', {
        sql,
        params: [{ intValue: 3 }, { stringValue: TEXT }, { bytesValue: BYTES }],
      });
      const stored = await direct('select md5(body) as body, md5(data) as data from docs where id <> 2');
      expect(stored).toEqual(Array(2).fill({ body: md5(TEXT), data: md5(BYTES) }));

      const large = (id) => [id, TEXT, BYTES.toString('base64'), 1.5, '7'];
      const expected = digest([large(1), [2, 'small', null, null, null], large(3)]);
      const read = { sql: 'select * from docs order by id' };
      const ofGrpc = ({ values }) =>
        values.map((value, index) => {
          if ('nullValue' in value) return null;
          return index === 0
            ? Number(value.intValue)
            : (value.bytesValue?.toString('base64') ?? Object.values(value)[0]);
        });
      const lines = (await sidecar.post('/v1/query', read, { accept: 'application/x-ndjson' })).text.split(
        '\n',
      );
      const answers = {
        buffered: await sidecar.rows(read.sql),
        objects: (await sidecar.rows(read.sql, undefined, { rowFormat: 'object' })).map(Object.values),
        batch: (await batch([{ sql: 'select 1' }, read])).results[1].rows,
        streamed: lines.slice(1, -2).map((line) => JSON.parse(line)),
        grpc: (await grpc.call('Query', read)).rows.map(ofGrpc),
        grpcBatch: (await grpc.call('Batch', { statements: [read, read] })).results[1].rows.map(ofGrpc),
        grpcStream: (await collect(grpc.stream('StreamQuery', read))).flatMap(({ rows }) => rows.map(ofGrpc)),
      };
      for (const [form, rows] of Object.entries(answers)) expect(digest(rows), form).toBe(expected);
      expect((await sidecar.query(read.sql, undefined, { maxRows: 2 })).body).toMatchObject({
        rowCount: 2,
        truncated: true,
      });
    });

    test('a batch in windows gives one result, with its rows in order and maxRows over all', async () => {
      const paramSets = range(SETS).map((id) => [id, `name ${id}`]);
      const { results } = await batch(
        [
          { sql: 'insert into pairs values (?, ?) returning id', paramSets },
          { sql: 'select count(*) from pairs' },
        ],
        { maxRows: 5000 },
      );
      expect(results[0]).toMatchObject({ rowCount: SETS, truncated: true, rowCounts: Array(SETS).fill(1) });
      expect(results[0].rows.flat()).toEqual(range(5000));
      expect(results[1].rows).toEqual([[String(SETS)]]);
      await direct('delete from pairs');
    });

    test('a fault in a later window has its place in the whole, and the earlier ones stand or fall as asked', async () => {
      const sql = 'insert into pairs values (?, ?)';
      const ids = range(SETS).with(4500, 0);
      const statements = [{ sql: 'select 1' }, { sql, paramSets: ids.map((id) => [id, 'name']) }];
      const place = { statementIndex: 1, paramSetIndex: 4500 };
      expect(await batch(statements)).toMatchObject({ code: 'constraint_violation', ...place });
      const paramSets = ids.map((intValue) => ({ params: [{ intValue }, { stringValue: 'name' }] }));
      expect(
        (await failureOf(grpc.call('Batch', { statements: [statements[0], { sql, paramSets }] }))).problem,
      ).toMatchObject(place);
      for (const bad of [[1], 'text']) {
        const refused = await batch(
          { sql, paramSets: statements[1].paramSets.with(6000, bad) },
          { atomic: false },
        );
        expect(refused).toMatchObject({ code: 'invalid_request', paramSetIndex: 6000 });
      }
      expect(await count('pairs')).toBe(0);

      const partial = await batch(statements, { atomic: false });
      expect(partial).toMatchObject({ ...place, retryable: false, results: [{}, { rowCount: 4500 }] });
      expect(await count('pairs')).toBe(4500);
    });

    test('many statements are checked and run in windows too', async () => {
      const statements = range(1500).map((id) => ({
        sql: 'select name from pairs where id = ?',
        params: [id * 4],
      }));
      expect((await batch(statements)).results.map(({ rowCount }) => rowCount)).toEqual(
        range(1500).map((id) => Number(id * 4 < 4500)),
      );
      expect((await batch(statements.with(1200, { sql: 1 }))).detail).toContain('statements[1200].sql');
      expect(await batch(statements.with(1200, { sql: 'select missing' }))).toMatchObject({
        statementIndex: 1200,
      });
    });

    test.skipIf(name !== 'postgres')(
      'rows that wait for their type to be looked up come back whole and in order',
      async () => {
        await direct("create type shade as enum ('dark')");
        const sql = `select n, array['dark'::shade], repeat('é"', case when n % 1000 = 0 then 300000 else 20 end)
        from generate_series(1, 3000) as n`;
        const expected = (await direct(sql)).map(({ n, repeat }) => [n, ['dark'], repeat]);
        expect(digest((await batch({ sql })).results[0].rows)).toBe(digest(expected));
      },
    );

    test.skipIf(name !== 'postgres')(
      'of such rows, a batch gives only those of the sets that stand',
      async () => {
        await direct("create type tint as enum ('pale')");
        const sql =
          "select 'pale'::tint, 1 / (n - ?::int), repeat('x', 1000) from generate_series(1, 2000) as n";
        const { code, results } = await batch({ sql, paramSets: [[0], [1500]] }, { atomic: false });
        expect([code, results[0].rows.length, results[0].rows.at(-1)[0]]).toEqual([
          'sql_error',
          2000,
          'pale',
        ]);
      },
    );

    test('a large array is still an IN list', async () => {
      const ids = range(9000).map((id) => id + 10);
      const sql = 'select count(*) from pairs where id not in (?)';
      expect(await sidecar.rows(sql, [ids])).toEqual([['10']]);
      const { rows } = await grpc.call('Query', {
        sql,
        params: [{ arrayValue: { values: ids.map((intValue) => ({ intValue })) } }],
      });
      expect(rows[0].values[0].intValue).toBe('10');
      expect((await sidecar.query(sql, [range(70_000)])).body.code).toBe('invalid_request');
    });

    test('named parameter sets by gRPC keep their bytes, wherever the first one comes', async () => {
      const paramSets = range(3000).map((intValue) => ({
        namedParams: {
          id: { intValue: intValue + 100 },
          data: intValue === 2900 ? { bytesValue: BYTES } : { nullValue: 0 },
        },
      }));
      await grpc.call('Batch', {
        statements: [{ sql: 'insert into docs (id, data) values (:id, :data)', paramSets }],
      });
      expect(
        await direct('select id, md5(data) as data from docs where id > 99 and data is not null'),
      ).toEqual([{ id: 3000, data: md5(BYTES) }]);
    });

    test.skipIf(name === 'mariadb')('large arrays and documents go in and come out as they are', async () => {
      const texts = [
        ...range(20_000).map((index) => (index % 7 ? `${UNIT}${index}` : null)),
        'NULL',
        '',
        TEXT,
      ];
      const grid = range(3).map((row) => range(40_000).map((cell) => row + cell / 4));
      const document = { list: range(30_000).map((id) => ({ id, text: UNIT })) };
      const sql = 'select ?::text[], ?::float8[], ?::float8[], ?::json, ?::bytea[]';
      const params = [texts, grid, grid[0], document, [BYTES.toString('base64'), null]];
      const { body } = await sidecar.post('/v1/query', JSON.stringify({ sql, params }, undefined, 1));
      expect(body.rows[0].map(digest)).toEqual(params.map(digest));

      const toValue = (item) => {
        if (Array.isArray(item)) return { arrayValue: { values: item.map(toValue) } };
        if (typeof item === 'object')
          return item ? { jsonValue: JSON.stringify(item) } : { nullValue: 'NULL_VALUE' };
        return typeof item === 'string' ? { stringValue: item } : { doubleValue: item };
      };
      const values = params.slice(0, 4).map(toValue);
      const { rows } = await grpc.call('Query', { sql: sql.replace(', ?::bytea[]', ''), params: values });
      expect(rows[0].values.map(digest)).toEqual(values.map(digest));
    });

    test('a large keyed answer is replayed byte for byte', async () => {
      const statements = [
        { sql: 'select ? as "rows", ?, 1', params: ['"rows":"', TEXT] },
        { sql: 'select 2' },
      ];
      const ask = (to) => to.post('/v1/batch', { statements }, { 'idempotency-key': 'answer' });
      const { body: first } = await ask(sidecar);
      expect(digest(first.results[0].rows[0].slice(0, 2))).toBe(digest(['"rows":"', TEXT]));
      const readers = [sidecar];
      if (name === 'postgres' && !lacksReleased()) {
        const released = await startReleased({ yaml });
        onTestFinished(() => released.stop());
        readers.push(released);
      }
      for (const reader of readers) {
        const { body } = await ask(reader);
        expect([body.replayed, digest(body.results)]).toEqual([true, digest(first.results)]);
      }
    }, 120_000);

    test.skipIf(name !== 'mariadb')('a keyed answer of several packets is stored and replayed', async () => {
      const sql = "select concat(seq, repeat('x', 1000)) from seq_1_to_17000";
      const ask = async () =>
        (await sidecar.post('/v1/query', { sql }, { 'idempotency-key': 'packets' })).body;
      const [first, second] = [await ask(), await ask()];
      expect([first.rowCount, second.replayed]).toEqual([17_000, true]);
      expect(digest(second.rows)).toBe(digest(first.rows));
    });

    test.skipIf(name !== 'mariadb')(
      'a large JSON cell is a document if it is one, or else text',
      async () => {
        const document = { list: range(60_000).map((id) => ({ id, text: UNIT })) };
        const text = JSON.stringify(document, undefined, 1);
        const broken = text.slice(0, -1);
        await direct('create table unchecked (id int, a json, b json, note text)');
        const insert =
          'set statement check_constraint_checks = 0 for insert into unchecked values (?, ?, ?, ?)';
        const types = ['int', 'text', 'text', 'text'];
        await sidecar.rows(insert, [1, text, broken, 'after'], { types });
        await sidecar.rows(insert, [2, '[1]', '[', 'small'], { types });
        await sidecar.rows(insert, [3, broken, text, null], { types });
        const sql = 'select a, b, note, a from unchecked order by id';
        const expected = [
          [document, broken, 'after', document],
          [[1], '[', 'small', [1]],
          [broken, document, null, broken],
        ];
        const { text: lines } = await sidecar.post('/v1/query', { sql }, { accept: 'application/x-ndjson' });
        const streamed = lines.split('\n').slice(1, -2);
        expect(digest(streamed.map((line) => JSON.parse(line)))).toBe(digest(expected));
        expect(digest(await sidecar.rows(sql))).toBe(digest(expected));
      },
    );

    test.skipIf(name !== 'mariadb')('a result can pass its limit inside a large JSON cell', async () => {
      const limited = await startSidecar({
        yaml: JSON.stringify({
          limits: { resultBytes: 2 ** 20 },
          datasources: { default: { url: database.url(), pool: { max: 1 }, cancelGraceMs: 10_000 } },
        }),
      });
      onTestFinished(() => limited.stop());
      const connection = await until(() => limited.rows('select connection_id()'));
      for (const size of [20_000, 50_000, 170_000, 333_000, 700_000]) {
        const sql = `select json_array(repeat('x', ${size})), json_array(repeat('z', 250000)) from seq_1_to_9`;
        expect((await limited.query(sql)).body.code).toBe('result_too_large');
        expect(await limited.rows('select connection_id()')).toEqual(connection);
      }
    });

    test.skipIf(name !== 'postgres')('a batch too long to keep means what a short one does', async () => {
      const COUNT = 10_500;
      await direct('create table counted (id int primary key)');
      const statements = range(COUNT).map((id) =>
        id % 3
          ? { sql: `select ${id} + ?::int`, params: [1], types: null }
          : { sql: `insert into counted values (${id})` },
      );
      statements[7000] = {
        sql: 'insert into counted values (?)',
        paramSets: range(SETS).map((id) => [-1 - id]),
      };
      statements[7001] = { sql: 'select 1', paramSets: [] };
      statements[7003] = { sql: 'select length(:text)', params: { text: TEXT } };
      const rows = range(COUNT).map((id) => (id % 3 && id !== 7000 && id !== 7001 ? [[id + 1]] : []));
      rows[7003] = [[[...TEXT].length]];

      expect((await batch(statements.with(10_400, { sql: 1 }))).detail).toContain('statements[10400].sql');
      expect(await batch(statements.with(10_400, { sql: 'commit' }))).toMatchObject({
        statementIndex: 10_400,
      });
      const faulty = statements.with(1100, { sql: 'select :a::int, missing', params: { a: 1 } });
      expect(await batch(faulty)).toMatchObject({ statementIndex: 1100, position: 17 });
      const ask = async (list) =>
        (await sidecar.post('/v1/batch', { statements: list }, { 'idempotency-key': 'long' })).body;
      const { results } = await ask(statements);
      expect(digest(results.map((result) => result.rows))).toBe(digest(rows));
      expect(results.filter((result) => result.rowCounts).map(({ rowCount }) => rowCount)).toEqual([SETS, 0]);
      const again = await ask(statements);
      expect([again.replayed, digest(again.results)]).toEqual([true, digest(results)]);
      expect((await ask(statements.with(10_499, { sql: 'select 1' }))).code).toBe('idempotency_conflict');
      expect(await count('counted')).toBe(COUNT / 3 + SETS);

      const texts = range(COUNT).map((id) => (id === 9000 ? 'x'.repeat(50_000) : String(id >> 1)));
      const byGrpc = await grpc.call('Batch', {
        statements: texts.map((stringValue) => ({ sql: 'select ?::text', params: [{ stringValue }] })),
      });
      expect(digest(byGrpc.results.map((result) => result.rows[0].values[0].stringValue))).toBe(
        digest(texts),
      );
      const queries = texts.map((text) => ({ query: 'select $1::text as text', params: [text] }));
      const byNeon = await sidecar.post(
        '/sql',
        { queries },
        { 'neon-connection-string': 'postgres://x@x/default' },
      );
      expect(digest(byNeon.body.results.map((result) => result.rows[0].text))).toBe(digest(texts));
    });

    test('by gRPC, long text keeps the quotes and backslashes at its end', async () => {
      const texts = range(4).flatMap((count) =>
        [46, 47, 48, 200].flatMap((length) =>
          ['', '"', '"y'].map((end) => 'x'.repeat(length) + '\\'.repeat(count) + end),
        ),
      );
      for (const all of [texts, [...texts, TEXT]]) {
        const params = all.map((stringValue) => ({ stringValue }));
        const { rows } = await grpc.call('Query', { sql: `select ${all.map(() => '?')}`, params });
        expect(digest(rows[0].values.map(({ stringValue }) => stringValue))).toBe(digest(all));
      }
    });

    test.skipIf(name !== 'postgres' || lacksReleased())(
      'a large keyed request that the first release has run is a replay',
      { timeout: 120_000 },
      async () => {
        const document = Object.fromEntries(range(5000).map((id) => [`key ${(id * 7) % 5000}`, [id, UNIT]]));
        const statements = [
          { sql: 'insert into docs (id) values (?)', paramSets: range(9000).map((id) => [-1 - id]) },
          { sql: 'select length(?::json::text) > 0', params: [document] },
          { sql: 'select ?::text', params: [TEXT] },
        ];
        const released = await startReleased({ yaml });
        let first;
        try {
          await until(() => released.rows('select 1'));
          first = await released.post('/v1/batch', { statements }, { 'idempotency-key': 'large' });
          expect(first.status).toBe(200);
        } finally {
          await released.stop();
        }
        const { body } = await sidecar.post('/v1/batch', JSON.stringify({ statements }, undefined, 1), {
          'idempotency-key': 'large',
        });
        expect([body.replayed, await count('docs where id < 0')]).toEqual([true, 9000]);
        expect(digest(body.results)).toBe(digest(first.body.results));
      },
    );
  });
}
