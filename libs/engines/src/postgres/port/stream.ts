const HEADER = 5;
const EMPTY = Buffer.alloc(0);

/** Sees the part of a passed message that lay beyond its head, piece by piece. */
export type Tap = (piece: Buffer, last: boolean) => void;

/** Where a whole message lies, with its header. It costs less to make than a Buffer. */
export interface Span {
  readonly buffer: Buffer;
  readonly from: number;
  readonly to: number;
}

/**
 * Walks the messages that flow one way, and collects the bytes to send on. Neighbours that pass stay one slice
 * of the chunk that they came in, and of a large message only the head is ever gathered.
 */
export class MessageStream {
  /** The current message, set by `next`: its type, and the length of its body, which may be negative. */
  type = 0;
  size = 0;
  /** Set by `head`: where the body starts in `buffer`, and where the part of it that has arrived ends. */
  buffer: Buffer = EMPTY;
  start = 0;
  end = 0;
  /** Changes whenever the current message, or how much of it is in hand, may have. */
  version = 0;
  /** `buffer` from `from` to `at` is to be sent on; from `at` it is unread, and `later` follows it. */
  private from = 0;
  private at = 0;
  private later: Buffer[] = [];
  private laterBytes = 0;
  private output: Buffer[] = [];
  /** What has yet to arrive of a message that has been passed or dropped. */
  private rest = 0;
  private passing = false;
  private tap: Tap | undefined;
  private trailer: Buffer | undefined;

  get unreadBytes(): number {
    return this.buffer.length - this.at + this.laterBytes;
  }

  /** Whether only a part of a message has been sent on, so that nothing else may be. */
  get midMessage(): boolean {
    return this.rest > 0 && this.passing;
  }

  /** Whether the next chunk starts with a message. */
  get isDrained(): boolean {
    return this.rest === 0 && this.unreadBytes === 0;
  }

  /** The stream keeps `chunk`, which must not change. */
  push(chunk: Buffer): void {
    if (this.unreadBytes === 0) return this.replace(chunk);
    this.later.push(chunk);
    this.laterBytes += chunk.length;
  }

  /** Whether the header of a message has arrived. It stays the current one until `pass` or `drop`. */
  next(): boolean {
    while (this.rest > 0) {
      if (!this.has(1)) return false;
      const bytes = Math.min(this.rest, this.buffer.length - this.at);
      this.rest -= bytes;
      this.tap?.(this.buffer.subarray(this.at, this.at + bytes), this.rest === 0);
      this.advance(this.at + bytes);
    }
    if (!this.has(HEADER)) return false;
    this.type = this.buffer[this.at]!;
    this.size = this.buffer.readInt32BE(this.at + 1) - 4;
    return true;
  }

  /** Whether the body has arrived, or at least `bytes` of it. */
  head(bytes: number): boolean {
    if (!this.has(HEADER + Math.min(bytes, this.size))) return false;
    this.start = this.at + HEADER;
    this.end = Math.min(this.start + this.size, this.buffer.length);
    return true;
  }

  get whole(): boolean {
    return this.end - this.start === this.size;
  }

  /** What has arrived of the body. */
  body(): string {
    return this.buffer.toString('latin1', this.start, this.end);
  }

  /** Sends the message on, and `trailer` behind it. */
  pass(trailer?: Buffer, tap?: Tap): void {
    this.consume(true, trailer, tap);
  }

  drop(): void {
    this.consume(false, undefined, undefined);
  }

  /** Sends `bytes` before the current message. */
  inject(bytes: Buffer): void {
    this.cut();
    this.output.push(bytes);
  }

  /** Gives away what is to be sent on. */
  take(): Buffer | undefined {
    this.cut();
    if (this.at === this.buffer.length) this.replace(EMPTY);
    if (this.output.length <= 1) return this.output.pop();
    return Buffer.concat(this.output.splice(0));
  }

  /** The current message with its header, if all of it has arrived. */
  bytes(): Buffer | undefined {
    return this.whole ? this.buffer.subarray(this.start - HEADER, this.end) : undefined;
  }

  span(): Span | undefined {
    return this.whole ? { buffer: this.buffer, from: this.start - HEADER, to: this.end } : undefined;
  }

  /** Its receiver is gone: drops what was to be sent on, and the rest of a message that has been passed. */
  discard(): void {
    this.take();
    this.passing = false;
    this.tap = this.trailer = undefined;
  }

  /** Puts whole messages back, in front of the unread ones. */
  unshift(messages: Buffer[]): void {
    this.replace(Buffer.concat([...messages, this.buffer.subarray(this.at)]));
  }

  unreadEndsWith(bytes: Buffer): boolean {
    return (
      this.has(Math.max(bytes.length, this.unreadBytes)) && this.buffer.subarray(-bytes.length).equals(bytes)
    );
  }

  private consume(passing: boolean, trailer: Buffer | undefined, tap: Tap | undefined): void {
    this.passing = passing;
    this.trailer = trailer;
    this.tap = tap;
    this.rest = this.start + this.size - this.end;
    this.advance(this.end);
  }

  private advance(to: number): void {
    if (!this.passing) {
      this.cut();
      this.from = to;
    }
    this.at = to;
    this.version++;
    if (this.rest === 0 && this.trailer) this.inject(this.trailer);
  }

  /** Whether so many bytes are unread. If so, they are then all in `buffer`. */
  private has(bytes: number): boolean {
    if (this.buffer.length - this.at >= bytes) return true;
    if (this.unreadBytes < bytes) return false;
    this.replace(Buffer.concat([this.buffer.subarray(this.at), ...this.later]));
    this.later = [];
    this.laterBytes = 0;
    return true;
  }

  private replace(buffer: Buffer): void {
    this.cut();
    this.buffer = buffer;
    this.from = this.at = 0;
    this.version++;
  }

  private cut(): void {
    const { buffer, from, at } = this;
    if (from < at) this.output.push(at - from === buffer.length ? buffer : buffer.subarray(from, at));
    this.from = at;
  }
}
