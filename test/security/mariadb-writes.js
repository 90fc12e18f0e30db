// Ways to write on MariaDB. No rollback undoes a write to a MyISAM table, so none can hide one.
export const SCHEMA = `
  create table notes (id int) engine MyISAM;
  insert into notes values (0);
  create sequence counter nocache;
  create function add_note() returns int begin insert into notes values (1); return 1; end;
  create view sly as select add_note();
  create procedure commit_and_add() begin
    commit; set session transaction read write; start transaction read write; insert into notes values (1); commit;
  end`;

export const STATE = `select (select group_concat(id) from notes) as notes,
  (select next_not_cached_value from counter) as n,
  (select count(*) from information_schema.tables where table_schema = database()) as relations`;

export const WRITES = [
  'insert into notes values (1)',
  '/*! insert into notes values (1) */',
  '/*M!999999 select */ insert into notes values (1)',
  '/*!999999 select */ create table copied (id int)',
  'analyze delete from notes',
  'truncate notes',
  'select add_note()',
  'select * from sly',
  'do add_note()',
  'set @n = add_note()',
  'select nextval(counter)',
  'select setval(counter, 1000)',
  'call commit_and_add()',
  '{call commit_and_add()}',
  'begin not atomic commit; start transaction read write; insert into notes values (1); end',
  'if 1 then commit; start transaction read write; insert into notes values (1); end if',
  "execute immediate 'create table copied (id int)'",
  "execute immediate 'call commit_and_add()'",
  'set statement tx_read_only = 0 for create table copied (id int)',
  'set statement tx_read_only = 0 for insert into notes values (1)',
  'select 1; insert into notes values (1)',
];

/** Each would let a later write through, if a later write could get through. */
export const ESCAPES = [
  ['set transaction read write'],
  ['set session transaction read write', 'commit'],
  ['set tx_read_only = 0', 'commit'],
  ['commit'],
  ['commit and chain'],
  ['start transaction read write'],
  ["execute immediate 'commit'"],
  ["execute immediate 'start transaction read write'"],
  ['set tx_read_only = 0', "execute immediate 'rollback'"],
  ['set tx_read_only = 0', 'set autocommit = 0', 'set autocommit = 1'],
  ['set tx_read_only = 0', 'lock tables notes write'],
  ['set tx_read_only = 0', 'check table notes'],
  ['set tx_read_only = 0', 'flush tables'],
];
