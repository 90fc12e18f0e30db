import { expect, test } from 'vitest';
import { pace, paceDraining } from '#memory/pace.js';

test('work that waits is woken in order, two to a turn of the event loop', async () => {
  let first;
  while (!(first = pace()));
  let turns = 0;
  let ticker;
  const tick = () => (ticker = setImmediate(() => (turns++, tick())));
  tick();
  const woken = [];
  const waits = [first, ...Array.from({ length: 5 }, pace)];
  await Promise.all(waits.map((wait, index) => wait.then(() => woken.push([index, turns]))));
  clearImmediate(ticker);
  expect(woken).toEqual([0, 0, 1, 1, 2, 2].map((turn, index) => [index, turn]));
});

test('sockets that are drained share a few megabytes of a turn, and all go on in the next', async () => {
  const waits = Array.from({ length: 20 }, () => paceDraining(256 * 1024));
  expect(waits.findIndex(Boolean)).toBe(7);
  await new Promise(setImmediate);
  await Promise.all(waits);
  expect(paceDraining(256 * 1024)).toBeUndefined();
});
