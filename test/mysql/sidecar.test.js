// MariaDB through the built sidecar. Its pool has one connection, so each borrower gets the last one's.
import { createHash } from 'node:crypto';
import { request } from 'node:http';
import mysql from 'mysql2/promise';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { until } from '../support/conditions.js';
import { connectGrpc } from '../support/grpc.js';
import { lacksMariadb, PASSWORDS, startMariadb } from '../support/mariadb.js';
import { startSidecar } from '../support/sidecar.js';

const SCHEMA = `
  create table notes (id int primary key, body varchar(50));
  create procedure add_and_commit(n int) begin
    commit; set session transaction read write; insert into notes values (n, 'committed'); commit;
  end;
  create procedure count_notes(least_id int, out total int) begin
    select count(*) into total from notes where id >= least_id;
    select id from notes where id >= least_id order by id;
  end`;

describe.skipIf(lacksMariadb())('MariaDB through the sidecar', () => {
  let cluster;
  let sidecar;
  const value = async (...args) => (await sidecar.rows(...args))[0][0];
  const stored = async (id) => (await cluster.primary.query('select 1 from notes where id = ?', [id])).length;
  const openSession = async (body) =>
    `/v1/sessions/${(await sidecar.post('/v1/sessions', body)).body.session}`;

  beforeAll(async () => {
    const settings = {
      max_prepared_stmt_count: 500,
      default_time_zone: '-08:00',
      character_set_server: 'latin1',
    };
    cluster = await startMariadb({ standbys: 1, settings });
    await cluster.primary.query(SCHEMA);
    sidecar = await startSidecar({
      url: `${cluster.url()}?time_zone=%2B02:00`,
      env: { OUTRIGGER_POOL_MAX: '1', OUTRIGGER_IDEMPOTENCY: 'true', TZ: 'Pacific/Kiritimati' },
    });
    await until(async () => (await sidecar.status()).hdrEnabled);
  });

  afterAll(async () => {
    await sidecar?.stop();
    await cluster?.stop();
  });

  it('leaves nothing of a borrower that vanishes', async () => {
    const observe = `select connection_id(), @x, @@sql_mode, is_free_lock('job'), @@character_set_results, @@time_zone,
      (select count(*) from notes where id = 1)`;
    const [fresh] = await sidecar.rows(observe);
    expect(fresh.slice(3)).toEqual([1, 'utf8mb4', '+02:00', '0']);
    const session = await openSession({ idleTimeoutMs: 1500 });
    for (const sql of [
      "set @x = 1, sql_mode = 'ANSI', time_zone = '-03:00', names latin1",
      "select get_lock('job', 0)",
      "insert into notes values (1, 'never committed')",
    ])
      expect((await sidecar.post(`${session}/query`, { sql })).status).toBe(200);
    expect(await until(() => sidecar.rows(observe))).toEqual([fresh]);
  });

  it('takes a write after a borrower has made its connection read-only, and counts no failover', async () => {
    const { switches } = await sidecar.status();
    const session = await openSession({ autoCommit: true });
    await sidecar.post(`${session}/query`, { sql: 'set session transaction read only' });
    const sql = "insert into notes values (2, 'x')";
    expect((await sidecar.post(`${session}/query`, { sql })).body.code).toBe('read_only');
    await sidecar.delete(session);
    expect((await sidecar.query(sql)).body.rowCount).toBe(1);
    expect((await sidecar.status()).switches).toBe(switches);
  });

  it('follows a column that is added, retyped and dropped from outside', async () => {
    await cluster.primary.query('create table shifting (id int, a int); insert into shifting values (1, 2)');
    for (const [change, row] of [
      ["comment 'warm'", [1, 2]],
      ['add b date', [1, 2, null]],
      ['modify a decimal(4, 1)', [1, '2.0', null]],
      ['drop a', [1, null]],
    ]) {
      await cluster.primary.query(`alter table shifting ${change}`);
      expect(await sidecar.rows('select * from shifting where id = ?', [1])).toEqual([row]);
    }
  });

  it(
    'runs 20,000 distinct statements on one connection, under a limit of 500 prepared',
    { timeout: 180_000 },
    async () => {
      const session = await openSession({ autoCommit: true });
      const statements = Array.from({ length: 20_000 }, (_, add) => ({
        sql: `select ${add} + ?`,
        params: [1],
      }));
      for (let from = 0; from < statements.length; from += 1000) {
        const { body } = await sidecar.post(`${session}/batch`, {
          statements: statements.slice(from, from + 1000),
          atomic: false,
        });
        expect(Number(body.results.at(-1).rows[0][0])).toBe(from + 1000);
      }
      expect(await cluster.primary.query("show global status like 'Prepared_stmt_count'")).toMatchObject([
        { Value: '0' },
      ]);
      await sidecar.delete(session);
    },
  );

  it('keeps every digit and byte, in and out', async () => {
    await sidecar.rows(`create table exact (id bigint unsigned auto_increment primary key, document json, wide decimal(39),
      price decimal(4, 2), day date, local datetime, instant timestamp(3) null, bytes blob, nothing blob)
      auto_increment = 18446744073709551000`);
    const bytes = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    const digits = '123456789012345678901234567890123456789';
    const rest = `"1975-05-11","2024-03-31T02:30:00","2024-03-31T02:30:00.500Z","${bytes.toString('base64')}",""`;
    const sql = 'insert into exact values (null, ?, ?, ?, ?, ?, ?, ?, ?)';
    const { body } = await sidecar.post(
      '/v1/query',
      `{"sql":"${sql}","params":[{"id":1533947986218845197},${digits},1.10,${rest}]}`,
    );
    expect(body.generatedKeys).toEqual(['18446744073709551000']);
    const { text } = await sidecar.query('select * from exact where id = :id', { id: body.generatedKeys[0] });
    expect(text).toContain(
      `[["18446744073709551000",{"id":1533947986218845197},"${digits}","1.10",${rest}]]`,
    );
    expect(
      await cluster.primary.query('select md5(bytes) as hash, unix_timestamp(instant) as at from exact'),
    ).toEqual([
      {
        hash: createHash('md5').update(bytes).digest('hex'),
        at: `${Date.UTC(2024, 2, 31, 2, 30) / 1000}.500`,
      },
    ]);
  });

  it('reads its own write from the replica, once that has it', async () => {
    await cluster.standby.query('stop slave sql_thread');
    const { position } = (
      await sidecar.query("insert into notes values (3, 'mine')", [], { returnPosition: true })
    ).body;
    const read = async () =>
      (await sidecar.query('select body from notes where id = 3', [], { access: 'read', after: position }))
        .body;
    expect(await read()).toMatchObject({ rows: [['mine']], server: { role: 'primary' } });
    await cluster.standby.query('start slave sql_thread');
    await until(async () => (await read()).server.role === 'secondary');
    expect((await read()).rows).toEqual([['mine']]);
  });

  it('lets no procedure commit inside a read, an atomic batch or a keyed request', async () => {
    const sql = 'call add_and_commit(5)';
    const answers = [
      await sidecar.query(sql, [], { access: 'read' }),
      await sidecar.post('/v1/call', { routine: 'add_and_commit', params: [5], access: 'read' }),
      await sidecar.post('/v1/batch', {
        statements: [{ sql: "insert into notes values (4, 'x')" }, { sql }],
      }),
      await sidecar.post('/v1/query', { sql }, { 'idempotency-key': 'once' }),
      await sidecar.post(
        '/v1/call',
        { routine: 'add_and_commit', params: [5] },
        { 'idempotency-key': 'call' },
      ),
      await sidecar.post('/v1/batch', { statements: [{ sql: 'drop table notes' }] }),
    ];
    expect(answers.map(({ body }) => body.code)).toEqual([
      'read_only',
      'read_only',
      'invalid_request',
      'invalid_request',
      'invalid_request',
      'invalid_request',
    ]);
    expect([await stored(4), await stored(5)]).toEqual([0, 0]);
    await sidecar.rows(sql);
    expect(await stored(5)).toBe(1);
  });

  it('refuses an array inside an IN list, unless its column is JSON', async () => {
    await cluster.primary.query(
      `create table tagged (name text, doc json); insert into tagged values ('a', '["a"]')`,
    );
    const sql = 'delete from tagged where name not in (?)';
    const answers = [
      await sidecar.query(sql, [[['a', 'b']]]),
      await sidecar.post('/v1/batch', { statements: [{ sql, paramSets: [[[['a']]], [['a', 'b']]] }] }),
    ];
    expect(answers.map(({ body }) => body.code)).toEqual(['invalid_request', 'invalid_request']);
    expect(await sidecar.rows('select name from tagged where doc in (?, ?)', [['a'], ['b']])).toEqual([
      ['a'],
    ]);
    for (const list of ["'x', ?", 'select ?', 'lower(?)', "select ? union select 'x'"]) {
      const { body } = await sidecar.query(`delete from tagged where name not in (${list})`, [['a', 'b']]);
      expect([list, body.code]).toEqual([list, 'invalid_request']);
    }
    await sidecar.rows('update tagged set name = ? where name in (json_value(?, "$[0]"))', [['b'], ['a']]);
    expect(await sidecar.rows('select name from tagged where name = ?', [['b']])).toEqual([['["b"]']]);
  });

  it('compares a JSON column with the one array of IN (?), and follows its type', async () => {
    await cluster.primary.query(`create table shelf (id int, v json);
      insert into shelf values (1, '[1,2]'), (2, '1'), (3, '[]'), (4, '[null]'), (5, '[["a"]]')`);
    const sql = 'select id from shelf where v in (?)';
    const sets = [[[1, 2]], [[]], [[null]], [[['a']]]];
    const found = [];
    for (const params of [...sets, ...sets]) found.push(...(await sidecar.rows(sql, params)).flat());
    expect(found).toEqual([1, 3, 4, 5, 1, 3, 4, 5]);
    const statements = [{ sql: 'update shelf set id = id + 10 where v in (?)', paramSets: sets }];
    expect((await sidecar.post('/v1/batch', { statements })).body.results[0].rowCounts).toEqual([1, 1, 1, 1]);
    await cluster.primary.query('delete from shelf where id > 9; alter table shelf modify v int');
    expect(await sidecar.rows(sql, [[1, 2]])).toEqual([[2]]);
    expect(await sidecar.rows(sql, [[]])).toEqual([]);
  });

  it('does not call a cancelled wait a timeout if a view has written, nor a success behind a comment', async () => {
    await cluster.primary.query(`create table visits (n int);
      create function visit() returns int deterministic sql security invoker
        begin insert into visits values (1); return 1; end;
      create sql security invoker view visiting as select visit() as n`);
    const { host, port } = cluster.primary;
    const holder = await mysql.createConnection({ host, port, user: 'admin', password: PASSWORDS.admin });
    const wait = async (path, sql) =>
      (await sidecar.post(`${path}/query`, { sql, timeoutMs: 1000 })).body.code;
    try {
      await holder.query("do get_lock('held', 0)");
      const code = await wait('/v1', "select n, get_lock('held', 50) from visiting");
      const visits = await cluster.primary.query('select 1 from visits');
      expect(code).toBe(visits.length > 0 ? 'outcome_unknown' : 'timeout');
      const session = await openSession({});
      await sidecar.post(`${session}/query`, { sql: 'insert into visits values (2)' });
      const hidden = await wait(session, "select get_lock/* why */('held', 50)");
      await sidecar.delete(session);
      expect(hidden).toBe('timeout');
    } finally {
      await holder.end();
    }
  });

  it('uses an XA transaction only for what could end it', async () => {
    const started = async () =>
      Number((await cluster.primary.query("show global status like 'Com_xa_start'"))[0].Value);
    const batch = (...texts) => sidecar.post('/v1/batch', { statements: texts.map((sql) => ({ sql })) });
    const before = await started();
    const answers = [
      await batch('set @id = 11', 'insert into notes (id) values (@id)', 'do 1', 'select 1'),
      await sidecar.post(
        '/v1/query',
        { sql: 'delete from notes where id = 11' },
        { 'idempotency-key': 'plain' },
      ),
    ];
    expect([answers.map(({ status }) => status), await started()]).toEqual([[200, 200], before]);
    const hidden = await batch(
      'insert into notes (id) values (11)',
      '/*!999999 select */ call add_and_commit(12)',
    );
    expect([hidden.body.code, await stored(11), await stored(12)]).toEqual(['invalid_request', 0, 0]);
  });

  it('reads parameters alike on every route', async () => {
    await cluster.primary.query(`create table purse (id int, balance decimal(30, 10), tag blob);
      insert into purse values (1, 123456789.0123456789, null)`);
    const sql = 'update purse set balance = balance - ?, tag = case when id = 1 then ? end';
    const params = ['9.90', 'AP8Q'];
    const session = await openSession({ autoCommit: true });
    await sidecar.post(`${session}/query`, { sql, params });
    await sidecar.delete(session);
    await sidecar.rows(sql, params);
    await sidecar.post('/v1/batch', { statements: [{ sql, paramSets: [params, params] }] });
    const grpc = connectGrpc(sidecar.grpcAddress);
    const values = params.map((stringValue) => ({ stringValue }));
    await grpc.call('Query', { sql, params: values }).finally(() => grpc.close());
    expect(await cluster.primary.query('select balance, hex(tag) as tag from purse')).toEqual([
      { balance: '123456739.5123456789', tag: '00FF10' },
    ]);
    expect(await sidecar.rows('select id from purse where tag in (?)', [['AQ==', 'AP8Q']])).toEqual([[1]]);
    expect(
      (await sidecar.query('delete from purse where tag not in (?)', [['AP8Q', '']])).body.rowCount,
    ).toBe(0);
    expect(await sidecar.rows('select id from purse where (id, tag) in (?)', [[[1, 'AP8Q']]])).toEqual([[1]]);
    expect(await sidecar.rows('select id from purse where id not in (?)', [[]])).toEqual([[1]]);
  });

  it('runs a procedure that commits for each set of a batch that is not atomic', async () => {
    const statements = [{ sql: 'call add_and_commit(?)', paramSets: [[21], [22]] }];
    const { status } = await sidecar.post('/v1/batch', { statements, atomic: false });
    expect([status, await stored(21), await stored(22)]).toEqual([200, 1, 1]);
  });

  it('answers a wait for a lock that passes its deadline with a timeout', async () => {
    const { host, port } = cluster.primary;
    const holder = await mysql.createConnection({ host, port, user: 'admin', password: PASSWORDS.admin });
    await holder.query("select get_lock('held', 0)");
    const { body } = await sidecar.query("select get_lock('held', 60)", [], { timeoutMs: 300 });
    await holder.end();
    expect(body.code).toBe('timeout');
  });

  it('calls a cut-short wait a timeout where its write is rolled back', async () => {
    const { host, port } = cluster.primary;
    const holder = await mysql.createConnection({ host, port, user: 'admin', password: PASSWORDS.admin });
    const write = { sql: "insert into notes values (31, get_lock('held', 60))" };
    const [batch, timeoutMs] = [{ statements: [write] }, 700];
    try {
      await holder.query("do get_lock('held', 0)");
      const answers = [
        await sidecar.post('/v1/query', { ...write, timeoutMs }, { 'idempotency-key': 'cut short' }),
        await sidecar.post('/v1/batch', { ...batch, timeoutMs }),
      ];
      const session = await openSession({});
      await sidecar.post(`${session}/query`, { sql: 'insert into notes (id) values (32)' });
      answers.push(await sidecar.post(`${session}/batch`, { ...batch, timeoutMs }));
      await sidecar.post(`${session}/commit`, {});
      await sidecar.delete(session);
      expect(answers.map(({ body }) => [body.code, body.retryable])).toEqual(
        Array(3).fill(['timeout', true]),
      );
      expect([await stored(31), await stored(32)]).toEqual([0, 1]);

      await cluster.primary.query('create table kept (got int) engine = myisam');
      const statements = [{ sql: "insert into kept values (get_lock('held', 60))" }];
      expect((await sidecar.post('/v1/batch', { statements, timeoutMs })).body.code).toBe('outcome_unknown');
      expect(await cluster.primary.query('select * from kept')).toHaveLength(1);
    } finally {
      await holder.end();
    }
  });

  it('calls a procedure, and pages through a cursor', async () => {
    await sidecar.post('/v1/batch', {
      statements: [{ sql: 'insert into notes (id) values (?)', paramSets: [[101], [102], [103]] }],
    });
    const called = await sidecar.post('/v1/call', { routine: 'count_notes', params: { least_id: 102 } });
    expect(called.body).toMatchObject({ out: { total: 2 }, rows: [[102], [103]] });
    const keyed = () =>
      sidecar.post('/v1/call', { routine: 'count_notes', params: [102] }, { 'idempotency-key': 'count' });
    expect([(await keyed()).body, (await keyed()).body]).toEqual([
      called.body,
      { ...called.body, replayed: true },
    ]);
    const escaped = await sidecar.query('{call count_notes(?, ?)}', [103, null]);
    expect(escaped.body).toMatchObject({ out: { total: 1 }, rows: [[103]] });

    const sql = 'select id from notes where id > 100 order by id';
    const path = `/v1/cursors/${(await sidecar.post('/v1/cursors', { sql })).body.cursor}`;
    for (const rows of [[[101], [102]], [[103]], []])
      expect((await sidecar.post(`${path}/fetch`, { count: 2 })).body.rows).toEqual(rows);
    await sidecar.delete(path);
    expect((await sidecar.post('/v1/cursors', { sql, scroll: true })).body.detail).toContain(
      'does not support scrollable',
    );
  });

  it('stops a statement at its deadline or when its caller hangs up, and keeps the connection', async () => {
    const id = await value('select connection_id()');
    const sleeping = async () =>
      (await cluster.primary.query("select 1 from information_schema.processlist where state = 'User sleep'"))
        .length > 0;
    const late = await sidecar.query('select sleep(60)', [], { timeoutMs: 300 });
    expect([late.body.code, await sleeping()]).toEqual(['timeout', false]);

    const abandoned = request(`${sidecar.httpUrl}/v1/query`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
    });
    abandoned.on('error', () => {}).end(JSON.stringify({ sql: 'select sleep(60)' }));
    await until(sleeping);
    abandoned.destroy();
    await until(async () => !(await sleeping()));
    expect(await value('select connection_id()')).toBe(id);
  });

  it('streams what is too large to buffer, and refuses to buffer it', async () => {
    const sql = "select repeat('x', 100000) from seq_1_to_700";
    expect((await sidecar.query(sql)).body).toMatchObject({ code: 'result_too_large' });
    const lines = (await sidecar.post('/v1/query', { sql }, { accept: 'application/x-ndjson' })).text
      .trimEnd()
      .split('\n');
    expect([lines.length, JSON.parse(lines.at(-1)).rowCount]).toEqual([702, 700]);
  });
});
