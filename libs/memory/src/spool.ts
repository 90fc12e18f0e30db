// Pages are mapped in steps of this size.
const STEP_BYTES = 256 * 1024;
// V8 zeroes pages before it unmaps them, which takes about a millisecond for this many.
const FREED_PER_TURN = 8 * 2 ** 20;
const MAX_BYTES = 2 ** 32 - STEP_BYTES;

const scratch = Buffer.allocUnsafeSlow(64 * 1024);

/** Up to 64 KiB for a loop to read, valid until the next call. V8 reads a spool's bytes several times slower. */
export function quickCopy(source: Buffer, start: number, end: number): Buffer {
  return scratch.subarray(0, source.copy(scratch, 0, start, Math.min(end, source.length)));
}

/**
 * Large bytes in one piece, which grow without being copied and go back to the system as soon as they are
 * freed. A Buffer would wait for the garbage collector, and malloc would then keep its pages.
 *
 * `free` unmaps the memory under every view of it. So a view is never given to a socket: copy the bytes out.
 */
export class Spool {
  length = 0;
  private readonly pages: ArrayBuffer;

  constructor(
    maxBytes: number,
    private readonly onFree?: () => void,
  ) {
    this.pages = new ArrayBuffer(0, { maxByteLength: Math.min(maxBytes + STEP_BYTES, MAX_BYTES) });
  }

  append(source: Uint8Array, start = 0, end = source.length): void {
    const { pages } = this;
    const length = this.length + end - start;
    if (length > pages.byteLength) pages.resize(Math.ceil(length / STEP_BYTES) * STEP_BYTES);
    new Uint8Array(pages, this.length, end - start).set(source.subarray(start, end));
    this.length = length;
  }

  view(): Buffer {
    return Buffer.from(this.pages, 0, this.length);
  }

  holds(view: Buffer): boolean {
    return view.buffer === this.pages;
  }

  free(): void {
    this.length = 0;
    this.shrink();
    this.onFree?.();
  }

  private shrink(): void {
    const { pages, length } = this;
    pages.resize(Math.max(length, pages.byteLength - FREED_PER_TURN));
    if (pages.byteLength > length) setImmediate(() => this.shrink());
  }
}
