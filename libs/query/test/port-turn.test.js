import { expect, test } from 'vitest';
import { Turn } from '#query/port/turn.js';

/** A turn that starts at 0, after a probe and settings that took so long. */
function started({ probeMs = 0, attachMs = 0, borrowed = 10, waiting = 22 } = {}) {
  const turn = Object.assign(new Turn(), { probeMs });
  turn.start(-attachMs, 0, { borrowed, waiting });
  return turn;
}

/** Runs transactions, each after the next of the pauses in rotation, and returns when the backend is given up. */
function endOf(turn, transactionMs, pauses = [0]) {
  for (let now = 0, count = 0; ; now += pauses[count++ % pauses.length]) {
    turn.spoke(now);
    turn.answered((now += transactionMs));
    if (!turn.isWorthLingering) return now;
  }
}

test.each([
  [0.25, 20],
  [1, 40],
  [5, 50],
  [80, 80],
])('with transactions of %d ms a turn ends after %d ms', (transactionMs, end) => {
  expect(endOf(started(), transactionMs)).toBe(end);
});

test.each([0, 1, 50, 100, 1000])(
  'the turns ahead of the last of %d waiters take at most 250 ms',
  (waiting) => {
    const turn = started({ waiting });
    expect(turn.isOver(0)).toBe(false);
    expect(turn.isOver(Math.min(50, 250 / (waiting / 10)))).toBe(true);
  },
);

test('a client keeps its turn through single long pauses, but not through two in a row', () => {
  expect(endOf(started(), 1, [0, 4])).toBeGreaterThanOrEqual(50);
  expect(endOf(started(), 1, [0, 4, 4])).toBe(12);
});

test('a pause is long only if a handover is quicker, or it is over 10 ms', () => {
  expect(endOf(started({ probeMs: 3, attachMs: 1 }), 1, [4])).toBeGreaterThanOrEqual(50);
  expect([started(), started({ probeMs: 900 })].map(({ lingerMs }) => lingerMs)).toEqual([2, 10]);
});
