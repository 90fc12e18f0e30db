import { setFlagsFromString } from 'node:v8';

/**
 * V8 sizes its heap for the whole node, and a sidecar is paid for in every pod. These flags only move the
 * moments at which it collects garbage, so unlike a heap limit they cannot fail a large request.
 */
export async function loadWithSmallHeap<T>(load: () => Promise<T>): Promise<T> {
  // What loading allocates lives on, which V8 takes as a reason to grow its young generation.
  setFlagsFromString('--semi-space-growth-factor=1');
  try {
    return await load();
  } finally {
    setFlagsFromString('--semi-space-growth-factor=2');
    // Otherwise a burst that queues has V8 put later requests straight into the old generation.
    setFlagsFromString('--no-allocation-site-pretenuring');
    setFlagsFromString('--minor-gc-task-trigger=30');
    setFlagsFromString('--heap-growing-percent=30');
  }
}
