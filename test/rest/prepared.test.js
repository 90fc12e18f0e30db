import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

const POOL = 3;

let postgres;
beforeAll(async () => (postgres = await startPostgres()));
afterAll(() => postgres?.stop());

describe.each(['postgres', 'app'])('prepared statements, as %s', (user) => {
  const table = `shapes_${user}`;
  const outside = (sql) => postgres.primary.query(sql);
  let sidecar;
  const onEveryConnection = (sql, params) =>
    Promise.all(Array.from({ length: POOL * 4 }, () => sidecar.query(sql, params)));

  beforeAll(async () => {
    sidecar = await startSidecar({
      url: postgres.url({ user }),
      env: { OUTRIGGER_POOL_MAX: String(POOL), OUTRIGGER_POOL_INITIAL: String(POOL) },
    });
    await sidecar.rows(`create table ${table} (id int, size int)`);
    await sidecar.rows(`insert into ${table} values (1, 5)`);
  });
  afterAll(() => sidecar?.stop());

  test("do not stop the clock of a literal 'now'", async () => {
    const times = new Set();
    for (let run = 0; run <= POOL; run++) times.add((await sidecar.rows("select 'now'::timestamptz"))[0][0]);
    expect(times.size).toBe(POOL + 1);
  });

  test('follow a column that is added, retyped, renamed or dropped from outside', async () => {
    const select = `select * from ${table} where id = ? and pg_sleep(0.01) is not null`;
    const changes = [
      ['add note text default $$n$$', 'id int4,size int4,note text', [1, 5, 'n']],
      ['alter size type numeric(5, 2)', 'id int4,size numeric,note text', [1, '5.00', 'n']],
      ['rename note to remark', 'id int4,size numeric,remark text', [1, '5.00', 'n']],
      ['drop size', 'id int4,remark text', [1, 'n']],
      ['alter id type text', 'id text,remark text', ['1', 'n']],
    ];
    await onEveryConnection(select, [1]);
    for (const [change, columns, row] of changes) {
      await outside(`alter table ${table} ${change}`);
      for (const { body } of await onEveryConnection(select, [1])) {
        expect(body.rows).toEqual([row]);
        expect(body.columns.map(({ name, type }) => `${name} ${type}`).join()).toBe(columns);
      }
    }
  });

  test('store a parameter by the type that its column has now', async () => {
    await sidecar.rows(`create table ${table}_w (amount float4, data text)`);
    const insert = `insert into ${table}_w values (?, ?) returning *`;
    await onEveryConnection(insert, ['1.5', 'AAEC']);
    await outside(
      `alter table ${table}_w alter amount type numeric, alter data type bytea using data::bytea`,
    );
    for (const { body } of await onEveryConnection(insert, ['0.12345678901234567890', 'AAEC'])) {
      expect(body.rows).toEqual([['0.12345678901234567890', 'AAEC']]);
    }
  });

  test('are kept between borrowers, and stay bounded over many distinct ones', async () => {
    const total = user === 'app' ? 20_000 : 1000;
    let next = 0;
    const worker = async () => {
      for (let number; (number = next++) < total;) {
        const [[echo]] = await sidecar.rows(`select ${number} + ?::int`, [0]);
        if (echo !== number) expect(echo).toBe(number);
      }
    };
    await Promise.all(Array.from({ length: 8 }, worker));
    for (const { body } of await onEveryConnection('select count(*)::int from pg_prepared_statements')) {
      expect(body.rows[0][0]).toBeGreaterThan(50);
      expect(body.rows[0][0]).toBeLessThan(120);
    }
  }, 180_000);
});
