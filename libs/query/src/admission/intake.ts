// Takes in the body or message of a request under the memory budget, for every transport.
import { invalidRequest } from '#errors/errors.js';
import { SMALL_BYTES } from '#memory/budget.js';
import { noteBytesMoved } from '#memory/garbage.js';
import type { Spool } from '#memory/spool.js';
import type { Call } from './call.js';

// A request is held as bytes, as text, as values, and in the database's form, and some of these at once.
const COPIES = 4;
// The call, its plan and the transport's own objects.
const CALL_BYTES = 4096;
const SPOOL_BYTES = 256 * 1024;
// A sender must bring this much in each period, or lose the memory that is kept for it.
const PROGRESS = { bytes: 64 * 1024, ms: 30_000 };

/** Up to this size a request is small: it is read at once, and counted afterwards. */
export const SMALL_REQUEST_BYTES = (SMALL_BYTES / 2 - CALL_BYTES) / COPIES;

export function costOf(requestBytes: number): number {
  return CALL_BYTES + COPIES * requestBytes;
}

export function cutOff(): Error {
  return invalidRequest('The request was cut off.');
}

/** The bytes of one request that is not small, or whose size is not known. */
export class Intake {
  length = 0;
  /** The size for which memory is reserved. */
  expected = 0;
  private reserved = 0;
  private chunks: Buffer[] = [];
  private spool: Spool | undefined;

  /** With `timed`, the call has no clock of its own yet. */
  constructor(
    private readonly call: Call,
    private readonly timed = true,
  ) {}

  /** Reserves for a request of this size. A promise means "read nothing until it resolves". */
  expect(bytes: number): Promise<void> | undefined {
    const more = costOf(bytes) - this.reserved;
    const begin = (): void => {
      this.expected = bytes;
      this.reserved += more;
      if (this.timed) this.call.setTimeout(PROGRESS.ms, 'the speed at which the request is sent');
    };
    if (this.timed) this.call.stopClock();
    return this.call.memory.reserve(more)?.then(begin) ?? void begin();
  }

  append(chunk: Buffer): void {
    const before = this.length;
    this.length += chunk.length;
    if (this.timed && Math.floor(before / PROGRESS.bytes) < Math.floor(this.length / PROGRESS.bytes))
      this.call.renew();
    this.chunks.push(chunk);
    if (this.length <= SPOOL_BYTES) return;
    this.spool ??= this.call.memory.spool();
    for (const each of this.chunks.splice(0)) this.spool.append(each);
    noteBytesMoved(chunk.length);
  }

  /** All that has come, valid until `freeBytes`. What was reserved beyond it goes back. */
  finish(): Buffer {
    if (this.timed) this.call.stopClock();
    const spare = Math.max(0, this.reserved - costOf(this.length));
    this.call.memory.release(spare);
    this.reserved -= spare;
    return this.spool?.view() ?? (this.chunks.length === 1 ? this.chunks[0]! : Buffer.concat(this.chunks));
  }

  /** For when the bytes have been turned into something else. */
  freeBytes(): void {
    this.spool?.free();
    this.chunks = [];
  }

  /** For a message of a stream that has been dealt with. */
  release(): void {
    this.freeBytes();
    this.call.memory.release(this.reserved);
    this.reserved = 0;
  }
}
