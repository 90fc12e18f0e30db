// V8 sizes its heap for the whole node, and a sidecar is paid for in every pod. These flags only move the
// moments at which it collects garbage, so unlike a heap limit they cannot fail a large request.
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from 'node:v8';
import { collectNow } from '#memory/garbage.js';

/** The young generation's size, and at what percent of their room it and the old one are collected. 0 leaves it to V8. */
const USUAL = { youngBytes: 16 * 2 ** 20, youngPercent: 50, oldPercent: 0 };
/** Queued requests would outlive two minor collections. The old generation gives up some of the room that this takes. */
const CROWDED = { youngBytes: 32 * 2 ** 20, youngPercent: 100, oldPercent: 50 };
const CROWD = { requests: 256, lingerMs: 5000, maxBufferBytes: 24 * 2 ** 20 };

const flags = new Map<string, number | boolean>();

/** What loading allocates lives on, which V8 takes as a reason to grow its young generation. */
export function holdYoungGeneration(): void {
  setFlag('semi-space-growth-factor', 1);
}

/** `inFlight` counts the requests that have no answer yet. */
export function keepHeapSmall(inFlight: () => number): void {
  // Node 24 would finish a full collection in one pause as soon as a minor one is due, and not in steps.
  if (process.versions.node.startsWith('24.')) setFlag('separate-gc-phases', false);
  // Otherwise a burst that queues has V8 put later requests straight into the old generation.
  setFlag('allocation-site-pretenuring', false);
  setFlag('heap-growing-percent', 30);
  // Until a first full collection, the old generation may grow by far more than that.
  collectNow();
  let crowdedUntil = 0;
  // A limit on the young generation can be given only on Node's command line.
  const steer = (): void => {
    const now = performance.now();
    if (inFlight() >= CROWD.requests) crowdedUntil = now + CROWD.lingerMs;
    // Large bodies and results need the memory more, and their dead buffers the frequent collections.
    if (now < crowdedUntil && getHeapStatistics().external_memory > CROWD.maxBufferBytes) crowdedUntil = 0;
    const wanted = now < crowdedUntil ? CROWDED : USUAL;
    // It only ever doubles, and is reported a little off its size.
    const share = youngBytes() / wanted.youngBytes;
    setFlag('semi-space-growth-factor', share < 0.75 ? 2 : 1);
    setFlag('minor-gc-task-trigger', wanted.youngPercent);
    setFlag('incremental-marking-hard-trigger', wanted.oldPercent);
    // This has the next full collection shrink it.
    setFlag('optimize-for-size', share > 1.5);
  };
  steer();
  new PerformanceObserver(steer).observe({ type: 'gc' });
}

function youngBytes(): number {
  return getHeapSpaceStatistics().find((space) => space.space_name === 'new_space')?.space_size ?? 0;
}

function setFlag(name: string, value: number | boolean): void {
  if (flags.get(name) === value) return;
  flags.set(name, value);
  setFlagsFromString(typeof value === 'number' ? `--${name}=${value}` : `--${value ? '' : 'no-'}${name}`);
}
