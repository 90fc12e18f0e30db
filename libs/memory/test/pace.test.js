import { afterEach, expect, test, vi } from 'vitest';
import { pace, paceDraining } from '#memory/pace.js';

afterEach(() => vi.useRealTimers());

/** The turns in which six waiters are woken, where each turn takes `turnMs` and the loop is otherwise idle. */
async function turnsOfWaking(turnMs) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'performance'] });
  pace();
  vi.advanceTimersByTime(turnMs);
  const woken = [];
  let turn = 0;
  for (let index = 0; index < 6; index++) void pace().then(() => woken.push([index, turn]));
  for (; woken.length < 6; turn++) {
    await new Promise(setImmediate);
    vi.advanceTimersByTime(1);
    await undefined;
  }
  await new Promise(setImmediate);
  return woken;
}

test('work that waits is woken in order, two to a turn of the event loop', async () => {
  expect(await turnsOfWaking(5)).toEqual([0, 0, 1, 1, 2, 2].map((turn, index) => [index, turn]));
});

test('after a long turn, work rests for a quarter of it', async () => {
  expect((await turnsOfWaking(20))[0]).toEqual([0, 4]);
});

test('sockets that are drained share a few megabytes of a turn, and all go on in the next', async () => {
  const waits = Array.from({ length: 20 }, () => paceDraining(256 * 1024));
  expect(waits.findIndex(Boolean)).toBe(7);
  await new Promise(setImmediate);
  await Promise.all(waits);
  expect(paceDraining(256 * 1024)).toBeUndefined();
});
