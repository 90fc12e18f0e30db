import { expect, test } from 'vitest';
import { until } from '../support/conditions.js';

export function sessions({ as, call, rows, committed, running, session }) {
  test('work is private until it commits, and a rollback undoes it', async () => {
    const own = await session();
    await own.rows('insert into items values (1)');
    expect([await own.rows('select id from items'), await committed()]).toEqual([[[1]], []]);
    expect(await own.act('commit', { returnPosition: true })).toMatchObject({ position: expect.any(String) });
    await own.rows('insert into items values (2)');
    await own.act('rollback');
    await own.rows('insert into items values (3)');
    await own.rows('commit');
    await own.rows('insert into items values (4)');
    await own.act('closeSession');
    expect(await committed()).toEqual([1, 3]);
    await expect(own.act('commit')).rejects.toMatchObject({ code: 'not_found' });
  });

  test('with auto-commit each statement stands, and the connection keeps its state', async () => {
    const own = await session({ autoCommit: true });
    await own.rows(`set app.tenant = 'a'`);
    await own.rows('insert into items values (1)');
    await expect(own.rows('select 1 / 0')).rejects.toMatchObject({ sqlState: '22012' });
    expect([await own.rows('show app.tenant'), await committed()]).toEqual([[['a']], [1]]);
    await expect(own.act('setSavepoint', { savepoint: 'a' })).rejects.toMatchObject({
      code: 'invalid_request',
    });
  });

  test.each([false, true])('isolation holds for each transaction, with autoCommit %s', async (autoCommit) => {
    const own = await session({ isolation: 'repeatable_read', autoCommit });
    for (let round = 0; round < 2; round++) {
      expect(await own.rows('show transaction_isolation')).toEqual([['repeatable read']]);
      await own.act('commit');
    }
    await expect(own.rows('begin')).rejects.toMatchObject({ code: 'invalid_request' });
  });

  test.each([false, true])('a read-only session cannot write, with autoCommit %s', async (autoCommit) => {
    const own = await session({ readOnly: true, autoCommit });
    await expect(own.rows('insert into items values (1)')).rejects.toMatchObject({ code: 'read_only' });
    await own.act('rollback');
    const unlocking = ['set default_transaction_read_only = off', 'set transaction read write'];
    for (const sql of [...unlocking, 'insert into items values (2)', 'commit'])
      await own.rows(sql).catch(() => undefined);
    expect(await committed()).toEqual([]);
  });

  test('the session of a token that may only read is read-only', async () => {
    const own = await session({}, 'reader');
    expect(await own.rows('show transaction_read_only')).toEqual([['on']]);
    await expect(own.rows('insert into items values (1)')).rejects.toMatchObject({ code: 'forbidden' });
  });

  test.each([0, 50])('a lock timeout of %i ms holds, also after a scrub', async (lockTimeoutMs) => {
    const [holder, waiter] = [await session(), await session({ lockTimeoutMs })];
    await holder.rows('lock table items');
    for (let round = 0; round < 2; round++) {
      await expect(waiter.rows('select from items')).rejects.toMatchObject({ code: 'lock_timeout' });
      await waiter.act('scrub');
    }
  });

  test('savepoints undo a part, also after an error, and their names are quoted', async () => {
    const own = await session();
    const savepoint = 'a"; commit; --';
    await own.rows('insert into items values (1)');
    await own.act('setSavepoint', { savepoint });
    await own.rows('insert into items values (2)');
    await expect(own.rows('insert into items values (1)')).rejects.toMatchObject({
      code: 'constraint_violation',
    });
    await own.act('rollback', { savepoint });
    await own.act('releaseSavepoint', { savepoint });
    expect(await committed()).toEqual([]);
    await own.act('commit');
    expect(await committed()).toEqual([1]);
    await expect(own.act('rollback', { savepoint })).rejects.toMatchObject({ sqlState: '3B001' });
  });

  test('a scrub rolls back and clears the connection, which stays the same', async () => {
    const own = await session();
    const [[pid]] = await own.rows(`select pg_backend_pid(), set_config('app.tenant', 'a', false)`);
    await own.act('commit');
    await own.rows('insert into items values (1)');
    await own.act('scrub');
    const state = `select pg_backend_pid(), coalesce(current_setting('app.tenant', true), ''), count(*)::int from items`;
    expect(await own.rows(state)).toEqual([[pid, '', 0]]);
  });

  test('the next session sees nothing of the last', async () => {
    const first = await session({ datasource: 'small', autoCommit: true });
    await first.rows('create temporary table left_behind ()');
    const [[pid]] = await first.rows('select pg_backend_pid()');
    await first.act('closeSession');
    // The pool lends first what it got back last.
    await until(async () => (await call('getStatus')).datasources.small.servers[0].pool.borrowed === 0);
    const state = `select pg_backend_pid(), to_regclass('left_behind')::text`;
    expect(await rows(state, undefined, { datasource: 'small' })).toEqual([[pid, null]]);
  });

  test('an aborted transaction cannot be committed, however often it is asked', async () => {
    const own = await session();
    await own.rows('insert into items values (1)');
    await expect(own.rows('select 1 / 0')).rejects.toMatchObject({ sqlState: '22012' });
    await expect(own.act('commit')).rejects.toMatchObject({ code: 'sql_error' });
    await expect(own.act('commit')).rejects.toMatchObject({ code: 'sql_error' });
    await expect(own.rows('commit')).rejects.toMatchObject({ code: 'sql_error' });
    await own.rows('insert into items values (2)');
    await own.act('commit');
    expect(await committed()).toEqual([2]);
  });

  test('nor by COMMIT AND CHAIN, where the caller begins its own transactions', async () => {
    const own = await session({ autoCommit: true });
    await own.rows('begin');
    await expect(own.rows('select 1 / 0')).rejects.toMatchObject({ sqlState: '22012' });
    await expect(own.rows('commit and chain')).rejects.toMatchObject({ sqlState: '25P02' });
  });

  test('a commit that the server refuses is an error each time', async () => {
    const own = await session();
    await own.rows('insert into deferred values (1), (1)');
    await expect(own.act('commit')).rejects.toMatchObject({ code: 'constraint_violation' });
    await expect(own.act('commit')).rejects.toMatchObject({ code: 'constraint_violation' });
    await own.act('rollback');
    await own.act('commit');
  });

  test('a call waits for the one before it, and can time out there without harm', async () => {
    const [holder, own] = [await session(), await session()];
    await holder.rows('select pg_advisory_xact_lock(1)');
    const first = own.rows('insert into items select 1 from pg_advisory_xact_lock(1)');
    await until(() => running('insert into items select 1'));
    const second = own.rows('select id from items');
    await expect(own.rows('select 1', undefined, { timeoutMs: 50 })).rejects.toMatchObject({
      code: 'timeout',
      retryable: true,
    });
    await holder.act('rollback');
    expect(await Promise.all([first, second])).toEqual([[], [[1]]]);
  });

  test('ids are long and random, and no use to another caller', async () => {
    const [own, other] = [await session(), await session()];
    expect(own.id).toMatch(/^s_[\w-]{22}$/);
    expect(other.id).not.toBe(own.id);
    await own.rows('insert into items values (1)');
    const unknown = await call('commit', { session: 's_unknown' }).catch((error) => error);
    for (const name of ['commit', 'rollback', 'scrub', 'closeSession']) {
      const attempt = as('bob').call(name, { session: own.id });
      await expect(attempt).rejects.toMatchObject({ code: 'not_found', detail: unknown.detail });
    }
    await own.act('commit');
    expect(await committed()).toEqual([1]);
  });

  test('a call in a session takes no idempotency key', async () => {
    const { id } = await session();
    const keyed = call(
      'query',
      { session: id, sql: 'insert into items values (1)' },
      { 'idempotency-key': 'k' },
    );
    await expect(keyed).rejects.toMatchObject({ code: 'invalid_request' });
  });
}
