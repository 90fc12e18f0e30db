import type { Sidecar, startSidecar } from '../sidecar.js';
import { holdYoungGeneration, keepHeapSmall } from './heap.js';
import { keepNextTickFast } from './next-tick.js';

/** Loads and starts a sidecar that has the process to itself. */
export async function launch(...args: Parameters<typeof startSidecar>): Promise<Sidecar> {
  holdYoungGeneration();
  keepNextTickFast();
  const sidecar = await (await import('../sidecar.js')).startSidecar(...args);
  keepHeapSmall(sidecar.inFlight);
  return sidecar;
}
