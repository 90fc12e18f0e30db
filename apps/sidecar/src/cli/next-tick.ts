import { executionAsyncResource } from 'node:async_hooks';

const kept: object[] = [];

/**
 * Keeps one of the records that `process.nextTick` makes. A full collection that finds none drops their hidden
 * class, and from then on V8 builds each one the slow way. A request takes about seven.
 */
export function keepNextTickFast(): void {
  process.nextTick(() => kept.push(executionAsyncResource()));
}
