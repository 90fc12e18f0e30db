// How the MySQL engine reads parameters, whose types the server does not describe. mysql.test.js runs these.
import { beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { ExactNumber } from '#engines/values/json.js';
import { until } from '../../../test/support/conditions.js';
import { failureOf } from './conformance/harness.js';
import { listed } from './conformance/lists.js';

const BYTES = 'AP8Q';
const BIG = '123456789.0123456789';

export function typingTests(harness) {
  describe('parameter types', () => {
    const direct = (sql) => harness.servers.primary.query(sql);
    const stored = async (expression) =>
      (await direct(`select ${expression} as v from wide order by id desc limit 1`))[0].v;
    const connect = (sql_mode) =>
      harness.connect({ settings: { startupSettings: sql_mode ? { sql_mode } : {} } });

    beforeAll(() =>
      direct(`create table wide (id int primary key, b varbinary(20), t varchar(80), big decimal(30, 10),
          u bigint unsigned, n int, doc json, at timestamp null);
        create function same_bytes(x blob) returns blob return x;
        create procedure put(x blob) update wide set b = x`),
    );
    beforeEach(() =>
      direct(`set time_zone = '+00:00';
        delete from wide; insert into wide values (1, x'01', 'old', ${BIG}, 9007199254740993, 3, '{}', '2024-01-01')`),
    );

    it.each([
      ['update "wide" set "b" = ? where "wide"."id" = 1', 'ANSI_QUOTES'],
      ['insert into "shop"."wide" ("id", "b") values (2, ?)', 'ANSI'],
      ['update [wide] set [b] = ?', 'MSSQL'],
      [String.raw`update wide set t = 'C:\', b = ?`, 'NO_BACKSLASH_ESCAPES'],
      [String.raw`update wide set t = 'it\'s', b = ?`],
      ['update wide set b = case when id = 1 then ? else b end'],
      ['update wide set b = case id when 2 then b else (?) end'],
      ["update wide set b = if(id = 1, nullif(?, ''), null)"],
      ['update wide set b := (select ?)'],
      ['update wide set b = same_bytes(?)'],
      ['call put(?)'],
      ['update wide w join (select 1 id, ? b union all select 2, null) v using (id) set w.b = v.b'],
      ['insert into wide (id, b) select 0, null union all select 2, ?'],
      ['insert into wide (id, b) (select 2, ?)'],
      [
        'insert into wide (id, b) select * from (select 2, ?) d where not exists (select 1 from wide where id = 2)',
      ],
      ['insert into wide (id, b) with v (k, x) as (select 2, ?) select k, x from v'],
      ['insert into wide (id, b) select s.*, ? from seq_2_to_2 s'],
      ['insert into wide (id) values (1) on duplicate key update b = if(values(b) is null, ?, b)'],
      ['set statement max_statement_time = 60 for update wide set b = ?'],
    ])('stores the bytes for %s', async (sql, mode) => {
      expect((await (await connect(mode)).run(sql, [BYTES])).warnings).toBeUndefined();
      expect(await stored('hex(b)')).toBe('00FF10');
    });

    it.each([
      'select id from wide where (id, b) = (1, ?)',
      'select id from wide where (id, b) in ((2, null), (1, ?))',
      'select id from wide where ? = any (select b from wide)',
      'select id from wide where case b when ? then true end',
      'select id from wide where exists (select 1 from seq_1_to_1 where b = ?)',
      'select id from wide group by id having max(b) = ?',
      'select id, b as alias from wide having alias = ?',
      'select id from wide use index for order by (primary) where same_bytes(b) = ?',
    ])('finds the bytes for %s', async (sql) => {
      expect(await (await connect()).run(sql, ['AQ=='])).toMatchObject({ rowCount: 1, warnings: undefined });
    });

    it.each([
      ['update wide set b = unhex(?)', 'abcd', 'ABCD'],
      ['update wide set b = from_base64(?)', BYTES, '00FF10'],
      ['update wide set b = concat(b, ?)', 'a b', '01612062'],
      ['update wide set b = lower(?)', 'ABCD', '61626364'],
      ["update wide set b = 'a' where cast(b as char) <> ?", 'abcd', '61'],
      ['call put(?)', 'a b', '612062'],
      ['call put(?)', 'admin1', '61646D696E31'],
      ['update wide set b = case when id = 1 then ? else b end', 'a b', '612062'],
      ['update wide set b = if(t = ?, t, b) where binary t = t', 'old', '6F6C64'],
    ])('keeps text as text for %s', async (sql, value, hex) => {
      await (await connect()).run(sql, [value]);
      expect(await stored('hex(b)')).toBe(hex);
    });

    it.each([
      ['update wide set b = concat(b, ?)', BYTES],
      ['update wide set b = b || ?', BYTES, 'PIPES_AS_CONCAT'],
      ['update wide set b = cast(? as binary)', BYTES],
      ['delete from wide where left(b, 3) <> ?', BYTES],
      ['update wide set b = ?', 12],
      ['update wide set b = ?', new ExactNumber('1.0')],
      ['update wide set b = ?', { type: 'Buffer', data: [1] }],
      ['delete from wide where b = ?', 0],
    ])('refuses %s with %j', async (sql, value, mode) => {
      const client = await connect(mode);
      expect((await failureOf(client.run(sql, [value]))).code).toBe('invalid_request');
      expect((await client.batch([[sql, [value], [value]]])).error.code).toBe('invalid_request');
      expect(await stored('hex(b)')).toBe('01');
    });

    it.each([
      ['select 1 from wide where left(b, 3) = ?', BYTES],
      ['select same_bytes(?)', 'a b'],
      ["begin not atomic execute immediate 'update wide set b = ?' using ?; end", BYTES],
      ['update wide set doc = if(id = 1, ?, doc)', '{"a": 1}'],
    ])('warns of its guess for %s', async (sql, value) => {
      const client = await connect();
      expect((await client.run(sql, [value])).warnings[0].message).toContain('Name it in types');
      expect((await client.run(sql, [value], { types: ['text'] })).warnings).toBeUndefined();
    });

    it.each([
      ['big = big - ?', '9.90'],
      ['big = -? + big * 2', '.5'],
      ['big = round(?, 10)', '99999999999999999.1234567891'],
      ['big = case when n > 0 then big + ? end', '+1'],
      ['big = n * ?', '1234567890123456.7'],
      ['big = (select max(x) from (select big x from wide) d) / ?', '3'],
      ['u = u + ?', '2'],
      ['u = ? + 1', '9007199254740994'],
      ['t = n * ?', '1.10'],
      ['t = length(t) * ?', '1.1'],
      ['t = 1.1 * ?', '3'],
    ])('computes %s with %j as with a literal', async (assignment, value) => {
      const [column, expression] = assignment.split(/ = (.*)/);
      const exact = `concat(${column})`;
      const rows =
        await direct(`start transaction; update wide set ${column} = ${expression.replace('?', `(${value})`)};
        select ${exact} as v from wide`);
      const client = await connect();
      await client.connection.begin({});
      await client.run(`update wide set ${assignment}`, [value]);
      expect(await client.value(`select ${exact} from wide`)).toBe(rows[0].v);
      await client.connection.rollback();
      await client.batch([['do 1'], [`update wide set ${assignment}`, [value]], ['update wide set id = 1']]);
      expect(await stored(exact)).toBe(rows[0].v);
    });

    it('compares the results of arithmetic exactly, and leaves a double that loses nothing', async () => {
      const client = await connect();
      const finds = async (where, ...params) =>
        (await client.rows(`select 1 from wide where ${where}`, params)).length;
      expect(await finds('big - ? >= ?', '123456789.01', '0.0023456789')).toBe(1);
      expect(await finds('u + 0 between ? and ?', '9007199254740992', '9007199254740992')).toBe(0);
      expect(await finds('u - ? < 0', '9007199254740994')).toBe(1);
      expect(await finds('at + interval 1 hour = ?', '2024-01-01T03:00:00+02:00')).toBe(1);
      expect(await client.rows('select n * ?, ? + 1 from wide', ['2', '1.5'])).toEqual([[6, 2.5]]);
      const small = 'select n * ?, ? * 1.5, count(*) + ?, year(at) - ?, ? / 1000000 from wide';
      expect(await client.rows(small, ['1.5', '2', '2', '1', '5'])).toEqual([[4.5, 3, 3, 2023, 0.000005]]);
    });

    it('leaves a string alone that only stands in for a document', async () => {
      const result = await (await connect()).run('select if(id = 2, doc, ?) from wide', ['none']);
      expect(result).toMatchObject({ rows: [['none']], warnings: undefined });
    });

    it('keeps the leading zeros of a label beside a column of numbers', async () => {
      const rows = await (await connect()).rows('select ? union all select n from wide', ['007']);
      expect(rows).toEqual([['007'], ['3']]);
    });

    it('compares a number as a document as soon as its column is JSON', async () => {
      const client = await harness.connect();
      const count = async (sql) => (await client.borrow(sql, [0])).rowCount;
      for (const sql of ['select 1 from turning where v = ?', 'delete ignore from turning where v = ?']) {
        await direct('create or replace table turning (v int); insert into turning values (0)');
        expect(await count(sql)).toBe(1);
        await direct(
          `alter table turning modify v json; delete from turning; insert into turning values ('"a"')`,
        );
        expect(await count(sql)).toBe(0);
      }
    });

    it('stores bytes from a derived table so that a replica of statements gets them too', async () => {
      const sql = 'insert into wide (id, b) select * from (select ? id, ? b) d';
      const { error } = await (await connect()).batch([[sql, [2, BYTES], [3, BYTES]]]);
      expect(error).toBeUndefined();
      const copied = () => harness.servers.standby.query("select 1 from wide where b = x'00ff10'");
      await until(async () => (await copied()).length === 2, { timeoutMs: 50_000 });
    });

    it.each([
      [
        'with recursive c (n) as (select ? union all select n + 1 from c where n < ?) select count(*) from c',
        [1, 3],
        '3',
      ],
      [
        'select count(*) from (select * from (select ? x) a, seq_1_to_1 limit ?, ?) d where x = ?',
        ['abcd', 0, 1, 'abcd'],
        '1',
      ],
      ['select count(*) from (select null x) d where x <=> ? or x is null', [1], '1'],
    ])('takes no derived column for a binary one in %s', async (sql, params, count) => {
      expect(await (await connect()).value(sql, params)).toBe(count);
    });

    it('keeps every digit of a number with an exponent', async () => {
      const client = await connect();
      await client.run('update wide set big = ?', ['1.2345678901234567891e19']);
      expect(await stored('big')).toBe('12345678901234567891.0000000000');
    });

    it('never reads by a type that a column has just ceased to have', async () => {
      const client = await harness.connect();
      await direct(`create table fickle (v varchar(9)); insert into fickle values ('${BYTES}')`);
      const find = async (value, options) =>
        (await client.borrow('select hex(v) from fickle where v = ?', [value], options)).rows;
      for (const options of [{}, { readOnly: true }, { rows: { maxRows: 1 } }]) {
        expect(await find(BYTES, options)).toEqual([['41503851']]);
        await direct("alter table fickle modify v varbinary(9); insert into fickle values (x'00ff10')");
        expect(await find(BYTES, options)).toEqual([['00FF10']]);
        await direct("delete from fickle where v = x'00ff10'; alter table fickle modify v varchar(9)");
        expect(await find('not base64!', options)).toEqual([]);
      }
    });

    it('reads each item of a batch as the earlier ones have left the session', async () => {
      await direct('create table elsewhere.wide (id int, b varchar(9), at timestamp null)');
      const insert = (id) => [
        'insert into wide (id, b, at) values (?, ?, ?)',
        ...[id, id + 1].map((key) => [key, BYTES, '2024-01-01T00:00:00Z']),
      ];
      const { error } = await (
        await connect()
      ).batch([
        insert(2),
        ['use elsewhere'],
        ["set time_zone = '+09:00', sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI_QUOTES'"],
        insert(2),
        [String.raw`update "shop"."wide" set "t" = 'C:\', "b" = ? where "id" = 1`, [BYTES]],
      ]);
      expect(error).toBeUndefined();
      const read = (table) => direct(`select distinct hex(b) as b, unix_timestamp(at) as at from ${table}`);
      expect([await read('wide'), await read('elsewhere.wide')]).toEqual([
        [{ b: '00FF10', at: 1_704_067_200 }],
        [{ b: '41503851', at: 1_704_067_200 }],
      ]);
    });

    it.each([
      [String.raw`select 'C:\', ?`, 'NO_BACKSLASH_ESCAPES', ['C:\\', 1]],
      [String.raw`select 'C:\', ? -- it's a path`, 'NO_BACKSLASH_ESCAPES', ['C:\\', 1]],
      [String.raw`select '\', '#', ?`, 'NO_BACKSLASH_ESCAPES', ['\\', '#', 1]],
      [String.raw`select 'it\'s' as "a\", ?`, 'ANSI_QUOTES', ["it's", 1]],
      [String.raw`select 'it\'s #1 ?', ?`, '', ["it's #1 ?", 1]],
    ])('finds the placeholder in %s', async (sql, mode, row) => {
      expect(await (await connect(mode)).rows(sql, [1])).toEqual([row]);
    });

    /** Makes what is remembered of a statement count as fresh, however slow the machine is. */
    const trust = ({ connection }, sql) => (connection.texts.get(sql).remembered.at = Infinity);

    it.each(['varbinary(40)', 'json', 'varchar(40)', 'decimal(30, 10)', 'bit(16)', 'float'])(
      'treats a number as its literal while it remembers an INT that has become %s',
      async (type) => {
        const client = await connect();
        const statements = [
          'insert into %s (v) values (?)',
          'update %s set hits = hits + 1 where v = ?',
          'update %s set v = ? where hits = 0',
        ];
        const own = statements.map((sql) => sql.replace('%s', 'guessed'));
        await direct('create or replace table guessed (v int, hits int default 0, key v (v))');
        for (const sql of own) await client.run(sql, [1]);
        await direct(`alter table guessed drop key v, modify v ${type};
          create or replace table literal like guessed; insert into literal select * from guessed`);
        for (const sql of own) trust(client, sql);
        for (const number of [0, 1, 12, 1.5, 40_000]) {
          for (const [at, sql] of statements.entries()) {
            await client.run(own[at], [number]);
            await direct(sql.replace('%s', 'literal').replace('?', number));
          }
          const rows = (table) =>
            direct(`select hex(v) as hex, concat(v + 0) as v, hits from ${table} order by 1, 2, 3`);
          expect(await rows('guessed')).toEqual(await rows('literal'));
        }
      },
    );

    it('never goes by memory on whether an array is a list', async () => {
      const client = await connect();
      const remove = (list) => listed(client, 'delete from changing where v not in (?) returning v', [list]);
      await direct('create table changing (v int, key v (v))');
      await remove([1, 2]).then(() => remove([]));
      await direct('alter table changing drop key v, modify v json');
      for (const list of [[1, 2], []]) {
        await direct(`delete from changing; insert into changing values ('${JSON.stringify(list)}')`);
        trust(client, `delete from changing where v NOT IN (${list.length > 0 ? '?, ?' : '?'}) returning v`);
        expect(await remove(list)).toEqual([]);
      }
    });

    it('refuses text whose placeholders it has put in the wrong places', async () => {
      const client = await connect('NO_BACKSLASH_ESCAPES');
      const error = await failureOf(client.run(String.raw`select '\', ? -- ' , ?`, [1]));
      expect(error.message).toContain('ambiguous');
    });
  });
}
