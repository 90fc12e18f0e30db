// The servers are fakes, and so is the clock; the positions are PostgreSQL's.
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { positions } from '#engines/postgres/positions.js';
import { LagMeter } from '#topology/lag.js';

beforeEach(() => vi.useFakeTimers({ toFake: ['performance'] }));
afterEach(() => vi.useRealTimers());

/** Gives a function that lets a second pass, probes both servers at `[timeline, offset]`, and returns the lag. */
function meter() {
  const lag = new LagMeter(positions);
  const servers = [{ role: 'primary' }, { role: 'secondary' }];
  return (...places) => {
    vi.advanceTimersByTime(1000);
    for (const [index, [timeline, offset]] of places.entries()) {
      const server = servers[index];
      server.probe = { role: server.role, timeline, position: `${timeline}:0/${offset}` };
      server.probedAt = performance.now();
      lag.update(servers[0], servers);
    }
    return servers[1].lagMs;
  };
}

it('counts from the first position that the secondary lacks', () => {
  const step = meter();
  expect(step([1, 10], [1, 10])).toBe(0);
  expect(step([1, 10], [1, 10])).toBe(0);
  expect(step([1, 20], [1, 10])).toBe(0);
  expect(step([1, 30], [1, 10])).toBe(1000);
  expect(step([1, 40], [1, 20])).toBe(1000);
  expect(step([1, 40], [1, 20])).toBe(2000);
  expect(step([1, 40], [1, 40])).toBe(0);
});

it('trusts a secondary on an older timeline while it keeps pace with the primary', () => {
  const step = meter();
  // Probed after the primary, it may be a little ahead.
  for (const offset of [10, 20, 30, 40]) expect(step([2, offset], [1, offset + 5])).toBe(0);
});

it('distrusts one that has been ahead of the primary, until it names the same timeline', () => {
  const step = meter();
  step([2, 10], [1, 90]);
  expect(step([2, 20], [1, 90])).toBe(1000);
  expect(step([2, 90], [1, 90])).toBe(2000);
  expect(step([2, 90], [2, 90])).toBe(0);
});
