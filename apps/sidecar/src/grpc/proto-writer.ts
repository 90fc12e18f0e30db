import { ByteWriter } from '#engines/values/byte-writer.js';

export const VARINT = 0;
export const FIXED_64 = 1;
export const DELIMITED = 2;

export function tagOf(field: number, wireType: number): number {
  return (field << 3) | wireType;
}

/** The pieces of the protobuf wire format, written in one pass. */
export class ProtoWriter extends ByteWriter {
  /** `value` is a whole number from 0 to 2^53. */
  varint(value: number): void {
    this.reserve(8);
    this.length = this.varintAt(this.length, value);
  }

  /** As 64 bits of two's complement. */
  bigVarint(value: bigint): void {
    let rest = BigInt.asUintN(64, value);
    for (; rest > 0x7fn; rest >>= 7n) this.byte(Number(rest & 0x7fn) | 0x80);
    this.byte(Number(rest));
  }

  double(value: number): void {
    this.reserve(8);
    this.length = this.buffer.writeDoubleLE(value, this.length);
  }

  string(value: string): void {
    this.varint(Buffer.byteLength(value));
    this.text(value);
  }

  delimited(source: Buffer, start = 0, end = source.length): void {
    this.varint(end - start);
    this.bytes(source, start, end);
  }

  /** Begins a field whose length is not known yet. Returns what `close` needs. */
  open(tag: number): number {
    this.reserve(8);
    return (this.length = this.varintAt(this.length, tag) + 1);
  }

  /** One byte was kept for the length, which is enough for most cells and rows. Longer content moves up. */
  close(start: number): void {
    const size = this.length - start;
    if (size > 0x7f) {
      const extra = Math.floor((31 - Math.clz32(size)) / 7);
      this.reserve(extra);
      this.buffer.copyWithin(start + extra, start, this.length);
      this.length += extra;
    }
    this.varintAt(start - 1, size);
  }

  protected varintAt(position: number, value: number): number {
    const { buffer } = this;
    let at = position;
    let rest = value;
    for (; rest > 0x7fffffff; rest = Math.floor(rest / 0x80)) buffer[at++] = (rest % 0x80) | 0x80;
    for (; rest > 0x7f; rest >>>= 7) buffer[at++] = rest | 0x80;
    buffer[at++] = rest;
    return at;
  }
}
