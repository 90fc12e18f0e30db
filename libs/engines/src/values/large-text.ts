// Cuts long text into pieces that can each be decoded alone.
import { isUtf8 } from 'node:buffer';
import type { Steps } from '#memory/pace.js';
import { quickCopy } from '#memory/spool.js';

export const PIECE_BYTES = 64 * 1024;

// A string that ends within this is not worth a copy.
const SHORT_BYTES = 256;
const NOT_COPIED: Buffer = Buffer.alloc(0);
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const LOW_SURROGATE = /^\\ud[c-f]/i;
// A character has at most this many bytes after its first.
const MAX_CONTINUATIONS = 3;

export function isContinuation(byte: number | undefined): boolean {
  return (byte! & 0xc0) === 0x80;
}

/** Undefined if the bytes are not UTF-8. Decoded whole, the text would lie with malloc, which keeps the pages. */
export function* utf8InSteps(bytes: Buffer): Steps<string | undefined> {
  let text = '';
  for (let at = 0; at < bytes.length; yield) {
    let end = at + 4 * PIECE_BYTES;
    for (let left = MAX_CONTINUATIONS; left > 0 && isContinuation(bytes[end]); left--) end++;
    const piece = bytes.subarray(at, (at = end));
    if (!isUtf8(piece)) return undefined;
    text += piece.toString();
  }
  return text;
}

/** Where a JSON string ends, or can be cut: in no escape, character, surrogate pair or group of base64. */
export function endOfPiece(source: Buffer, start: number): number {
  let piece = NOT_COPIED;
  for (let at = start; at < source.length;) {
    if (piece === NOT_COPIED && at - start >= SHORT_BYTES) {
      piece = quickCopy(source, start, start + PIECE_BYTES);
      if (!piece.includes(QUOTE) && !piece.includes(BACKSLASH)) at = start + piece.length;
      continue;
    }
    const byte = at - start < piece.length ? piece[at - start] : source[at];
    if (byte === QUOTE) return at;
    if (
      at - start >= PIECE_BYTES &&
      !isContinuation(byte) &&
      !LOW_SURROGATE.test(source.toString('latin1', at, at + 4))
    )
      return at;
    at += byte !== BACKSLASH ? 1 : source[at + 1] === 0x75 ? 6 : 2;
  }
  throw new RangeError('A JSON string has no end');
}
