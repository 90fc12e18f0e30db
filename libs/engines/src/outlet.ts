import type { Socket } from 'node:net';
import { noteBytesMoved } from '#memory/garbage.js';
import { pace } from '#memory/pace.js';

/** Bytes of this size or more are not copied into a message: they go to an Outlet as a part of their own. */
export const LARGE_PART_BYTES = 256 * 1024;

/** The writing side of a socket to a database. Whatever is written behind a large write waits for it. */
export class Outlet {
  private queue: Buffer[] | undefined;

  constructor(private readonly socket: Socket) {}

  /** A list of parts is copied a piece at a time. They must stay valid until they are answered, or the socket ends. */
  write(bytes: Buffer | readonly Buffer[]): void {
    if (this.queue) this.queue = this.queue.concat(bytes);
    else if (bytes instanceof Uint8Array) this.socket.write(bytes);
    else void this.writeInPieces(bytes);
  }

  private async writeInPieces(parts: readonly Buffer[]): Promise<void> {
    const { socket } = this;
    this.queue = [...parts];
    for (let part; (part = this.queue.shift());) {
      for (let at = 0; at < part.length && socket.writable; at += LARGE_PART_BYTES) {
        const piece = Buffer.allocUnsafe(Math.min(LARGE_PART_BYTES, part.length - at));
        noteBytesMoved(part.copy(piece, 0, at));
        await new Promise((resolve) => socket.write(piece, resolve));
        // Not after a short one: it is the end, or a later request, and neither is to wait for other large work.
        if (piece.length === LARGE_PART_BYTES) await pace();
      }
    }
    this.queue = undefined;
  }
}
