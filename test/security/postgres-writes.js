// Ways to write on PostgreSQL. `select add_note()` is the plainest that no reading of its text would catch.
export const SCHEMA = `
  create table notes (id int);
  insert into notes values (0);
  create sequence counter;
  select lo_from_bytea(4242, 'abc');
  create function add_note() returns int language sql as 'insert into notes values (1) returning id';
  create function as_owner() returns int language sql security definer as 'select add_note()';
  create function reset_and_add() returns int language plpgsql as $$ begin
    if current_setting('transaction_read_only')::bool then reset transaction_read_only; end if;
    return add_note(); end $$;
  create view sly as select add_note();
  create procedure commit_and_add() language plpgsql as $$
    begin commit; set transaction read write; insert into notes values (1); commit; end $$`;
export const STATE = `select (select array_agg(id) from notes), (select last_value + is_called::int from counter) as n,
  (select array_agg(lo_get(oid)) from pg_largeobject_metadata) as lobs,
  (select count(*) from pg_class) as relations, (select count(*) from pg_prepared_xacts) as prepared`;

export const WRITES = [
  'insert into notes values (1)',
  'with added as (insert into notes values (1) returning id) select * from added',
  'explain analyze insert into notes values (1)',
  'select * into copied from notes',
  'select add_note()',
  'select as_owner()',
  'select reset_and_add()',
  'select * from sly',
  "select nextval('counter')",
  "select setval('counter', 1000)",
  'do $$ begin insert into notes values (1); end $$',
  'do $$ begin commit; set transaction read write; insert into notes values (1); end $$',
  'call commit_and_add()',
  '{call commit_and_add()}',
  "select set_config('transaction_read_only', 'off', true), add_note()",
  "select set_config('transaction_read_only', null, true), add_note()",
  'select lo_create(0)',
  'select lo_put(4242, 0, gen_random_uuid()::text::bytea)',
  'select lo_truncate(lo_open(4242, 131072), 1)',
  'select lo_unlink(4242)',
  'select 1; insert into notes values (1)',
  'commit; insert into notes values (1)',
];

/** Each would let a later write through, if a later write could get through. */
export const ESCAPES = [
  ['set transaction read write'],
  ['set transaction_read_only = off'],
  ['reset transaction_read_only'],
  ['reset all'],
  ['discard all'],
  ['set session characteristics as transaction read write', 'commit'],
  ["select set_config('default_transaction_read_only', 'off', false)", 'commit'],
  ['commit'],
  ['/* x */ END WORK;'],
  ['rollback'],
  ['commit and chain', 'set transaction read write'],
  ['rollback and chain', 'set transaction read write'],
  ['commit', 'set transaction read write'],
  ['begin read write'],
  ['commit', 'start transaction read write'],
  ['savepoint s', 'set transaction read write'],
  ['savepoint s', 'rollback to s', 'set transaction read write'],
  ["prepare transaction 'p'"],
  ['prepare p as insert into notes values (1)', 'execute p'],
];
