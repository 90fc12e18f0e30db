import type { Steps } from '#memory/pace.js';
import { LargeJson, stringifyJson, type Json } from '../../values/json.js';
import { PIECE_BYTES } from '../../values/large-text.js';
import type { Frame, Header, Request } from './protocol.js';

// The channel, the length of the header, and the length of the payload.
const PREFIX_BYTES = 12;
const MAX_HEADER_BYTES = 256 * 1024 * 1024;
const LONG_LENGTH = 1024 * 1024;
const EMPTY = Buffer.alloc(0);

export function encodeFrame(channel: number, request: Request, payload: Buffer = EMPTY): Buffer {
  const header = stringifyJson(Object.fromEntries(fieldsOf(request)));
  const headerBytes = Buffer.byteLength(header);
  const frame = Buffer.allocUnsafe(PREFIX_BYTES + headerBytes + payload.length);
  writePrefix(frame, channel, headerBytes, payload);
  frame.write(header, PREFIX_BYTES);
  payload.copy(frame, PREFIX_BYTES + headerBytes);
  return frame;
}

/** Whether `encodeFrame` would hold the event loop. */
export function isLong(request: Request): boolean {
  return lengthOf(Object.values(request)) > LONG_LENGTH;
}

/** The bytes of `encodeFrame`, in pieces. */
export function* encodeFrameInSteps(
  channel: number,
  request: Request,
  payload: Buffer = EMPTY,
): Steps<Buffer[]> {
  const pieces: Buffer[] = [];
  let text = '{';
  for (const [index, [name, value]] of fieldsOf(request).entries()) {
    text += `${index > 0 ? ',' : ''}${JSON.stringify(name)}:`;
    for (const part of jsonPartsOf(value)) {
      if ((text += part).length < PIECE_BYTES) continue;
      pieces.push(Buffer.from(text));
      text = '';
      yield;
    }
  }
  pieces.push(Buffer.from(`${text}}`));
  const headerBytes = pieces.reduce((sum, { length }) => sum + length, 0);
  return [writePrefix(Buffer.alloc(PREFIX_BYTES), channel, headerBytes, payload), ...pieces, payload];
}

function fieldsOf(request: Request): [string, Json][] {
  return Object.entries(request).filter(([, value]) => value !== undefined) as [string, Json][];
}

function writePrefix(frame: Buffer, channel: number, headerBytes: number, payload: Buffer): Buffer {
  frame.writeUInt32BE(channel, 0);
  frame.writeUInt32BE(headerBytes, 4);
  frame.writeUInt32BE(payload.length, 8);
  return frame;
}

/** Roughly that of its JSON. Only strings, arrays and LargeJson can be long. */
function lengthOf(value: unknown): number {
  if (typeof value === 'string') return value.length;
  if (value instanceof LargeJson) return value.size;
  return Array.isArray(value) ? value.reduce((sum: number, item) => sum + lengthOf(item), 0) : 1;
}

function* jsonPartsOf(value: Json): Generator<string> {
  if (typeof value === 'string') {
    yield '"';
    for (const slice of slicesOf(value)) yield JSON.stringify(slice).slice(1, -1);
    yield '"';
  } else if (Array.isArray(value) && lengthOf(value) > PIECE_BYTES) {
    for (const [index, item] of value.entries()) {
      yield index > 0 ? ',' : '[';
      yield* jsonPartsOf(item);
    }
    yield ']';
  } else yield* slicesOf(stringifyJson(value));
}

/** None ends inside a surrogate pair. */
function* slicesOf(text: string): Generator<string> {
  for (let at = 0; at < text.length;) {
    const end = at + PIECE_BYTES + ((text.codePointAt(at + PIECE_BYTES - 1) ?? 0) > 0xffff ? 1 : 0);
    yield text.slice(at, (at = end));
  }
}

/** Finds the frames in a stream of chunks. Throws on bytes that are not frames. */
export class FrameReader {
  private chunks: Buffer[] = [];
  private buffered = 0;
  private needed = PREFIX_BYTES;

  constructor(private readonly onFrame: (channel: number, frame: Frame) => void) {}

  push(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.buffered += chunk.length;
    if (this.buffered < this.needed) return;
    const bytes = this.chunks.length === 1 ? chunk : Buffer.concat(this.chunks);
    let at = 0;
    for (this.needed = PREFIX_BYTES; bytes.length - at >= PREFIX_BYTES; this.needed = PREFIX_BYTES) {
      const headerBytes = bytes.readUInt32BE(at + 4);
      // Any four characters of text make a larger number than this.
      if (headerBytes > MAX_HEADER_BYTES) throw new Error('Not a frame');
      this.needed = PREFIX_BYTES + headerBytes + bytes.readUInt32BE(at + 8);
      if (bytes.length - at < this.needed) break;
      const payloadAt = at + PREFIX_BYTES + headerBytes;
      const header = JSON.parse(bytes.toString('utf8', at + PREFIX_BYTES, payloadAt)) as Header;
      const payload = bytes.subarray(payloadAt, at + this.needed);
      this.onFrame(bytes.readUInt32BE(at), Object.assign(header, { payload }));
      at += this.needed;
    }
    this.chunks = at < bytes.length ? [bytes.subarray(at)] : [];
    this.buffered = bytes.length - at;
  }
}
