// Runs only with OUTRIGGER_TEST_INFORMIX_URL and OUTRIGGER_TEST_INFORMIX_CLASSPATH; see docs/informix.md.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { startSidecar } from '../support/sidecar.js';
import { informixBehaviour, openSession, ROUTINES } from './behaviour.js';

const { OUTRIGGER_TEST_INFORMIX_URL: url, OUTRIGGER_TEST_INFORMIX_CLASSPATH: classpath } = process.env;
const LEDGER = 'or_ledger';

describe.skipIf(!url)('Informix, live', () => {
  const context = { uniqueCode: 'unique (code) constraint or_code' };
  let sidecar;

  async function dropAll() {
    await sidecar.rows('drop table if exists or_orders');
    for (const { spl } of ROUTINES) {
      const [, kind, name, onlyType] = /^create (\w+) (\w+)(?:\(v (\w+)\))?/.exec(spl);
      await sidecar.rows(`drop ${kind} if exists ${name}${onlyType ? `(${onlyType})` : ''}`);
    }
  }

  beforeAll(async () => {
    const env = {
      OUTRIGGER_JDBC_CLASSPATH: classpath,
      OUTRIGGER_IDEMPOTENCY: 'true',
      OUTRIGGER_IDEMPOTENCY_TABLE: LEDGER,
    };
    sidecar = await startSidecar({ url, env });
    Object.assign(context, { sidecar, createRoutine: ({ spl }) => sidecar.rows(spl) });
    await dropAll();
  });

  afterAll(async () => {
    try {
      await dropAll();
      await sidecar.rows(`drop table if exists ${LEDGER}`);
    } finally {
      await sidecar?.stop();
    }
  });

  describe('as on the stand-in', () => informixBehaviour(context));

  it('finds a writable server', async () => {
    expect(await sidecar.status()).toMatchObject({ activePool: 'primary', readOnly: false });
  });

  it('gives intervals as text', async () => {
    const sql = 'select interval(1 02:03) day to minute from systables where tabid = 1';
    expect((await sidecar.rows(sql))[0][0].trim()).toBe('1 02:03');
  });

  it('leaves no temporary table for the next borrower', async () => {
    await sidecar.rows('select tabid from systables into temp or_scratch');
    expect((await sidecar.query('select * from or_scratch')).body.vendorCode).toBe(-206);
  });

  it('cancels a statement at its deadline', async () => {
    const sql =
      'select count(*) from syscolumns a, syscolumns b, syscolumns c, syscolumns d where a.colno + b.colno + c.colno + d.colno < 0';
    expect((await sidecar.query(sql, [], { timeoutMs: 500 })).body).toMatchObject({ code: 'timeout' });
  });

  it('bounds a wait for a row lock', async () => {
    const update = "update or_orders set note = 'x' where code = 901";
    await sidecar.rows('insert into or_orders (code) values (901)');
    const [holder, waiter] = [
      await openSession(sidecar),
      await openSession(sidecar, { lockTimeoutMs: 1000 }),
    ];
    await holder.query(update);
    expect((await waiter.query(update)).body.code).toBe('lock_timeout');
    await Promise.all([holder.close(), waiter.close()]);
  });

  it('lists tables, keys and routines', async () => {
    const list = async (path) => JSON.stringify((await sidecar.get(`/v1/metadata/${path}`)).body);
    expect(await list('tables')).toContain('"or_orders"');
    expect(await list('keys?table=or_orders')).toContain('"primary"');
    expect(await list('routines?name=or_swap')).toContain('"inout"');
  });
});
