// Tells V8 when to collect. The bytes of a buffer lie outside its heap, so it would let tens of megabytes of dead
// ones pile up; and a process that has gone quiet gives it no reason to collect at all.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const BYTES_BETWEEN_COLLECTIONS = 4 * 2 ** 20;
const QUIET_MS = 5000;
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

/** Forces one full collection, once no large request has ended for a while. Beside a running one it would be slow. */
export function collectWhenQuiet(isBusy: () => boolean): void {
  if (quiet) quiet.refresh();
  else quiet = setTimeout(() => (isBusy() ? quiet!.refresh() : collectNow()), QUIET_MS).unref();
}

/**
 * A buffer of at least `bytes`, not zeroed. Once glibc has freed a block of up to 32 MiB, it serves all of that size
 * from a heap that it hardly ever shrinks. A larger one is always mapped alone, and its unused pages cost nothing.
 */
export function allocateLarge(bytes: number): Buffer {
  return Buffer.allocUnsafe(bytes > HARMLESS_BYTES ? Math.max(bytes, MAPPED_BYTES) : bytes);
}
