// What Informix must do through a sidecar. It runs on the stand-in always, and on a live server when asked.
import { randomBytes, randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import { send } from '../support/sidecar.js';

export const TABLES = {
  or_orders: `(id bigserial primary key, code integer, note lvarchar(200), total money(16, 2), exact decimal(32, 10),
    paid boolean, due date, seen datetime year to fraction(5), opens datetime hour to second, scan byte) lock mode row`,
  or_things: `(id integer, tags set(varchar(20) not null), marks multiset(integer not null),
    stops list(row(place varchar(20), days multiset(integer not null)) not null), home row(city varchar(20), zip integer),
    wait interval day(3) to second, photo blob, essay clob, memo text, done boolean) lock mode row`,
};

/** `hsqldb` is what the stand-in runs in place of the SPL. */
export const ROUTINES = [
  {
    spl: 'create procedure or_flags(given boolean, out unknown_ boolean) let unknown_ = given is null; end procedure',
    hsqldb: ['create procedure or_flags(given boolean, out unknown_ boolean) set unknown_ = (given is null)'],
  },
  {
    spl: `create procedure or_swap(a int, inout b int, out c decimal(10, 2)) { ${'a comment, '.repeat(30)} }
      let c = b; let b = a; end procedure`,
    hsqldb: [
      'create procedure or_swap(a int, inout b int, out c decimal(10, 2)) begin atomic set c = b; set b = a; end',
    ],
  },
  {
    spl: 'create function or_price(net int, rate int default 20, fee int default 0) returning int; return net + rate + fee; end function',
    hsqldb: [
      'create function or_price(net int) returns int return net + 20',
      'create function or_price(net int, fee int) returns int return net + 20 + fee',
    ],
  },
  {
    spl: 'create function or_kind(v int) returning int; return 1; end function',
    hsqldb: ['create function or_kind(v int) returns int return 1'],
  },
  {
    spl: 'create function or_kind(v date) returning int; return 2; end function',
    hsqldb: ['create function or_kind(v date) returns int return 2'],
  },
];

export async function openSession(sidecar, options = {}) {
  const { body, text } = await sidecar.post('/v1/sessions', options);
  if (!body.session) throw new Error(text);
  const path = `/v1/sessions/${body.session}`;
  return {
    id: body.session,
    query: (sql, params) => sidecar.post(`${path}/query`, { sql, params }),
    commit: () => sidecar.post(`${path}/commit`, {}),
    close: () => sidecar.delete(path),
  };
}

/** `context` has `sidecar`, with idempotency on, and `createRoutine` by the time that the tests run. */
export function informixBehaviour(context) {
  beforeAll(async () => {
    for (const [name, columns] of Object.entries(TABLES))
      await context.sidecar.rows(`create table ${name} ${columns}`);
    await context.sidecar.rows('alter table or_orders add constraint ' + context.uniqueCode);
    for (const routine of ROUTINES) await context.createRoutine(routine);
  });
  describe('statements', () => statements(context));
  describe("Informix's own values", () => ownValues(context));
  describe('routines', () => routines(context));
  describe('smart large objects', () => largeObjects(context));
}

function statements(context) {
  const INSERT = 'insert into or_orders (code) values (?)';
  const count = async (code) =>
    (await context.sidecar.rows('select id from or_orders where code = ?', [code])).length;

  it('reads values as they were sent, and returns the serial key', async () => {
    const { sidecar } = context;
    const row = {
      code: 1,
      note: `it's {not a comment} "x" ?`,
      total: '12345678901234.10',
      exact: '1234567890123456789012.0123456789',
      paid: true,
      due: '1975-05-11',
      seen: '2024-03-31T02:30:00.12345',
      opens: '23:59:30',
      scan: randomBytes(300).toString('base64'),
    };
    const names = Object.keys(row);
    const { body } = await sidecar.query(
      `insert into or_orders (${names}) values (${names.map((name) => `:${name}`)})`,
      row,
    );
    expect(body).toMatchObject({ rowCount: 1, generatedKeys: [expect.stringMatching(/^\d+$/)] });
    const [id] = body.generatedKeys;
    expect(await sidecar.rows('select * from or_orders where id = ?', [id], { rowFormat: 'object' })).toEqual(
      [{ id, ...row }],
    );
  });

  it('gives a violation its constraint and its ISAM code', async () => {
    await context.sidecar.rows(INSERT, [2]);
    expect((await context.sidecar.query(INSERT, [2])).body).toMatchObject({
      code: 'constraint_violation',
      constraint: 'or_code',
      vendorCode: -268,
      causes: [{ vendorCode: -100 }],
    });
  });

  it('takes an array as an IN list, and refuses one among its items', async () => {
    const { sidecar } = context;
    await sidecar.rows(INSERT, [71]);
    expect(await sidecar.rows('select code from or_orders where code in (?)', [[71, 72]])).toEqual([[71]]);
    const { body } = await sidecar.query("delete from or_orders where note not in ('x', ?)", [['a']]);
    expect([body.code, await count(71)]).toEqual(['invalid_request', 1]);
  });

  it('locates a syntax error', async () => {
    const { body } = await context.sidecar.query('select id, code frm or_orders where');
    expect(body).toMatchObject({ code: 'sql_error', vendorCode: -201, position: expect.any(Number) });
  });

  it('gives a batch a count and a key for each set, and undoes a failed one', async () => {
    const batch = (...codes) =>
      context.sidecar.post('/v1/batch', {
        statements: [{ sql: INSERT, paramSets: codes.map((code) => [code]) }],
      });
    const [result] = (await batch(3, 4)).body.results;
    expect([result.rowCounts, new Set(result.generatedKeys).size]).toEqual([[1, 1], 2]);
    expect((await batch(5, 3)).body).toMatchObject({ statementIndex: 0, paramSetIndex: 1 });
    expect(await count(5)).toBe(0);
  });

  it('gives the same counts, keys and failing index for many sets', async () => {
    const codes = (from) => Array.from({ length: 20 }, (_, index) => [from + index]);
    const batch = async (sql, paramSets, atomic) =>
      (await context.sidecar.post('/v1/batch', { statements: [{ sql, paramSets }], atomic })).body;
    const [{ rowCounts, generatedKeys }] = (await batch(INSERT, codes(-40))).results;
    const ids = await context.sidecar.rows('select id from or_orders where code < -20 order by code');
    expect([rowCounts, generatedKeys]).toEqual([Array(20).fill(1), ids.flat()]);
    expect(await batch(INSERT, codes(-55), false)).toMatchObject({ vendorCode: -268, paramSetIndex: 15 });
    expect(await context.sidecar.rows('select id from or_orders where code < -40')).toHaveLength(15);
  });

  it('goes back to a savepoint whose name has capitals', async () => {
    const session = await openSession(context.sidecar);
    const at = (action) =>
      context.sidecar.post(`/v1/sessions/${session.id}/${action}`, { savepoint: 'beforeItems' });
    await session.query(INSERT, [10]);
    expect((await at('savepoint')).body?.code).toBeUndefined();
    await session.query(INSERT, [11]);
    await at('rollback');
    await session.commit();
    await session.close();
    expect([await count(10), await count(11)]).toEqual([1, 0]);
  });

  it('finds a row by a time', async () => {
    await context.sidecar.rows('insert into or_orders (code, opens) values (12, ?)', ['08:30:00']);
    expect(await context.sidecar.rows('select code from or_orders where opens = ?', ['08:30:00'])).toEqual([
      [12],
    ]);
  });

  it('commits one session and rolls back another', async () => {
    for (const [code, commits] of [
      [6, true],
      [7, false],
    ]) {
      const session = await openSession(context.sidecar, { isolation: 'serializable' });
      expect((await session.query(INSERT, [code])).body.rowCount).toBe(1);
      if (commits) await session.commit();
      await session.close();
      expect(await count(code)).toBe(Number(commits));
    }
  });

  it('refuses a write with read access', async () => {
    expect((await context.sidecar.query(INSERT, [8], { access: 'read' })).body.code).toBe('read_only');
    expect(await count(8)).toBe(0);
  });

  it('writes once for one Idempotency-Key', async () => {
    const headers = { 'idempotency-key': randomUUID() };
    const write = async () =>
      (await context.sidecar.post('/v1/query', { sql: INSERT, params: [9] }, headers)).body;
    const { generatedKeys } = await write();
    expect(await write()).toMatchObject({ replayed: true, rowCount: 1, generatedKeys });
    expect(await count(9)).toBe(1);
  });

  it('scrolls a cursor', async () => {
    const { sidecar } = context;
    for (const code of [101, 102, 103]) await sidecar.rows(INSERT, [code]);
    const sql = 'select code from or_orders where code between ? and 199 order by code';
    const { cursor } = (await sidecar.post('/v1/cursors', { sql, params: [100], scroll: true })).body;
    const fetch = async (move) => (await sidecar.post(`/v1/cursors/${cursor}/fetch`, move)).body.rows;
    expect(await fetch({ direction: 'last' })).toEqual([[103]]);
    expect(await fetch({ direction: 'prior', count: 5 })).toEqual([[102], [101]]);
    await sidecar.delete(`/v1/cursors/${cursor}`);
  });
}

function ownValues(context) {
  const read = async (column, id) =>
    (await context.sidecar.rows(`select ${column} from or_things where id = ?`, [id]))[0][0];
  let ids = 0;

  it.each([
    ['tags', "SET{'it''s {a}'}"],
    ['tags', 'SET{}'],
    ['tags', null],
    ['marks', 'MULTISET{7,7,7}'],
    ['marks', [2, 2], 'MULTISET{2,2}'],
    ['stops', "LIST{ROW('b',MULTISET{1,1}),ROW('a',MULTISET{})}"],
    ['stops', [["o'k", [3, 3]]], "LIST{ROW('o''k',MULTISET{3,3})}"],
    ['home', "ROW('Brno',NULL)"],
    ['wait', '123 04:05:06'],
    ['photo', 'AAEC/w=='],
    ['essay', 'a long text'],
    ['memo', 'another'],
    ['done', true],
  ])('inserts %s as %j, reads it, and sends it back in an update', async (column, sent, expected = sent) => {
    const [first, second] = [++ids, ++ids];
    await context.sidecar.rows(`insert into or_things (id, ${column}) values (?, ?)`, [first, sent]);
    await context.sidecar.rows('insert into or_things (id) values (?)', [second]);
    await context.sidecar.rows(`update or_things set ${column} = ? where id = ?`, [
      await read(column, first),
      second,
    ]);
    expect([await read(column, first), await read(column, second)]).toEqual([expected, expected]);
  });

  it('runs a statement that ends in a collection', async () => {
    await context.sidecar.rows('insert into or_things (id) values (0)');
    await context.sidecar.rows('update or_things set marks = MULTISET{4,4}');
    expect(await read('marks', 0)).toBe('MULTISET{4,4}');
  });

  it('refuses an array that does not fit the type', async () => {
    const { body } = await context.sidecar.query('insert into or_things (marks) values (?)', [[[1]]]);
    expect(body).toMatchObject({ code: 'invalid_request', detail: expect.stringContaining('SET{1,2}') });
  });
}

function routines(context) {
  const call = async (routine, params, types) =>
    (await context.sidecar.post('/v1/call', { routine, params, types })).body;

  it('returns OUT and INOUT values, by position and by name', async () => {
    expect((await call('or_swap', [1, 2])).out).toEqual({ b: 1, c: '2.00' });
    expect((await call('OR_SWAP', { b: 4, a: 3 })).out).toEqual({ b: 3, c: '4.00' });
  });

  it('passes a null and an OUT value of a type that JDBC does not name', async () => {
    expect((await call('or_flags', [null])).out).toEqual({ unknown_: true });
  });

  it('leaves out defaults, also in the middle', async () => {
    expect((await call('or_price', [100])).out).toEqual({ return: 120 });
    expect((await call('or_price', { net: 100, fee: 3 })).out).toEqual({ return: 123 });
    expect((await call('or_price', {})).code).toBe('invalid_request');
  });

  it('runs and describes a call escape', async () => {
    const escape = { sql: '{? = call or_price(?)}', params: [null, 1] };
    expect((await context.sidecar.post('/v1/query', escape)).body.rows).toEqual([[21]]);
    expect(
      (await context.sidecar.post('/v1/describe', { sql: '{call or_swap(?, ?, ?)}' })).body,
    ).toMatchObject({
      columns: [{ name: 'b' }, { name: 'c', type: 'decimal(10,2)' }],
    });
  });

  it('lists the candidates of an ambiguous call, and picks one by types', async () => {
    expect((await call('or_kind', [1])).detail).toMatch(/ambiguous.*or_kind\(v int\).*or_kind\(v date\)/);
    expect((await call('or_kind', ['2024-01-01'], ['date'])).out).toEqual({ return: 2 });
    expect((await call('or_missing', [])).code).toBe('not_found');
  });
}

function largeObjects(context) {
  const BYTES = { 'content-type': 'application/octet-stream' };
  const create = async (bytes) =>
    `/v1/lobs/${(await context.sidecar.post('/v1/lobs', bytes, BYTES)).body.lob}`;

  it('creates, reads a range, writes at an offset, truncates and deletes', async () => {
    const { sidecar } = context;
    const bytes = randomBytes(2_500_000);
    const path = await create(bytes);
    expect((await sidecar.get(path)).bytes.equals(bytes)).toBe(true);
    expect((await sidecar.put(`${path}?offset=2`, Buffer.from('abc'), BYTES)).status).toBe(200);
    expect((await sidecar.get(path, { range: 'bytes=2-4' })).text).toBe('abc');
    await sidecar.post(`${path}/truncate`, { size: 4 });
    expect((await send(sidecar.httpUrl + path, { method: 'HEAD' })).headers['content-length']).toBe('4');
    await sidecar.delete(path);
    for (const gone of [path, '/v1/lobs/1;x']) expect((await sidecar.get(gone)).body.code).toBe('not_found');
  });

  it('undoes a write that is rolled back', async () => {
    const path = await create(Buffer.from('before'));
    const session = await openSession(context.sidecar);
    expect(
      (await context.sidecar.put(`${path}?session=${session.id}`, Buffer.from('after'), BYTES)).status,
    ).toBe(200);
    await session.close();
    expect((await context.sidecar.get(path)).text).toBe('before');
  });

  it('locks a byte range until the transaction ends, and no other', async () => {
    const { sidecar } = context;
    const path = await create(Buffer.alloc(100));
    const [holder, other] = [await openSession(sidecar), await openSession(sidecar)];
    const lock = async ({ id }, offset, mode) =>
      (await sidecar.post(`${path}/lock`, { session: id, offset, length: 10, mode, timeoutMs: 0 })).body
        ?.code;
    expect([await lock(holder, 0, 'exclusive'), await lock(holder, 20, 'shared')]).toEqual([
      undefined,
      undefined,
    ]);
    expect([await lock(other, 5, 'shared'), await lock(other, 25, 'exclusive')]).toEqual([
      'lock_timeout',
      'lock_timeout',
    ]);
    expect([await lock(other, 10, 'exclusive'), await lock(other, 25, 'shared')]).toEqual([
      undefined,
      undefined,
    ]);
    await other.close();

    const write = (timeoutMs) =>
      sidecar.put(`${path}?offset=5&timeoutMs=${timeoutMs}`, Buffer.from('x'), BYTES);
    expect((await write(300)).body.code).toBe('timeout');
    const waiting = write(30_000);
    await holder.commit();
    expect((await waiting).status).toBe(200);
    await holder.close();
  });
}
