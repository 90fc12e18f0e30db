import { constants, type OutgoingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import { noteBytesMoved } from '#memory/garbage.js';
import { pace } from '#memory/pace.js';
import type { Delivery } from '#query/admission/reader-watch.js';
import { OK } from './status.js';

const HEADERS = {
  ':status': 200,
  'content-type': 'application/grpc+proto',
  'grpc-accept-encoding': 'identity,deflate,gzip',
};
const BEFORE_MESSAGES = { ...HEADERS, 'grpc-encoding': 'identity' };
// Node would add `endStream` to its copy of these, which is slow.
const TRAILERS_FOLLOW = { endStream: false, waitForTrailers: true, sendDate: false };

/** The answering side of one RPC. It ends once; whatever comes later is dropped. */
export class Exchange implements Delivery {
  ended = false;
  /** False until the request has been read, and where the server will run it read-only. */
  mayWrite = false;
  /** The work is done, and only its answer is left to send. */
  answering = false;
  private sentBytes = 0;
  private drained: Promise<void> | undefined;
  private onDrained: (() => void) | undefined;

  constructor(readonly stream: ServerHttp2Stream) {}

  /** Sends one message. A promise means "wait"; it never rejects. */
  write(message: Buffer): Promise<void> | undefined {
    const framed = Buffer.allocUnsafe(5 + message.length);
    framed[0] = 0;
    framed.writeUInt32BE(message.length, 1);
    message.copy(framed, 5);
    return this.writeBytes(framed);
  }

  /** Sends one message as it is encoded and read. Nothing else may be written meanwhile. */
  async writePieces(pieces: Iterable<Buffer | undefined>): Promise<void> {
    for (const piece of pieces) {
      if (piece) noteBytesMoved(piece.length);
      // Encoding counts as progress too.
      this.sentBytes++;
      await (piece && this.writeBytes(piece));
      await pace();
      if (this.isOver) return;
    }
  }

  /** Sends the status, which is one of those in status.ts. */
  end(trailers: OutgoingHttpHeaders = OK): void {
    const { stream, isOver } = this;
    this.ended = true;
    if (isOver) return;
    if (stream.headersSent) endWith(stream, trailers);
    else stream.respond({ ...HEADERS, ...trailers }, { endStream: true });
  }

  progress(): number {
    return this.sentBytes;
  }

  cut(): void {
    this.ended = true;
    this.stream.close(constants.NGHTTP2_CANCEL);
    this.onDrained?.();
  }

  private get isOver(): boolean {
    const { stream } = this;
    return this.ended || stream.destroyed || stream.closed || stream.writableEnded;
  }

  private writeBytes(bytes: Buffer): Promise<void> | undefined {
    if (this.isOver) return undefined;
    const { stream } = this;
    if (!stream.headersSent) stream.respond(BEFORE_MESSAGES, TRAILERS_FOLLOW);
    this.sentBytes += bytes.length;
    if (stream.write(bytes)) return undefined;
    return (this.drained ??= new Promise((resolve) => {
      const done = (this.onDrained = (): void => {
        stream.off('drain', done).off('close', done);
        this.drained = this.onDrained = undefined;
        resolve();
      });
      stream.on('drain', done).on('close', done);
    }));
  }
}

/** Not a method: an HTTP/2 stream outlives minor collections, and so would all that its listener can reach. */
function endWith(stream: ServerHttp2Stream, trailers: OutgoingHttpHeaders): void {
  stream.on('wantTrailers', () => stream.sendTrailers(trailers)).end();
}
