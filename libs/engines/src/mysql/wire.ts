import { ConnectionLostError } from '#errors/errors.js';
import { Outlet } from '../outlet.js';
import type { LargeRow } from '../values/large-row.js';
import { PIECE_BYTES } from '../values/large-text.js';
import { Exchange, Status } from './exchange.js';
import type { Handshake } from './handshake.js';
import { MAX_PAYLOAD, Messages, type Request } from './messages.js';

const HEADER = 4;
const EMPTY = Buffer.alloc(0);
const QUIT = new Messages().quit().take();

/** Frames the bytes of one socket into packets, and hands them to exchanges in the order they were sent. */
export class Wire {
  /** The flags of the last answer that had any. */
  status: number = Status.Autocommit;
  /** The server has said that a setting of the session changed. Cleared by whoever looks into it. */
  settingsChanged = false;
  /** When the last request went out. */
  sentAt = performance.now();
  readonly ended: Promise<void>;
  readonly extended: boolean;
  private readonly socket: Handshake['socket'];
  private readonly outlet: Outlet;
  private readonly exchanges: Exchange[] = [];
  private closedBecause: string | undefined;
  private onBroken: ((error: Error) => void) | undefined;
  // A packet that spans reads, or several frames.
  private readonly header = Buffer.alloc(HEADER);
  private headerLength = 0;
  private frame: Buffer | undefined;
  private frameLeft = 0;
  private frames: Buffer[] = [];
  /** The packet is not gathered. It goes to `largeRow`, or nowhere. */
  private skipping = false;
  private largeRow: LargeRow | undefined;
  /** What has come while `largeRow` is busy. */
  private backlog: Buffer | undefined;

  constructor(handshake: Handshake) {
    this.socket = handshake.socket;
    this.outlet = new Outlet(this.socket);
    this.extended = handshake.extended;
    handshake.onData((chunk, length) => this.receive(chunk, length));
    this.socket.on('error', ({ message }) => this.break(message));
    this.socket.on('end', () => this.break('The server closed the connection'));
    this.ended = new Promise<void>((resolve) => this.socket.once('close', () => resolve()));
    void this.ended.then(() => this.break('The connection closed'));
  }

  /** From now on, a break is reported. */
  watch(onBroken: (error: Error) => void): void {
    this.onBroken = onBroken;
  }

  send({ bytes, steps }: Request): Exchange {
    const exchange = new Exchange(this, steps);
    if (this.closedBecause !== undefined) exchange.fail(new ConnectionLostError(this.closedBecause, false));
    else {
      if (steps.length > 0) this.exchanges.push(exchange);
      else exchange.finish();
      this.outlet.write(bytes);
      this.sentAt = performance.now();
    }
    return exchange;
  }

  async isAlive(): Promise<boolean> {
    const exchange = this.send(new Messages().ping().request());
    await exchange.done;
    return !exchange.error;
  }

  /** Gives the connection up unless `work` on it has ended in time. */
  async within<T>(ms: number, work: Promise<T>): Promise<T> {
    const timer = setTimeout(() => this.destroy('The server stopped answering'), ms);
    return work.finally(() => clearTimeout(timer));
  }

  /** Reads on to the end of the exchange, however slow its consumer. */
  unthrottle(exchange: Exchange): void {
    exchange.throttled = false;
    // A row that passes a limit cancels its statement, and so this can be called in the middle of a read.
    queueMicrotask(() => this.readOn());
  }

  /** Leaves it to the server to close, so that its slot is free when this resolves. */
  async end(): Promise<void> {
    if (this.closedBecause === undefined) this.outlet.write(QUIT);
    this.closedBecause ??= 'The connection was closed';
    const timer = setTimeout(() => this.socket.destroy(), 1000);
    await this.ended;
    clearTimeout(timer);
  }

  destroy(reason: string): void {
    const error = new ConnectionLostError((this.closedBecause ??= reason), true);
    this.socket.destroy();
    this.largeRow = this.backlog = undefined;
    while (this.exchanges.length > 0) this.exchanges.shift()!.fail(error);
  }

  break(reason: string): void {
    const expected = this.closedBecause !== undefined;
    this.destroy(reason);
    if (!expected) this.onBroken?.(new Error(reason));
  }

  private receive(chunk: Buffer, length: number): void {
    try {
      let at = 0;
      while (at < length && !this.socket.destroyed && !this.largeRow?.isBusy) {
        const size = chunk[at]! | (chunk[at + 1]! << 8) | (chunk[at + 2]! << 16);
        const whole = at + HEADER + size <= length && this.headerLength === 0 && this.frames.length === 0;
        if (whole && !this.skipping) this.dispatch(chunk, at + HEADER, (at += HEADER + size));
        else at = this.gather(chunk, at, length);
      }
      if (this.largeRow?.isBusy)
        this.backlog = Buffer.concat([this.backlog ?? EMPTY, chunk.subarray(at, length)]);
      this.pauseIfAsked(length);
    } catch (error) {
      this.unreadable(error);
    }
  }

  private pauseIfAsked(bytes: number): void {
    const wait = this.exchanges[0]?.drained(bytes) ?? (this.backlog && Promise.resolve());
    if (!wait) return;
    this.socket.pause();
    void wait.then(() => this.readOn());
  }

  private readOn(): void {
    const { backlog, largeRow } = this;
    if (!backlog) return void this.socket.resume();
    try {
      largeRow!.work();
      if (largeRow!.isBusy) return this.pauseIfAsked(PIECE_BYTES);
      this.backlog = undefined;
      if (this.frameLeft === 0) this.endFrame();
    } catch (error) {
      return this.unreadable(error);
    }
    this.socket.resume();
    this.receive(backlog, backlog.length);
  }

  private unreadable(error: unknown): void {
    this.break(`Its answer could not be read (${(error as Error).name})`);
  }

  /** Takes in what there is of one frame, and returns where the next starts. */
  private gather(chunk: Buffer, start: number, length: number): number {
    let at = start;
    if (this.headerLength < HEADER) {
      while (this.headerLength < HEADER && at < length) this.header[this.headerLength++] = chunk[at++]!;
      if (this.headerLength < HEADER) return at;
      this.frameLeft = this.header.readUIntLE(0, 3);
      this.skipping ||=
        this.exchanges[0]?.refusesRow(this.frames.length * MAX_PAYLOAD + this.frameLeft) === true;
      if (!this.skipping && this.frames.length === 0 && this.exchanges[0]) {
        const taker = this.exchanges[0].largeRow(this.frameLeft);
        if (taker !== 'gather') [this.skipping, this.largeRow] = [true, taker];
      }
      if (this.skipping) this.frames = [];
      this.frame = this.skipping ? undefined : Buffer.allocUnsafe(this.frameLeft);
    }
    const taken = Math.min(this.frameLeft, length - at);
    if (this.frame) chunk.copy(this.frame, this.frame.length - this.frameLeft, at, at + taken);
    else this.largeRow?.push(chunk, at, at + taken);
    this.frameLeft -= taken;
    if (this.frameLeft === 0 && !this.largeRow?.isBusy) this.endFrame();
    return at + taken;
  }

  private endFrame(): void {
    if (this.frame) this.frames.push(this.frame);
    this.frame = undefined;
    this.headerLength = 0;
    // A full frame means that the packet goes on.
    if (this.header.readUIntLE(0, 3) === MAX_PAYLOAD) return;
    const frames = this.frames.splice(0);
    this.largeRow?.finish();
    this.largeRow = undefined;
    this.skipping = false;
    if (frames.length === 0) return;
    const packet = frames.length === 1 ? frames[0]! : Buffer.concat(frames);
    this.dispatch(packet, 0, packet.length);
  }

  private dispatch(body: Buffer, start: number, end: number): void {
    const exchange = this.exchanges[0];
    // Unasked, a server only says goodbye.
    if (!exchange) return this.break('The server ended the connection');
    exchange.packet(body, start, end);
    if (exchange.finished && this.exchanges[0] === exchange) this.exchanges.shift();
  }
}
