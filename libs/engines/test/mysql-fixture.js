import { createEngine } from '#engines/mysql/engine.js';
import { ExactNumber } from '#engines/values/json.js';
import { DATABASE, PASSWORDS, startMariadb } from '../../../test/support/mariadb.js';

const ADD = 'insert into items (id) values (1)';

/** For conformance/suite.js. */
export const mysqlFixture = {
  name: 'mysql',
  createEngine,
  async start() {
    // Defaults that a session must not inherit.
    const settings = { default_time_zone: '+05:30', autocommit: 0, character_set_server: 'latin1' };
    const cluster = await startMariadb({ standbys: 1, settings });
    await cluster.primary.query(
      'create role other; grant other to app; create database elsewhere; grant all on elsewhere.* to app',
    );
    const servers = cluster.servers.map(({ name, host, port }) => ({ name, host, port }));
    const login = { database: DATABASE, user: 'app', password: PASSWORDS.app };
    return { ...cluster, settings: { engine: 'mysql', servers, ...login } };
  },
  features: ['positions', 'ledger', 'cursors', 'metadata'],
  schema: DATABASE,
  setup: [
    'create sequence counter',
    `create function add_item() returns int begin ${ADD}; return 1; end`,
    `create function unlock_and_add() returns int begin set session tx_read_only = 0; return add_item(); end`,
    `create procedure escape_by_commit() begin commit; set session transaction read write; ${ADD}; commit; end`,
    `create procedure escape_quietly() begin declare continue handler for sqlexception begin end;
       rollback; set session tx_read_only = 0; start transaction read write; ${ADD}; commit; end`,
    'create procedure swap(a int, inout b int, out c int) begin set c = b; set b = a; end',
  ],
  routine: { name: 'swap', type: 'procedure', modes: ['in', 'inout', 'out'] },
  values: [
    { type: 'longblob', kind: 'binary', values: [Buffer.alloc(400_000, 0xfe).toString('base64')] },
    { type: 'varbinary(300)', kind: 'binary', values: ['Jw=='] },
    { type: 'tinyint', kind: 'integer', values: [-128, 127, { send: true, read: 1 }] },
    { type: 'smallint unsigned', kind: 'integer', values: [65_535] },
    { type: 'mediumint', kind: 'integer', values: [-8_388_608] },
    { type: 'int unsigned zerofill', kind: 'integer', values: [0, 4_294_967_295] },
    { type: 'year', kind: 'integer', values: [0, 1901, 2155] },
    {
      type: 'bigint',
      kind: 'bigint',
      values: ['-9223372036854775808', '-4294967297', '4503599627370497', { send: 7, read: '7' }],
    },
    { type: 'bigint unsigned', kind: 'bigint', values: ['18446744073709551615'] },
    { type: 'bit', kind: 'boolean', values: [true, false] },
    { type: 'bit(64)', kind: 'bigint', values: ['0', '53', '18446744073709551615'] },
    {
      type: 'decimal(65, 26)',
      kind: 'decimal',
      values: [`-${'9'.repeat(39)}.${'1'.repeat(26)}`, { send: 1e-7, read: `0.0000001${'0'.repeat(19)}` }],
    },
    {
      type: 'decimal(5, 2)',
      kind: 'decimal',
      values: ['1.10', { send: new ExactNumber('1.10'), read: '1.10' }],
    },
    { type: 'float', kind: 'float', values: [0.1, 16_777_216, 1.2345678, 3.4028234663852886e38] },
    {
      type: 'double',
      kind: 'float',
      values: [0.1 + 0.2, 1.7976931348623157e308, 5e-324, 1e-12 / 7, 1e20],
    },
    {
      type: 'longtext',
      kind: 'text',
      values: ['\0\u001a\\', "'; drop table items; --", 'x'.repeat(600_000)],
    },
    { type: 'varchar(20) character set latin1', kind: 'text', values: ['é€', '2024-01-01T00:00:00Z'] },
    { type: "enum('sad', 'happy')", kind: 'text', values: ['happy'] },
    { type: "set('a', 'b')", kind: 'text', values: ['', 'a,b'] },
    { type: 'uuid', kind: 'text', values: ['123e4567-e89b-12d3-a456-426614174000'] },
    { type: 'inet6', kind: 'text', values: ['2001:db8::1'] },
    { type: 'date', kind: 'date', values: ['1975-05-11', '0001-01-01', '0000-00-00'] },
    { type: 'time(6)', kind: 'time', values: ['-838:59:58.999999', '00:00:00.000000'] },
    {
      type: 'datetime(3)',
      kind: 'timestamp',
      values: ['2024-03-31T02:30:00.120', '9999-12-31T00:00:00.000'],
    },
    {
      type: 'timestamp(6) null',
      kind: 'timestamp',
      values: [
        '2024-03-31T02:30:00.000001Z',
        '0000-00-00T00:00:00.000000',
        { send: '2024-01-01T01:00+02:00', read: '2023-12-31T23:00:00.000000Z' },
      ],
    },
    {
      type: 'json',
      kind: 'json',
      values: [{ id: new ExactNumber('1533947986218845197') }, [1, 'a'], 'text', 5, true],
    },
  ],
  series: (count) => `select seq + 0e0, repeat('x', 100) from seq_1_to_${count}`,
  sleep: 'select sleep(60)',
  sleeping: "select count(*) from information_schema.processlist where state = 'User sleep'",
  connectionId: 'select connection_id()',
  warning: 'select 1 / 0',
  identity: 'bigint auto_increment',
  hiddenWrites: [
    'select add_item()',
    'select unlock_and_add()',
    'call escape_by_commit()',
    'call escape_quietly()',
    `set statement tx_read_only = 0 for ${ADD}`,
    'set statement tx_read_only = 0 for create table escaped (id int)',
    `begin not atomic commit; set tx_read_only = 0; ${ADD}; commit; end`,
    "execute immediate 'call escape_by_commit()'",
    '/*!999999 select */ call escape_by_commit()',
    '/*M!100100 call escape_by_commit() */',
    '/*!50000 create table escaped as */ select 1 as id',
    '--\u007f select\ncall escape_by_commit()',
    ['set session transaction read write', ADD],
    ['set autocommit = 0', 'set autocommit = 1', ADD],
    ['lock tables items write', ADD, 'unlock tables'],
    ['analyze table items', ADD],
    ["execute immediate 'commit'", ADD],
  ],
  leaks: [
    { name: 'a user variable', dirty: ['select @x := 1'], observe: 'select @x' },
    { name: 'sql_mode', dirty: ["set sql_mode = 'ANSI'"], observe: 'select @@sql_mode' },
    { name: 'a time zone', dirty: ["set time_zone = '-03:00'"], observe: 'select from_unixtime(0)' },
    { name: 'a collation', dirty: ['set names utf8mb4 collate utf8mb4_bin'], observe: "select 'a' = 'A'" },
    { name: 'a current database', dirty: ['use elsewhere'], observe: 'select database()' },
    { name: 'a role', dirty: ['set role other'], observe: 'select current_role()' },
    { name: 'a named lock', dirty: ["select get_lock('mine', 0)"], observe: "select is_free_lock('mine')" },
    { name: 'a table lock', dirty: ['lock tables items read'], observe: 'delete from items' },
    {
      name: 'a temporary table',
      dirty: ['create temporary table scratch (a int)'],
      observe: 'select a from scratch',
    },
    { name: 'a handler', dirty: ['handler items open'], observe: 'handler items read first' },
    { name: 'a prepared statement', dirty: ["prepare mine from 'select 1'"], observe: 'execute mine' },
    { name: 'the last id', dirty: ['select last_insert_id(7)'], observe: 'select last_insert_id()' },
    { name: 'sequence state', dirty: ['select nextval(counter)'], observe: 'select lastval(counter)' },
    { name: 'a frozen clock', dirty: ['set timestamp = 1'], observe: 'select year(now()) > 1970' },
    { name: 'manual commit', dirty: ['set autocommit = 0'], observe: 'select @@autocommit' },
    {
      name: 'a read-only default',
      dirty: ['set session transaction read only'],
      observe: 'delete from items',
    },
    { name: 'an XA transaction', dirty: ["xa start 'mine'"], observe: 'select @@in_transaction' },
  ],
  cursorKinds: ['hold', 'updatable'],
};
