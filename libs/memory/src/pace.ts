// Shares the event loop. All large work together gets a few milliseconds of each turn, and then waits for the next.
import type { Account } from './budget.js';

const SLICE_MS = 4;
// Work that is woken does a piece before it asks again, and a socket reads one, however much of the slice is left.
const WOKEN_PER_TURN = 2;
// After a turn that took longer, large work rests, so that the requests which it has held can end before the next.
const LONG_TURN_MS = 12;
const REST = { share: 1 / 4, maxMs: 10 };
const DRAINED_BYTES_PER_TURN = 2 * 2 ** 20;

/**
 * Work that stops with `yield` wherever it can be interrupted, after a millisecond or so each time. A number that
 * it yields is memory that it needs before it goes on.
 */
export type Steps<T = void> = Generator<number | void, T, void>;

/** The request that steps belong to. */
export interface Owner {
  readonly memory: Account;
  throwIfAborted(): void;
}

const waiters: (() => void)[] = [];
/** Undefined while there is no large work. */
let sliceStart: number | undefined;
let drainedBytes = 0;
let nextDrain: Promise<void> | undefined;

/** Called between the pieces of large work. A promise means "wait"; it never rejects. */
export function pace(): Promise<void> | undefined {
  const now = performance.now();
  if (sliceStart === undefined) startSlice(now);
  return now < sliceStart! + SLICE_MS ? undefined : new Promise((resolve) => waiters.push(resolve));
}

function startSlice(now: number): void {
  sliceStart = now;
  setImmediate(endTurn);
}

function endTurn(): void {
  const tookMs = performance.now() - sliceStart!;
  if (waiters.length === 0) sliceStart = undefined;
  else if (tookMs < LONG_TURN_MS) wake();
  else setTimeout(wake, Math.min(tookMs * REST.share, REST.maxMs));
}

function wake(): void {
  startSlice(performance.now());
  for (const waiter of waiters.splice(0, WOKEN_PER_TURN)) waiter();
}

/**
 * As `pace`, for a socket that is read to its end though nobody wants the bytes. It never queues behind other work,
 * since a cancel waits for it: each socket gets at least one read in every turn.
 */
export function paceDraining(bytes: number): Promise<void> | undefined {
  nextDrain ??= new Promise((resolve) =>
    setImmediate(() => {
      [drainedBytes, nextDrain] = [0, undefined];
      resolve();
    }),
  );
  return (drainedBytes += bytes) < DRAINED_BYTES_PER_TURN ? undefined : nextDrain;
}

/** Runs steps beside other requests. Without an `owner` they cannot be aborted, and reserve nothing. */
export async function paced<T>(steps: Steps<T>, owner?: Owner): Promise<T> {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
    const wait = (step.value ? owner?.memory.reserve(step.value) : undefined) ?? pace();
    if (!wait) continue;
    await wait;
    owner?.throwIfAborted();
  }
}

/** Runs steps in one go, for a caller that cannot wait. */
export function atOnce<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
