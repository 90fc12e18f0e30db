import fc from 'fast-check';
import { beforeEach, expect, it } from 'vitest';
import { BYTES } from './rig.js';

const LOCKS = "pg_locks where locktype = 'advisory'";
const WAITERS = `${LOCKS} and not granted`;
const LONG_MS = 30_000;

/** Alice and Bob go through different sidecars. */
export function lockTests(rig) {
  let lob, alice, bob;
  beforeEach(async () => {
    lob = await rig.create(Buffer.alloc(10_000, '.'));
    [alice, bob] = await Promise.all([rig.session(rig.roomy), rig.session(rig.tight)]);
  });

  it.each([
    ['shared', 'shared', 'ok'],
    ['shared', 'exclusive', 'lock_timeout'],
    ['exclusive', 'shared', 'lock_timeout'],
    ['exclusive', 'exclusive', 'lock_timeout'],
  ])('%s then %s on one common byte: %s', async (first, second, outcome) => {
    expect(await alice.lock(lob, 100, 100, first)).toBe('ok');
    expect(await bob.lock(lob, 199, 100, second)).toBe(outcome);
  });

  it('leaves the next byte free, and other objects', async () => {
    await alice.lock(lob, 100, 100);
    const outcomes = [
      await bob.lock(lob, 0, 100),
      await bob.lock(lob, 200, 1),
      await bob.write(lob, 201, 'x'),
      await bob.lock(await rig.create('other'), 0, 1000),
    ];
    expect(outcomes).toEqual(['ok', 'ok', 'ok', 'ok']);
  });

  it('times out, and leaves the session with its work and its settings', async () => {
    await alice.lock(lob, 0, 10);
    await bob.write(lob, 5000, 'kept');
    expect(await bob.lock(lob, 0, 10, 'shared', 50)).toBe('lock_timeout');
    expect((await bob.post('query', { sql: 'show lock_timeout' })).body.rows).toEqual([['0']]);
    expect((await bob.post('commit')).status).toBe(200);
    expect((await rig.roomy.get(lob, { range: 'bytes=5000-5003' })).text).toBe('kept');
  });

  it.each([
    ['unlock', () => alice.unlock(lob, 0, 10)],
    ['commit', () => alice.post('commit')],
    ['rollback', () => alice.post('rollback')],
    ['COMMIT as SQL', () => alice.post('query', { sql: 'commit' })],
    ['scrub', () => alice.post('scrub')],
    ['close', () => alice.close()],
    [
      'a lost connection',
      () => alice.post('query', { sql: 'select pg_terminate_backend(pg_backend_pid())' }),
    ],
  ])('passes to a waiter at %s', async (_, end) => {
    await alice.lock(lob, 0, 10);
    const waiting = bob.lock(lob, 5, 10, 'exclusive', LONG_MS);
    await rig.untilCount(WAITERS, 1);
    await end();
    expect(await waiting).toBe('ok');
    await bob.post('commit');
    await rig.untilCount(LOCKS, 0);
  });

  it('is given to exactly one of several that ask at once', async () => {
    const sessions = [alice, bob, await rig.session(rig.roomy), await rig.session(rig.tight)];
    for (let offset = 0; offset < 100; offset += 10) {
      const outcomes = await Promise.all(sessions.map((session) => session.lock(lob, offset, 5)));
      expect(outcomes.toSorted()).toEqual(['lock_timeout', 'lock_timeout', 'lock_timeout', 'ok']);
    }
  });

  it('agrees with a model that keeps a mode for each byte', async () => {
    const step = fc.record({
      who: fc.nat(1),
      mode: fc.constantFrom('shared', 'exclusive', 'unlock'),
      offset: fc.nat(24),
      length: fc.integer({ min: 1, max: 8 }),
    });
    const held = [[], []];
    for (const { who, mode, offset, length } of fc.sample(step, { seed: 8, numRuns: 120 })) {
      const [session, mine, theirs] = [[alice, bob][who], held[who], held[1 - who]];
      const bytes = Array.from({ length }, (_, index) => offset + index);
      const blocked =
        mode !== 'unlock' && bytes.some((at) => theirs[at] && [theirs[at], mode].includes('exclusive'));
      const outcome =
        mode === 'unlock' ? session.unlock(lob, offset, length) : session.lock(lob, offset, length, mode);
      expect(await outcome).toBe(blocked ? 'lock_timeout' : 'ok');
      for (const at of blocked ? [] : bytes) {
        if (mode === 'unlock') mine[at] = undefined;
        else if (mine[at] !== 'exclusive') mine[at] = mode;
      }
    }
  });

  it('takes four entries of the lock table for a range of any size, and bounds the ranges', async () => {
    expect(await alice.lock(lob, 1000, Number.MAX_SAFE_INTEGER)).toBe('ok');
    await rig.untilCount(LOCKS, 4);
    for (let index = 0; index < 63; index++) expect(await alice.lock(lob, index * 2, 1)).toBe('ok');
    expect(await alice.lock(lob, 500, 1)).toBe('invalid_request');
    expect(await alice.lock(lob, 0, 1000)).toBe('ok');
    await rig.untilCount(LOCKS, 4);
  });

  it('holds off writes, truncation and deletion, but not reads', async () => {
    await alice.lock(lob, 100, 10, 'shared');
    const impatient = await rig.session(rig.roomy, { lockTimeoutMs: 0 });
    expect(await impatient.write(lob, 109, 'x')).toBe('lock_timeout');
    expect((await rig.roomy.post(`${lob}/truncate`, { session: impatient.id, size: 105 })).body.code).toBe(
      'lock_timeout',
    );
    expect((await rig.roomy.delete(`${lob}?session=${impatient.id}`)).body.code).toBe('lock_timeout');
    const late = await Promise.all(
      ['', `&session=${bob.id}`].map((more) =>
        rig.tight.put(`${lob}?offset=100&timeoutMs=1000${more}`, 'x', BYTES),
      ),
    );
    expect(late.map(({ body }) => body.code)).toEqual(['lock_timeout', 'lock_timeout']);
    expect((await bob.post('query', { sql: 'select 1' })).status).toBe(200);
    expect((await rig.tight.post(`${lob}/truncate`, { size: 110 })).status).toBe(200);

    const waiting = rig.tight.put(`${lob}?offset=100`, 'x', BYTES);
    await rig.untilCount(WAITERS, 1);
    expect((await rig.tight.get(lob)).text).toBe('.'.repeat(110));
    await alice.post('commit');
    expect((await waiting).status).toBe(200);
    expect(await bob.lock(lob, 100, 1)).toBe('ok');
  });

  it('keeps written bytes locked to the end of the transaction', async () => {
    await alice.lock(lob, 0, 10);
    expect(await alice.write(lob, 2, 'ab')).toBe('ok');
    await alice.unlock(lob, 0, 10, { mode: 'exclusive', timeoutMs: 0 });
    expect([await bob.lock(lob, 3, 1, 'shared'), await bob.lock(lob, 4, 1)]).toEqual(['lock_timeout', 'ok']);
  });

  it('makes the second writer of a page wait, and loses neither write', async () => {
    await alice.write(lob, 0, 'a');
    expect(await bob.write(lob, 2048, 'c')).toBe('ok');
    const waiting = bob.write(lob, 1, 'b');
    await rig.untilCount(WAITERS, 1);
    await alice.post('commit');
    expect(await waiting).toBe('ok');
    await bob.post('commit');
    expect((await rig.roomy.get(lob)).text.replaceAll('.', '')).toBe('abc');
  });

  it('breaks a deadlock', async () => {
    await Promise.all([alice.lock(lob, 0, 1), bob.lock(lob, 9, 1)]);
    const attempt = (session, offset) =>
      session.lock(lob, offset, 1, 'exclusive', LONG_MS).finally(() => session.post('rollback'));
    expect((await Promise.all([attempt(alice, 9), attempt(bob, 0)])).toSorted()).toEqual([
      'ok',
      'serialization_failure',
    ]);
  });

  it('refuses a lock that would mean nothing', async () => {
    const outcomes = [
      await alice.lock(lob, 10_001, 1),
      await alice.lock(lob, 0, 0),
      await alice.lock('/v1/lobs/1', 0, 1),
      await (await rig.session(rig.roomy, { autoCommit: true })).lock(lob, 0, 1),
      await (await rig.session(rig.roomy, { readOnly: true })).lock(lob, 0, 1),
      (await rig.roomy.post(`${lob}/lock`, { offset: 0, length: 1, mode: 'shared' })).body.detail,
    ];
    expect(outcomes).toEqual([
      'invalid_request',
      'invalid_request',
      'not_found',
      'invalid_request',
      'read_only',
      'The field session is missing.',
    ]);
  });
}
