// What is particular to MySQL about statements. mysql.test.js runs these.
import { createHash } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { BINARY_TYPE } from '#engines/contract.js';
import { ExactNumber } from '#engines/values/json.js';
import { parseRows, RowWriter } from '#engines/values/row-writer.js';
import { readCursor } from './conformance/cursors.js';
import { failureOf } from './conformance/harness.js';

export function statementTests(harness) {
  describe('parameters', () => parameterTests(harness));
  describe('results', () => resultTests(harness));
  describe('statements that commit by themselves', () => implicitCommitTests(harness));
  describe('routines', () => routineTests(harness));
  describe('MySQL cursors', () => cursorTests(harness));
}

function parameterTests(harness) {
  it('finds rows by binary, zoned and 64-bit values, and follows a column that changes type', async () => {
    const client = await harness.connect();
    await client.run('create table typed (b varbinary(9), t timestamp(1) null, d decimal(30, 20))');
    const row = ['AP8=', '2024-01-01T00:00:00.5Z', '1.00000000000000000001'];
    await client.borrow('insert into typed values (?, ?, ?)', row);
    const find = 'select b, t, d, hex(b) as h from typed x where x.b in (?) and t = ? and d = ? having h = ?';
    expect(await client.rows(find, [...row, '00FF'])).toEqual([[...row, '00FF']]);
    expect(await client.rows(find, [...row.slice(0, 2), '1.00000000000000000002', '00FF'])).toEqual([]);

    await harness.observer.run('delete from typed');
    await harness.observer.run('alter table typed modify b varchar(9)');
    await client.borrow('insert into typed values (?, ?, ?)', row);
    expect(await client.rows('select b, t, d from typed')).toEqual([row]);
  });

  it('takes types where no column tells, and describes those that one does', async () => {
    const client = await harness.connect();
    expect(await client.rows('select hex(?), hex(?)', ['AP8=', 'AP8='], { types: ['VARBINARY(2)'] })).toEqual(
      [['00FF', '4150383D']],
    );
    expect((await failureOf(client.run('select ?', [1], { types: ['jsonb'] }))).code).toBe('invalid_request');
    expect(
      await client.rows('select hex(?), ?', ['AP8=', new ExactNumber('null')], { types: [BINARY_TYPE] }),
    ).toEqual([['00FF', 'null']]);
    const { params } = await client.connection.describe(
      client.statement('select ? from items where id = ?', [0, 0]),
    );
    expect(params).toEqual([
      { type: 'unknown', kind: 'text' },
      { type: 'int', kind: 'integer' },
    ]);
  });

  it('learns the types of columns that the user may not select, or warns', async () => {
    await harness.servers.primary.query(`create table dropbox (b blob, t text, d json);
      create user clerk identified by 'x'; grant insert on dropbox to clerk`);
    const client = await harness.connect({ settings: { user: 'clerk', password: 'x' } });
    const warnings = async (sql, params, types) => (await client.run(sql, params, { types })).warnings;
    expect(await warnings('insert into dropbox (B, `t`) values (?, ?)', ['AP8=', 'AP8='])).toBeUndefined();
    expect(await harness.observer.rows('select hex(b), t from dropbox')).toEqual([['00FF', 'AP8=']]);
    expect((await warnings('insert into dropbox (d) values (?)', ['1']))[0].message).toContain('types');
    expect(await warnings('insert into dropbox (d) values (?)', ['1'], ['json'])).toBeUndefined();
  });

  it('binds nothing where the server counts placeholders differently', async () => {
    const client = await harness.connect();
    const error = await failureOf(client.run('select /*M!999999 ?, */ ?', [1, 2]));
    expect(error).toMatchObject({ code: 'invalid_request', message: expect.stringContaining('counts 1') });
  });

  it.each(['', 'NO_BACKSLASH_ESCAPES', 'ANSI,ORACLE'])(
    'keeps text as text in a batch under sql_mode %j',
    async (mode) => {
      const client = await harness.connect({ settings: { startupSettings: { sql_mode: mode } } });
      const names = ["a'; delete from items; --", '\\', "\\'", '"q" ? :1 ;', "縗'🦆"];
      const { error } = await client.batch([['insert into items values (?, ?)', ...names.entries()]]);
      expect(error).toBeUndefined();
      expect((await client.rows('select name from items order by id')).flat()).toEqual(names);
      const several = { sql: 'begin not atomic do 1; end; delete from items', verb: 'ddl', params: [] };
      expect((await failureOf(client.connection.execute(several, { rows: new RowWriter() }))).code).toBe(
        'sql_error',
      );
    },
  );

  it('carries a value that needs several packets, and refuses one that the server would hang up on', async () => {
    const big = Buffer.alloc(2 ** 24 + 5, 'abcdefg').toString();
    const small = await harness.connect();
    expect((await failureOf(small.run('select length(?)', [big]))).code).toBe('request_too_large');
    expect(await small.ids()).toEqual([]);

    await harness.servers.primary.configure({ max_allowed_packet: 2 ** 25 });
    const client = await harness.connect();
    const md5 = (text) => createHash('md5').update(text).digest('hex');
    expect(await client.value('select md5(?)', [big])).toBe(md5(big));
    const echo = `select left(repeat('abcdefg', 2400000), ${big.length})`;
    expect(md5(await client.value(echo))).toBe(md5(big));
    const budget = { remaining: 1000 };
    expect(await client.rows(echo, [], { rows: { budget } })).toEqual([]);
    expect(budget.remaining).toBeLessThan(0);
    expect(await client.value('select 1')).toBe(1);
  });

  it('keeps its own scripts below a small max_allowed_packet', async () => {
    const { primary } = harness.servers;
    const [{ before }] = await primary.query('select @@global.max_allowed_packet as `before`');
    await primary.configure({ max_allowed_packet: 32 * 1024 });
    const client = await harness
      .connect()
      .finally(() => primary.configure({ max_allowed_packet: Number(before) }));
    const { ledger } = harness.engine;
    const { connection } = client;
    const table = await ledger.ensure(connection, 'small_ledger');
    const keyed = async (id, answer) => {
      await connection.begin({});
      const entry = await ledger.claim(connection, table, { id, requestHash: id, ttlMs: 600_000 });
      if (!entry) await ledger.store(connection, table, id, answer);
      await connection.commit();
      return entry?.answer;
    };
    const answer = Buffer.alloc(20_000, 'x');
    await keyed('a', answer);
    expect((await keyed('a')).equals(answer)).toBe(true);
    expect((await failureOf(keyed('b', Buffer.alloc(40_000)))).code).toBe('request_too_large');
    await connection.rollback();

    const sets = Array.from({ length: 1000 }, (_, id) => [id, 'é'.repeat(10)]);
    const { error } = await client.batch([['insert into items (id, name) values (?, ?)', ...sets]]);
    expect([error, (await client.ids()).length, client.broken]).toEqual([undefined, 1000, []]);
  });
}

function resultTests(harness) {
  it('keeps every digit of a generated key', async () => {
    const client = await harness.connect();
    await client.run(
      'create table huge (id bigint unsigned auto_increment primary key) auto_increment = 18446744073709551600',
    );
    expect((await client.run('insert into huge values ()')).generatedKeys).toEqual(['18446744073709551600']);
    const returned = await client.run('insert into huge values (), () returning id');
    expect(returned).toMatchObject({
      rowCount: 2,
      rows: [['18446744073709551601'], ['18446744073709551602']],
    });
  });

  it('reads BIT alike from a column and from an expression', async () => {
    const client = await harness.connect();
    await client.run('create table bits (id int, b bit(8))');
    await client.run('insert into bits values (1, 53)');
    for (const sql of [
      'select b, max(b), coalesce(b), (select b from bits) from bits',
      'select * from (select distinct b, max(b) m, coalesce(b) c from bits group by id) d',
      'select b, max(b), coalesce(b) from bits group by id + 0 order by 2',
      'select coalesce(b) from bits union select b from bits',
      'select b from bits union all select b from bits',
      '((select b from bits) intersect (select b from bits))',
    ])
      expect(new Set((await client.rows(sql)).flat()), sql).toEqual(new Set(['53']));
  });

  it('warns where the server does not say how it sends a BIT, or in which zone a TIMESTAMP', async () => {
    const client = await harness.connect();
    await client.run("create table vague (b bit(8), t timestamp null) select b'110101' b, '2024-01-01' t");
    await client.run("create procedure shifted() begin set time_zone = '+05:00'; select t from vague; end");
    expect((await client.run('select min(b) over () from vague')).warnings[0].message).toContain('BIT');
    expect((await client.borrow('call shifted()')).warnings[0].message).toContain('time_zone');
    const own = "set statement time_zone = '+05:00' for select t from vague where t = ?";
    expect(await client.rows(own, ['2024-01-01T00:00:00Z'])).toEqual([['2024-01-01T00:00:00Z']]);
    const garbled = "set statement character_set_results = latin1 for select 'é'";
    expect((await failureOf(client.run(garbled))).message).toContain('utf8mb4');
  });

  it('follows the zone after a borrower has turned its reports off', async () => {
    const client = await harness.connect();
    await client.run("create table instants (t timestamp null) select '2024-01-01' t");
    await client.run("set session_track_system_variables = ''");
    await client.run("set time_zone = '-03:00'");
    expect(await client.value('select t from instants')).toBe('2024-01-01T00:00:00Z');
  });

  it('gives ROW_COUNT() in a batch the count of the statement before', async () => {
    const client = await harness.connect();
    const { results } = await client.batch([
      ['insert into items (id) values (7), (8), (9)'],
      ['insert into items (id) values (row_count())'],
      ['select row_count()'],
    ]);
    expect([await client.ids(), results[2].rows]).toEqual([[3, 7, 8, 9], [['1']]]);
  });

  it('gives a JSON column that holds something else as a string', async () => {
    const client = await harness.connect();
    await client.run('create table documents (d json)');
    await client.run(`set statement check_constraint_checks = 0 for insert into documents values ('1],[2')`);
    expect(await client.rows('select d from documents')).toEqual([['1],[2']]);
  });

  it('gives the same values from a statement that cannot be prepared', async () => {
    const client = await harness.connect();
    await client.run(
      'create table mixed (a int(5) zerofill, b double, c timestamp(2) null, d blob, e time, f bit, g json, h int)',
    );
    await client.run(
      "insert into mixed values (7, 1e-30, '2024-01-01 10:00:00.25', x'fb00', '-1:00', 1, '[1]', null)",
    );
    await client.run("set time_zone = '+02:00'");
    const expected = [[7, 1e-30, '2024-01-01T10:00:00.25Z', '+wA=', '-01:00:00', true, [1], null]];
    expect(await client.rows('select * from mixed')).toEqual(expected);
    expect(await client.rows("execute immediate 'select * from mixed'")).toEqual(expected);
    expect(await client.rows('select a from mixed where c = ?', [expected[0][2]])).toEqual([[7]]);
  });

  it.each(['set names gbk', 'set character set utf8mb4', 'set collation_connection = utf8mb3_bin'])(
    'undoes %j, which would garble later statements, and warns',
    async (sql) => {
      const client = await harness.connect();
      await client.run('use elsewhere');
      expect((await client.run(sql)).warnings[0].message).toContain('utf8mb4');
      expect(await client.rows("select '🦆', char_length(?)", ['🦆'])).toEqual([['🦆', 1]]);
    },
  );

  it('has the server stop at maxRows', async () => {
    const client = await harness.connect();
    const endless = 'select seq from seq_1_to_100000000000';
    expect(await client.borrow(endless, [], { rows: { maxRows: 2 }, readOnly: true })).toMatchObject({
      rowCount: 2,
      truncated: true,
    });
    expect((await client.borrow(endless, [], { rows: { maxRows: 2 } })).rowCount).toBe(2);
    expect(await client.rows('select seq from seq_1_to_9')).toHaveLength(9);
  });

  it('runs a select that writes to its end, whatever maxRows is', async () => {
    const client = await harness.connect();
    await client.run(
      'create function add_one(n int) returns int begin insert into items (id) values (n); return n; end',
    );
    await client.run('create view adding as select add_one(seq) n from seq_1_to_10');
    for (const sql of [
      'select add_one(seq) from seq_1_to_10',
      'select n from adding',
      'select n from adding',
    ]) {
      expect(await client.borrow(sql, [], { rows: { maxRows: 1 } })).toMatchObject({
        rows: [[1]],
        truncated: true,
      });
      expect((await client.run('delete from items')).rowCount).toBe(10);
    }
  });

  it('names a violated constraint, and keeps the value out of the message', async () => {
    const client = await harness.connect();
    await client.run(
      'create table guarded (a varchar(30), constraint once unique (a), constraint short check (length(a) < 25))',
    );
    const insert = (value) => client.run('insert into guarded values (?)', [value]);
    await insert("private' for key 'x'");
    const duplicate = await failureOf(insert("private' for key 'x'"));
    expect(duplicate).toMatchObject({
      message: "Duplicate entry for key 'once'",
      fields: { constraint: 'once', vendorCode: 1062 },
    });
    expect(await failureOf(insert('x'.repeat(26)))).toMatchObject({
      code: 'constraint_violation',
      fields: { constraint: 'short' },
    });
    expect((await failureOf(client.run('select id from items a, items b'))).code).toBe('sql_error');
  });

  it('says which sets of a batch had warnings', async () => {
    const client = await harness.connect();
    const { results } = await client.batch([['insert ignore into items (id) values (?)', [1], [1], [2]]]);
    expect(results[0]).toMatchObject({
      rowCounts: [1, 0, 1],
      warnings: [{ message: expect.stringContaining('set 1') }],
    });
  });

  it('translates JDBC escapes', async () => {
    const client = await harness.connect();
    const sql = `select {d '2024-01-31'}, {fn length('žž ')}, {fn char(382)}, {fn convert(?, SQL_DATE)}, {fn ucase('a')},
      {fn timestampadd(SQL_TSI_MONTH, 1, {ts '2024-01-31 10:00:00'})}, {fn user()},
      {fn timestampdiff(SQL_TSI_FRAC_SECOND, {ts '2024-01-01 00:00:00'}, {ts '2024-01-01 00:00:01'})}, 'a_' like 'a!_' {escape '!'}`;
    expect(await client.rows(sql, ['2020-02-29'])).toEqual([
      ['2024-01-31', 2, 'ž', '2020-02-29', 'A', '2024-02-29T10:00:00', 'app', '1000000000', 1],
    ]);
    expect(await client.rows('{call swap(?, ?, ?)}', [1, 2, null])).toEqual([[1, 2]]);
  });

  it('refuses LOAD DATA LOCAL, also where the text hides it', async () => {
    const client = await harness.connect();
    const load = "load data local infile 'package.json' into table items";
    expect((await failureOf(client.run(load))).message).toContain('LOAD DATA LOCAL is not supported');
    expect((await failureOf(client.run(`set statement max_statement_time = 9 for ${load}`))).code).toBe(
      'sql_error',
    );
    expect(await client.ids()).toEqual([]);
  });
}

function implicitCommitTests(harness) {
  it('refuses them in a transaction that forbids implicit commits, which commits all else', async () => {
    const client = await harness.connect();
    await client.connection.begin({ forbidImplicitCommit: true, isolation: 'read_committed' });
    await client.insert(7);
    for (const sql of ['call escape_by_commit()', 'analyze table items'])
      expect((await failureOf(client.run(sql))).code).toBe('invalid_request');
    expect(await harness.observer.ids()).toEqual([]);
    await client.connection.commit();
    expect(await harness.observer.ids()).toEqual([7]);
  });

  it('keeps a reader from ending its transaction, although it has learned the id', async () => {
    const client = await harness.connect();
    await client.run('set profiling = 1', [], { readOnly: true });
    await client.connection.begin({ readOnly: true });
    const [xid] = (await client.rows('show profiles'))
      .join()
      .match(/'outrigger-[^']*'/g)
      .slice(-1);
    for (const sql of [
      `begin not atomic xa end ${xid}; xa rollback ${xid}; end`,
      `/*!50000xa*/ end ${xid}`,
      `execute immediate concat('x', "a end ${xid}")`,
    ])
      expect((await failureOf(client.run(sql))).code).toBe('read_only');
    expect((await failureOf(client.run('call escape_by_commit()'))).code).toBe('read_only');
  });

  it('keeps the rest of a batch in a transaction', async () => {
    const client = await harness.connect();
    await client.connection.begin({});
    const insert = (id) => [`insert into items (id) values (${id})`];
    await client.batch([insert(1), ['create table midway (a int)'], insert(2), insert(3)]);
    await client.connection.rollback();
    expect(await client.ids()).toEqual([1]);
  });

  it('sees a transaction that a failed procedure left open', async () => {
    const client = await harness.connect();
    await failureOf(client.run("begin not atomic start transaction; signal sqlstate '45000'; end"));
    expect(client.connection.transaction).toBe('open');
  });
}

function routineTests(harness) {
  async function call(name, params, options) {
    const { connection } = await harness.connect();
    const result = await harness.engine.routines.invoke(
      connection,
      { name, params, ...options },
      new RowWriter(),
    );
    const [values] = parseRows(result.out.rows);
    const out = Object.fromEntries(result.out.columns.map((column, index) => [column.name, values[index]]));
    return { ...result, rows: parseRows(result.rows), out };
  }

  it.each([[[1, 2]], [[1, 2, null]], [{ B: 2, a: 1 }]])(
    'takes %j, and gives OUT and INOUT values',
    async (params) => {
      const { rows, out } = await call('swap', params);
      expect({ rows, out }).toEqual({ rows: [], out: { b: 1, c: 2 } });
    },
  );

  it('gives the first result set beside exact OUT values', async () => {
    await harness.observer
      .run(`create procedure \`odd \`\` name\`(raw blob, inout big bigint unsigned, out copy blob, out at datetime(1)) begin
      set big = big + 1, copy = raw, at = '2024-01-01 00:00:00.5'; select hex(raw) as h; select 1, 2; end`);
    expect(await call('odd ` name', ['AP8=', '18446744073709551614'])).toMatchObject({
      rows: [['00FF']],
      rowCount: 1,
      out: { big: '18446744073709551615', copy: 'AP8=', at: '2024-01-01T00:00:00.5' },
      warnings: [{ message: expect.stringContaining('several result sets') }],
    });
  });

  it('gives OUT values of type BIT', async () => {
    await harness.observer.run(
      'create procedure flags(out no bit(1), out yes bit(1), out five bit(8), inout wide bit(16)) set no = 0, yes = 1, five = 5',
    );
    expect((await call('flags', { wide: '12' })).out).toEqual({
      no: false,
      yes: true,
      five: '5',
      wide: '12',
    });
    expect(await harness.observer.rows('call flags(?, ?, ?, ?)', [null, null, null, '12337'])).toEqual([
      [false, true, '5', '12337'],
    ]);
  });

  it('gives the value of a function, also of another database', async () => {
    await harness.observer.run(
      'create function elsewhere.twice(x decimal(5, 2)) returns decimal(6, 2) return 2 * x',
    );
    expect(await call('twice', { x: '1.10' }, { schema: 'elsewhere' })).toMatchObject({
      columns: [],
      out: { return: '2.20' },
    });
    expect((await failureOf(call('twice', ['1']))).code).toBe('not_found');
  });

  it('describes a call without making it', async () => {
    const describeCall = (name, params) =>
      harness.engine.routines.describe(harness.observer.connection, { name, params });
    const int = { type: 'int', kind: 'integer' };
    expect(await describeCall('swap', [1, 2])).toEqual({
      params: [int, int],
      columns: [
        { name: 'b', ...int },
        { name: 'c', ...int },
      ],
    });
    expect((await describeCall('add_item', [])).columns).toEqual([{ name: 'return', ...int }]);
    expect(await harness.observer.ids()).toEqual([]);
  });

  it('commits a procedure that has no parameters', async () => {
    expect((await call('escape_by_commit', [])).out).toEqual({});
    expect(await harness.observer.ids()).toEqual([1]);
  });

  it('lists the forms of a routine that the parameters do not fit', async () => {
    expect((await failureOf(call('swap', [1]))).message).toContain(
      'shop.swap(a int, INOUT b int, OUT c int)',
    );
  });
}

function cursorTests(harness) {
  async function open(sql, options) {
    const client = await harness.connect();
    await client.connection.begin({});
    return {
      client,
      cursor: await harness.engine.cursors.open(client.connection, client.statement(sql), options),
    };
  }

  it('follows a row whose binary key it changes', async () => {
    await harness.observer.run(
      "create table by_bytes (k binary(2) primary key, n int) select x'00ff' k, 1 n",
    );
    const { client, cursor } = await open('select n, k as renamed from by_bytes b', {
      updatableTable: 'by_bytes',
    });
    await readCursor(cursor, 1, 1);
    expect([await cursor.update({ renamed: '/wA=' }), await cursor.update({ N: 2 })]).toEqual([1, 1]);
    expect(await client.rows('select hex(k), n from by_bytes')).toEqual([['FF00', 2]]);
  });

  it.each([
    ['select name from items', { updatableTable: 'items' }, 'primary key'],
    ['show warnings', {}, 'only for a SELECT'],
  ])('refuses %s', async (sql, options, reason) => {
    expect(await failureOf(open(sql, options))).toMatchObject({
      code: 'invalid_request',
      message: expect.stringContaining(reason),
    });
  });

  it('does not run an open statement in place of one that the server has no room for', async () => {
    const { primary } = harness.servers;
    await harness.observer.insert(1, 2);
    const { client, cursor } = await open('select id from items order by id', {});
    await readCursor(cursor, 1, 1);
    await primary.configure({ max_prepared_stmt_count: 1 });
    const error = await failureOf(client.run('select 5')).finally(() =>
      primary.configure({ max_prepared_stmt_count: 500 }),
    );
    expect(error).toMatchObject({
      code: 'unavailable',
      message: expect.stringContaining('raise max_prepared_stmt_count'),
    });
    expect(await readCursor(cursor, 2, 1)).toEqual([2]);
  });
}
