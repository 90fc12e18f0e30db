// Tells V8 when to collect. The bytes of a buffer lie outside its heap, so it would let tens of megabytes of dead
// ones pile up; and a process that has gone quiet gives it no reason to collect at all.
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const BYTES_BETWEEN_COLLECTIONS = 4 * 2 ** 20;
const QUIET_MS = 5000;
const SWEEP_MS = 1000;
const SPARSE_BYTES = 12 * 2 ** 20;
const HARMLESS_BYTES = 4 * 2 ** 20;
const MAPPED_BYTES = 32 * 2 ** 20;

let gc: ((options?: { type: 'minor' }) => void) | undefined;
let moved = 0;
let quiet: NodeJS.Timeout | undefined;

function collector(): NonNullable<typeof gc> {
  if (!gc) setFlagsFromString('--expose-gc');
  return (gc ??= runInNewContext('globalThis.gc ?? (() => {})') as NonNullable<typeof gc>);
}

/** Forces a minor collection after every few megabytes of results or transfers. */
export function noteBytesMoved(bytes: number): void {
  if ((moved += bytes) < BYTES_BETWEEN_COLLECTIONS) return;
  moved = 0;
  collector()({ type: 'minor' });
}

export function collectNow(): void {
  collector()();
}

/** Collects the whole heap, once no large request has ended for a while. Beside a running one that would be slow. */
export function collectWhenQuiet(isBusy: () => boolean): void {
  if (quiet) return void quiet.refresh();
  quiet = setTimeout(() => {
    if (isBusy()) return void quiet!.refresh();
    collectNow();
    setTimeout(() => isBusy() || compactIfSparse(), SWEEP_MS).unref();
  }, QUIET_MS).unref();
}

/** After very many small objects, a few survivors keep each of their pages. */
function compactIfSparse(): void {
  const old = getHeapSpaceStatistics().find((space) => space.space_name === 'old_space')!;
  if (old.space_size - old.space_used_size < SPARSE_BYTES) return;
  setFlagsFromString('--compact-on-every-full-gc');
  collectNow();
  setFlagsFromString('--no-compact-on-every-full-gc');
}

/**
 * A buffer of at least `bytes`, not zeroed. Once glibc has freed a block of up to 32 MiB, it serves all of that size
 * from a heap that it hardly ever shrinks. A larger one is always mapped alone, and its unused pages cost nothing.
 */
export function allocateLarge(bytes: number): Buffer {
  return Buffer.allocUnsafe(bytes > HARMLESS_BYTES ? Math.max(bytes, MAPPED_BYTES) : bytes);
}
