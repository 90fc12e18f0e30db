import { stringifyJson, type JsonObject } from '../../values/json.js';
import type { Frame, Header, Request } from './protocol.js';

// The channel, the length of the header, and the length of the payload.
const PREFIX_BYTES = 12;
const MAX_HEADER_BYTES = 256 * 1024 * 1024;
const EMPTY = Buffer.alloc(0);

export function encodeFrame(channel: number, request: Request, payload: Buffer = EMPTY): Buffer {
  const fields = Object.entries(request).filter(([, value]) => value !== undefined);
  const header = stringifyJson(Object.fromEntries(fields) as JsonObject);
  const headerBytes = Buffer.byteLength(header);
  const frame = Buffer.allocUnsafe(PREFIX_BYTES + headerBytes + payload.length);
  frame.writeUInt32BE(channel, 0);
  frame.writeUInt32BE(headerBytes, 4);
  frame.writeUInt32BE(payload.length, 8);
  frame.write(header, PREFIX_BYTES);
  payload.copy(frame, PREFIX_BYTES + headerBytes);
  return frame;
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
