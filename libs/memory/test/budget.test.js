import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { Account, MemoryBudget } from '#memory/budget.js';
import { budgetFor } from '#memory/sizing.js';

const MIB = 2 ** 20;
const accounts = (budget, count) => Array.from({ length: count }, () => new Account(budget));

afterEach(() => vi.useRealTimers());

test('large work waits and is then refused, while small work gets its bytes with no promise', async () => {
  vi.useFakeTimers();
  const budget = new MemoryBudget(64 * MIB, 1000);
  const [first, second, third, small] = accounts(budget, 4);
  expect([first.reserve(20 * MIB), second.reserve(20 * MIB)]).toEqual([undefined, undefined]);
  const refused = third.reserve(20 * MIB).catch((error) => error);
  expect(small.reserve(5000)).toBeUndefined();
  await vi.advanceTimersByTimeAsync(1000);
  expect(await refused).toMatchObject({ code: 'pool_exhausted', retryable: true });

  const waiting = third.reserve(20 * MIB);
  second.close();
  await waiting;
  expect([budget.used, budget.waiting]).toEqual([40 * MIB + 5000, 0]);
});

test('what could never fit is refused at once, and not as retryable', async () => {
  const account = new Account(new MemoryBudget(16 * MIB, 60_000));
  await expect(account.reserve(15 * MIB)).rejects.toMatchObject({
    code: 'request_too_large',
    retryable: false,
  });
  expect(account.charge(15 * MIB)).toMatchObject({ code: 'result_too_large', retryable: false });
});

test('requests that each hold a part and want more all end, with no timer, and never pass the budget', async () => {
  // The clock stands still, so a deadlock would never be broken by a wait running out.
  vi.useFakeTimers();
  const step = fc.integer({ min: 1, max: 4 * MIB });
  const request = fc.record({
    body: fc.array(step, { maxLength: 4 }),
    rows: fc.array(step, { maxLength: 8 }),
    patient: fc.boolean(),
  });
  const property = fc.asyncProperty(
    fc.array(request, { minLength: 1, maxLength: 30, size: 'max' }),
    async (requests) => {
      const budget = new MemoryBudget(32 * MIB, 1000);
      let ended = 0;
      const run = async ({ body, rows, patient }) => {
        const account = new Account(budget);
        try {
          for (const bytes of body) await account.reserve(bytes);
          for (const bytes of rows) await account.reserve(bytes, 'result', patient);
        } catch (error) {
          expect(error.code).toMatch(/^(pool_exhausted|re\w+_too_large)$/);
        }
        account.close();
        ended++;
      };
      const all = Promise.all(requests.map(run));
      for (let turn = 0; turn < 5000 && ended < requests.length; turn++) await undefined;
      expect(ended).toBe(requests.length);
      await all;
      expect(budget.peak).toBeLessThanOrEqual(budget.capacity);
      expect([budget.used, budget.waiting]).toEqual([0, 0]);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 1000 });
});

test('beside answers that are being sent, a result stops at three quarters until they have gone', async () => {
  const budget = new MemoryBudget(64 * MIB, 60_000);
  const [sent, lead] = accounts(budget, 2);
  await sent.reserve(30 * MIB, 'result');
  budget.settle(sent);
  expect(lead.reserve(18 * MIB, 'result')).toBeUndefined();
  const waiting = lead.reserve(MIB, 'result');
  expect(budget.waiting).toBe(1);
  sent.close();
  await waiting;
  expect(lead.reserve(37 * MIB, 'result')).toBeUndefined();
});

test('a large spool gives its pages back over several turns, and keeps what is written meanwhile', async () => {
  const spool = new Account(new MemoryBudget(64 * MIB, 0)).spool();
  spool.append(Buffer.alloc(30 * MIB));
  const pages = spool.view().buffer;
  spool.free();
  expect(pages.byteLength).toBeGreaterThan(MIB);
  spool.append(Buffer.from('later'));
  while (pages.byteLength > MIB) await new Promise(setImmediate);
  expect(spool.view().toString()).toBe('later');
});

test('a spool grows in place, and its views are empty once its account has closed', () => {
  const account = new Account(new MemoryBudget(16 * MIB, 0));
  const spool = account.spool();
  for (const letter of 'abc') spool.append(Buffer.alloc(300_000, letter));
  const view = spool.view();
  expect([view.length, view.toString('latin1', 299_999, 300_001)]).toEqual([900_000, 'ab']);
  account.close();
  expect(view.length).toBe(0);
});

test.each([
  [undefined, false, 256],
  [2 ** 63, false, 256],
  [512 * MIB, false, 256],
  [512 * MIB, true, 128],
  [256 * MIB, false, 85],
  [1024 * MIB, false, 597],
  [64 * MIB, false, 16],
])('a limit of %s, with a JVM %s, gives %s MiB', (limit, hasJvm, mebibytes) => {
  expect(budgetFor(limit, hasJvm)).toBe(mebibytes * MIB);
});
