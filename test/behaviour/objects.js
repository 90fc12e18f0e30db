// That each transport carries routines and large objects. What they do is tested in their own folders.
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';

export function objects({ call, rows, session }) {
  test('a routine is called by position and by name', async () => {
    await rows(`create or replace procedure grow(inout amount numeric, out tags text[], factor int default 2)
      language sql as $$ select amount * factor, array['a', null] $$`);
    await rows(
      'create or replace function upto(n int) returns table (i int) language sql as $$ select generate_series(1, n) $$',
    );
    const { out } = await call('call', { routine: 'grow', params: { amount: '1.10', factor: 3 } });
    expect(out).toEqual({ amount: '3.30', tags: ['a', null] });
    expect(await call('call', { routine: 'upto', params: [2], session: (await session()).id })).toMatchObject(
      { rows: [[1], [2]] },
    );
    await expect(call('call', { routine: 'nothing' })).rejects.toMatchObject({ retryable: false });
  });

  test('a call escape gives its OUT values as a row, also in a session', async () => {
    await rows('create or replace procedure halve(inout n int) language sql as $$ select n / 2 $$');
    expect(await rows('{call halve(?)}', [8])).toEqual([[4]]);
    expect(await (await session()).rows('{call halve(?)}', [6])).toEqual([[3]]);
  });

  test('a large object is created, read, written, truncated and deleted', async () => {
    const data = randomBytes(1_500_000);
    const { lob, size } = await call('createLob', { data });
    expect([size, (await call('readLob', { lob })).data.equals(data)]).toEqual([data.length, true]);
    await call('writeLob', { lob, offset: 0, data: Buffer.from('abc') });
    expect((await call('readLob', { lob, offset: 1, length: 3 })).data).toEqual(
      Buffer.from([98, 99, data[3]]),
    );
    await call('truncateLob', { lob, size: 0 });
    expect([(await call('getLobSize', { lob })).size, (await call('readLob', { lob })).data.length]).toEqual([
      0, 0,
    ]);
    await call('deleteLob', { lob });
    await expect(call('readLob', { lob })).rejects.toMatchObject({ code: 'not_found' });
    await expect(call('writeLob', { lob, data: Buffer.from('x') })).rejects.toMatchObject({
      code: 'not_found',
    });
  });

  test('a range is locked until it is unlocked, or its transaction ends', async () => {
    const { lob } = await call('createLob', { data: Buffer.alloc(100) });
    const [first, second] = [await session(), await session()];
    const range = { lob, offset: 0, length: 10 };
    const lock = { ...range, mode: 'exclusive', timeoutMs: 0 };
    await first.act('lockLob', lock);
    await expect(second.act('lockLob', lock)).rejects.toMatchObject({ code: 'lock_timeout' });
    await first.act('unlockLob', range);
    await second.act('lockLob', lock);
    await second.act('commit');
    await first.act('lockLob', lock);
  });
}
