import { beforeAll, expect, test } from 'vitest';

export function catalog({ as, call, direct, committed }) {
  const schema = `It's "ours"`;
  beforeAll(() =>
    direct(`drop schema if exists "It's ""ours""" cascade; create schema "It's ""ours""";
      set search_path = "It's ""ours""";
      create table parent (a int, b int, primary key (b, a));
      create table child (id serial, gone int, a int, b int, tags text[] default '{}', foreign key (b, a) references parent);
      alter table child drop gone;
      create unique index by_tags on child (tags, abs(a));
      create view everyone as select * from child;
      create function twice(n int, factor int default 2) returns int8 language sql as 'select n * factor';
      create procedure swap(inout a text, out b text) language sql as 'select a, a';
      reset search_path`),
  );

  test('describe gives types, and runs nothing', async () => {
    expect(
      await call('describe', { sql: 'insert into items values (:id, :name) returning id' }),
    ).toMatchObject({
      params: [
        { name: 'id', type: 'int4' },
        { name: 'name', type: 'text' },
      ],
      columns: [{ name: 'id', type: 'int4' }],
    });
    expect(await call('describe', { sql: 'insert into items values (1)' })).toEqual({
      params: [],
      columns: [],
    });
    expect((await call('describe', { sql: 'select ?', types: ['date'] })).params).toMatchObject([
      { type: 'date' },
    ]);
    await expect(call('describe', { sql: 'select nothing' })).rejects.toMatchObject({
      code: 'sql_error',
      position: 8,
    });
    expect(await committed()).toEqual([]);
  });

  test('tables and views are listed, without those of the system', async () => {
    expect((await call('listTables', { schema })).tables).toEqual([
      { schema, name: 'child', type: 'table' },
      { schema, name: 'everyone', type: 'view' },
      { schema, name: 'parent', type: 'table' },
    ]);
    expect(
      (await call('listTables')).tables.filter((table) => /^(pg_|information)/.test(table.schema)),
    ).toEqual([]);
  });

  test('filters are exact names', async () => {
    for (const table of ['chil_', '%', `child' or '1' = '1`])
      expect(await call('listColumns', { table })).toEqual({ columns: [] });
  });

  test('columns, keys, indexes and routines', async () => {
    const child = { schema, table: 'child' };
    expect((await call('listColumns', child)).columns).toMatchObject([
      { name: 'id', position: 1, type: 'int4', nullable: false, generated: true },
      { name: 'a', position: 2, nullable: true, generated: false },
      { name: 'b' },
      { name: 'tags', type: 'text[]', default: `'{}'::text[]` },
    ]);
    expect((await call('listKeys', { schema })).keys).toMatchObject([
      {
        ...child,
        type: 'foreign',
        columns: ['b', 'a'],
        references: { schema, table: 'parent', columns: ['b', 'a'] },
      },
      { table: 'parent', type: 'primary', columns: ['b', 'a'] },
    ]);
    expect((await call('listIndexes', child)).indexes).toEqual([
      { ...child, name: 'by_tags', unique: true, columns: ['tags', 'abs(a)'] },
    ]);
    expect((await call('listRoutines', { schema })).routines).toMatchObject([
      { name: 'swap', type: 'procedure', params: [{ name: 'a', mode: 'inout' }, { mode: 'out' }] },
      { name: 'twice', returns: 'int8', params: [{ type: 'int4', hasDefault: false }, { hasDefault: true }] },
    ]);
  });

  test('status tells of each datasource', async () => {
    expect((await call('getStatus')).datasources.default).toMatchObject({
      activePool: 'primary',
      readOnly: false,
      hdrType: 'standard',
      engine: 'postgres',
      idempotency: true,
      servers: [{ role: 'primary', reachable: true, timeline: 1, pool: { max: 10 } }],
    });
  });

  test('an operator pauses, resumes, activates and reloads', async () => {
    const admin = as('admin');
    const small = { datasource: 'small' };
    expect(await admin.call('pause', small)).toMatchObject({ paused: true, drained: true });
    const held = call('query', { sql: 'select 1', ...small });
    await expect
      .poll(async () => (await call('getStatus')).datasources.small, { timeout: 20_000 })
      .toMatchObject({ paused: true, held: 1 });
    expect(await admin.call('resume', small)).toMatchObject({ paused: false });
    const { server } = await held;
    expect(await admin.call('activate', { ...small, pool: 'primary' })).toMatchObject({
      server: server.name,
      activePool: 'primary',
    });
    expect(await admin.call('reload')).toEqual({ reloaded: true, restartNeeded: [] });
  });
}
