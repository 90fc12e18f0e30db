import { allocateLarge } from '#memory/garbage.js';

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
// Up to this length a loop beats the fixed cost of a native copy.
const SHORT_COPY = 48;
const EMPTY = Buffer.alloc(0);
/** By byte, up to the backslash: its form in a JSON string, if it needs an escape. */
const ESCAPES = Array.from({ length: BACKSLASH + 1 }, (_, code) => {
  const form = JSON.stringify(String.fromCharCode(code)).slice(1, -1);
  return form.length > 1 ? Buffer.from(form) : undefined;
});

// Large output is written in a buffer that is used again, and copied out at its final size. Doubling a new
// one each time would leave three times the garbage, which V8 is slow to collect.
const LARGE_BYTES = 4096;
const MAX_SPARE_BYTES = 4 * 2 ** 20;
const spares: Buffer[] = [];
let spareBytes = 0;

function allocate(bytes: number): Buffer {
  if (bytes <= LARGE_BYTES) return Buffer.allocUnsafe(bytes);
  if (bytes > MAX_SPARE_BYTES) return allocateLarge(bytes);
  const spare = spares.pop() ?? EMPTY;
  spareBytes -= spare.length;
  return spare.length >= bytes ? spare : Buffer.allocUnsafe(bytes);
}

function keepAsSpare(buffer: Buffer): boolean {
  if (buffer.length <= LARGE_BYTES || spareBytes + buffer.length > MAX_SPARE_BYTES) return false;
  spares.push(buffer);
  spareBytes += buffer.length;
  return true;
}

/** A growing buffer, with the few JSON forms that are worth writing without making a string first. */
export class ByteWriter {
  protected buffer: Buffer = EMPTY;
  length = 0;

  reserve(bytes: number): void {
    if (this.length + bytes <= this.buffer.length) return;
    // With room for what follows a large value, which would otherwise have it copied at once.
    const needed = this.length + bytes + (bytes > MAX_SPARE_BYTES ? LARGE_BYTES : 0);
    const grown = allocate(Math.max(256, needed, this.buffer.length * 2));
    if (this.length > 0) this.buffer.copy(grown, 0, 0, this.length);
    this.buffer = grown;
  }

  byte(value: number): void {
    this.reserve(1);
    this.buffer[this.length++] = value;
  }

  bytes(source: Buffer, start = 0, end = source.length): void {
    this.reserve(end - start);
    if (end - start > SHORT_COPY) {
      this.length += source.copy(this.buffer, this.length, start, end);
      return;
    }
    const { buffer } = this;
    let at = this.length;
    for (let index = start; index < end; index++) buffer[at++] = source[index]!;
    this.length = at;
  }

  /** Appends text as UTF-8, unchanged. */
  text(value: string): void {
    this.reserve(value.length > 1024 ? Buffer.byteLength(value) : value.length * 3);
    this.length += this.buffer.write(value, this.length);
  }

  jsonString(value: string): void {
    this.text(JSON.stringify(value));
  }

  /** Appends UTF-8 bytes as a JSON string. */
  jsonStringFrom(source: Buffer, start: number, end: number): void {
    this.reserve(end - start + 2);
    const { buffer } = this;
    let at = this.length;
    buffer[at++] = QUOTE;
    for (let index = start; index < end; index++) {
      const byte = source[index]!;
      if (byte < 0x20 || byte === QUOTE || byte === BACKSLASH) {
        this.jsonString(source.toString('utf8', start, end));
        return;
      }
      buffer[at++] = byte;
    }
    buffer[at++] = QUOTE;
    this.length = at;
  }

  /** Appends a part of a JSON string. It may begin or end inside a character. */
  escaped(source: Buffer, start: number, end: number): void {
    this.reserve(end - start);
    let { buffer, length: at } = this;
    for (let index = start; index < end; index++) {
      const byte = source[index]!;
      if (byte >= 0x20 && byte !== QUOTE && byte !== BACKSLASH) {
        buffer[at++] = byte;
        continue;
      }
      this.length = at;
      this.bytes(ESCAPES[byte]!);
      this.reserve(end - index);
      ({ buffer, length: at } = this);
    }
    this.length = at;
  }

  /** Embeds a JSON document. Line breaks in it can only be white space, and would split an NDJSON line. */
  jsonDocumentFrom(source: Buffer, start: number, end: number): void {
    this.reserve(end - start);
    const { buffer } = this;
    let at = this.length;
    for (let index = start; index < end; index++) {
      const byte = source[index]!;
      buffer[at++] = byte === 0x0a || byte === 0x0d ? 0x20 : byte;
    }
    this.length = at;
  }

  /** Gives away what has been written, and starts again. */
  take(): Buffer {
    const written = this.buffer.subarray(0, this.length);
    const kept = keepAsSpare(this.buffer);
    this.buffer = EMPTY;
    this.length = 0;
    return kept ? Buffer.from(written) : written;
  }
}
