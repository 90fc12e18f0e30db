// Reads the messages of one RPC from its HTTP/2 stream. grpc-js would gather each whole before anyone could count it.
import type { ServerHttp2Stream } from 'node:http2';
import { promisify } from 'node:util';
import { gunzip, gunzipSync, inflate, inflateSync } from 'node:zlib';
import { status } from '@grpc/grpc-js';
import type { Admission } from '#query/admission/admission.js';
import type { Call } from '#query/admission/call.js';
import { costOf, cutOff, Intake, SMALL_REQUEST_BYTES } from '#query/admission/intake.js';
import { FramingError } from './status.js';

const PREFIX_BYTES = 5;
const EMPTY: Buffer = Buffer.alloc(0);
const INFLATERS = new Map([
  ['gzip', { now: gunzipSync, later: promisify(gunzip) }],
  ['deflate', { now: inflateSync, later: promisify(inflate) }],
]);

export class MessageReader {
  private buffered = EMPTY;
  private ended = false;
  private closed = false;
  private wake: (() => void) | undefined;
  private intake: Intake | undefined;

  constructor(
    private readonly stream: ServerHttp2Stream,
    private readonly encoding: string,
    private readonly admission: Admission,
    private readonly call: Call,
  ) {
    stream.on('data', this.onData).on('end', this.onEnd);
  }

  /** The one message of an RPC that takes no stream. */
  async only(): Promise<Buffer> {
    const { call } = this;
    while (!this.ended && this.buffered.length <= PREFIX_BYTES + SMALL_REQUEST_BYTES) await this.more(true);
    const { buffered } = this;
    const size = buffered.length - PREFIX_BYTES;
    if (
      this.ended &&
      size >= 0 &&
      size <= SMALL_REQUEST_BYTES &&
      buffered[0] === 0 &&
      buffered.readUInt32BE(1) === size
    ) {
      this.checkSize(size);
      const wait = call.memory.reserve(costOf(size));
      if (wait) await wait;
      return buffered.subarray(PREFIX_BYTES);
    }
    const message = await this.next(true);
    if (!message) throw new FramingError(status.UNIMPLEMENTED, 'The call has no message.');
    while (!this.ended && this.buffered.length === 0) await this.more(true);
    if (this.buffered.length > 0)
      throw new FramingError(status.UNIMPLEMENTED, 'The call has more than one message.');
    return message;
  }

  /** Undefined at the end. A message is valid until the next is asked for. With `first`, the call has no clock yet. */
  async next(first: boolean): Promise<Buffer | undefined> {
    const { call } = this;
    this.intake?.release();
    while (this.buffered.length < PREFIX_BYTES && !this.ended) await this.more(first);
    if (this.buffered.length === 0) return undefined;
    if (this.buffered.length < PREFIX_BYTES) throw cutOff();
    const compressed = this.buffered[0] === 1 && this.encoding !== 'identity';
    const size = this.buffered.readUInt32BE(1);
    this.buffered = this.buffered.subarray(PREFIX_BYTES);
    this.checkSize(size);
    const intake = (this.intake = new Intake(call, first));
    this.stream.pause();
    await intake.expect(size);
    for (;;) {
      const part = this.buffered.subarray(0, size - intake.length);
      this.buffered = this.buffered.subarray(part.length);
      intake.append(part);
      if (intake.length === size) break;
      if (this.ended) throw cutOff();
      await this.more(first);
    }
    return compressed ? this.inflate(intake, first) : intake.finish();
  }

  /** Whatever else comes is dropped. An HTTP/2 stream outlives minor collections, and so would what it refers to. */
  close(): void {
    this.closed = true;
    this.stream.off('data', this.onData).off('end', this.onEnd).resume();
    this.wake?.();
  }

  private checkSize(bytes: number): void {
    const refusal = this.admission.checkSize(this.call, bytes);
    if (!refusal) return;
    throw bytes > 2 * this.admission.requestBytes
      ? new FramingError(status.RESOURCE_EXHAUSTED, refusal.message, refusal.code)
      : refusal;
  }

  private async inflate(intake: Intake, first: boolean): Promise<Buffer> {
    const { admission, call } = this;
    const inflater = INFLATERS.get(this.encoding);
    if (!inflater)
      throw new FramingError(status.UNIMPLEMENTED, 'A message can be compressed with gzip or deflate only.');
    // zlib reads from another thread, so it gets no view of a spool.
    const packed = Buffer.from(intake.finish());
    intake.release();
    const unpacked = (this.intake = new Intake(call, first));
    // Its size is known only afterwards, so each try reserves for the most that it allows.
    for (let most = SMALL_REQUEST_BYTES; ; most *= 16) {
      const maxOutputLength = Math.min(Math.max(most, packed.length), admission.requestBytes);
      await unpacked.expect(maxOutputLength);
      try {
        const small = maxOutputLength <= SMALL_REQUEST_BYTES;
        unpacked.append(await (small ? inflater.now : inflater.later)(packed, { maxOutputLength }));
        return unpacked.finish();
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'ERR_BUFFER_TOO_LARGE')
          throw new FramingError(status.INTERNAL, 'The message could not be decompressed.');
        const refusal = admission.checkSize(call, maxOutputLength + 1);
        if (refusal) throw refusal;
      }
    }
  }

  /** Resolves when bytes or the end have come. With `abortable`, nobody else is waiting on the call. */
  private more(abortable: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const { call } = this;
      const settle = (): void => {
        this.wake = undefined;
        if (abortable) call.onAbort = undefined;
        if (call.aborted || this.closed) reject(call.aborted ?? cutOff());
        else resolve();
      };
      if (call.aborted || this.closed) return settle();
      this.wake = settle;
      if (abortable) call.onAbort = settle;
      this.stream.resume();
    });
  }

  private readonly onData = (chunk: Buffer): void => {
    this.buffered = this.buffered.length === 0 ? chunk : Buffer.concat([this.buffered, chunk]);
    if (this.buffered.length > PREFIX_BYTES + SMALL_REQUEST_BYTES) this.stream.pause();
    this.wake?.();
  };

  private readonly onEnd = (): void => {
    this.ended = true;
    this.wake?.();
  };
}
