// Sends the body of an answer: a small one in one write, and a large one in pieces, as the caller reads them.
import type { ServerResponse } from 'node:http';
import { ByteWriter } from '#engines/values/byte-writer.js';
import { noteBytesMoved } from '#memory/garbage.js';
import { pace } from '#memory/pace.js';
import { endAfterReads } from './outbox.js';

type Part = string | Buffer;

/** The pieces of a body, in order. Where they can be very many, they are made as they are needed. */
export type Parts = Part[] | Generator<Part, void>;

/** Undefined if the answer has been handed over, or else a promise that resolves once it has been sent or cut off. */
export type Sending = Promise<void> | undefined;

// Below this size, one string goes out with the headers in one write.
const SMALL_BYTES = 16 * 1024;
const PIECE_BYTES = 256 * 1024;
const PARTS_PER_STEP = 64;
// An answer of more parts is sent without its length, since finding that means holding them all.
const MAX_MEASURED_PARTS = 50_000;

export function sendParts(
  response: ServerResponse,
  parts: Parts,
  status = 200,
  type = 'application/json',
): Sending {
  const known = Array.isArray(parts) ? parts : [];
  let length = 0;
  for (const part of known) length += part.length;
  if (!Array.isArray(parts)) {
    for (let next; length < SMALL_BYTES && !(next = parts.next()).done; length += next.value.length)
      known.push(next.value);
  }
  if (length >= SMALL_BYTES)
    return sendLarge(response, known, Array.isArray(parts) ? undefined : parts, status, type);
  let text = '';
  for (const part of known) text += typeof part === 'string' ? part : part.toString();
  response.writeHead(status, ['content-type', type, 'content-length', String(Buffer.byteLength(text))]);
  endAfterReads(response, text);
  return undefined;
}

async function sendLarge(
  response: ServerResponse,
  parts: Part[],
  rest: Generator<Part, void> | undefined,
  status: number,
  type: string,
): Promise<void> {
  let bytes = parts.reduce((sum, part) => sum + Buffer.byteLength(part), 0);
  while (rest && parts.length < MAX_MEASURED_PARTS) {
    const { value: part } = rest.next();
    if (part === undefined) {
      rest = undefined;
      break;
    }
    bytes += Buffer.byteLength(part);
    if (parts.push(part) % PARTS_PER_STEP === 0 || (typeof part === 'string' && part.length > SMALL_BYTES))
      await pace();
  }
  if (response.destroyed) return;
  response.writeHead(status, ['content-type', type, ...(rest ? [] : ['content-length', String(bytes)])]);
  const piece = new ByteWriter();
  let wake: () => void;
  response.once('close', () => wake?.());
  const send = async (last: boolean, chunk = piece.take()): Promise<void> => {
    noteBytesMoved(chunk.length);
    await new Promise<void>((resolve) => {
      wake = resolve;
      if (last) response.end(chunk, resolve);
      else response.write(chunk, () => resolve());
    });
    if (!last) await pace();
  };
  for (const some of [parts, rest ?? []]) {
    for (const part of some) {
      if (needsNoCopy(part) && !response.destroyed) {
        response.write(piece.take());
        await send(false, part);
        continue;
      }
      const source = typeof part === 'string' && part.length > SMALL_BYTES ? Buffer.from(part) : part;
      for (let at = 0; at < source.length; at += PIECE_BYTES) {
        if (piece.length >= PIECE_BYTES) await send(false);
        if (response.destroyed) return;
        piece.reserve(Math.min(bytes, 2 * PIECE_BYTES) - piece.length);
        if (typeof source === 'string') piece.text(source);
        else piece.bytes(source, at, Math.min(source.length, at + PIECE_BYTES));
      }
    }
  }
  await send(true);
}

/** A socket gets no view of a spool, and nothing so long that a slow reader would seem to have stopped. */
function needsNoCopy(part: Part): part is Buffer {
  if (typeof part === 'string' || part.length < PIECE_BYTES) return false;
  return part.length <= 4 * PIECE_BYTES && !(part.buffer as ArrayBuffer).resizable;
}
