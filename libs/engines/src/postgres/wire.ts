import { ConnectionLostError } from '#errors/errors.js';
import { paceDraining } from '#memory/pace.js';
import { Outlet } from '../outlet.js';
import { LARGE_ROW_BYTES, type LargeRow } from '../values/large-row.js';
import type { Handshake } from './handshake.js';
import { connectionLoss, readFields } from './server-errors.js';

/** Gets the server's messages up to one ReadyForQuery. */
export interface Receiver {
  /** `body` is valid only during the call. */
  message(type: number, body: Buffer, start: number, end: number): void;
  /** Whether a row that spans reads is worth gathering. */
  wantsRow(bytes: number): boolean;
  /** Takes a large row as it arrives. Without one it is gathered. */
  largeRow?(): LargeRow | undefined;
  /** The input has run dry. A promise asks for no more until it resolves. */
  drained(): Promise<void> | undefined;
  ready(): void;
  fail(error: ConnectionLostError): void;
}

export const Backend = {
  BindComplete: 0x32,
  CommandComplete: 0x43,
  DataRow: 0x44,
  Error: 0x45,
  CopyIn: 0x47,
  CopyOut: 0x48,
  EmptyQuery: 0x49,
  Notice: 0x4e,
  ParameterStatus: 0x53,
  RowDescription: 0x54,
  ReadyForQuery: 0x5a,
  PortalSuspended: 0x73,
  ParameterDescription: 0x74,
} as const;

const HEADER = 5;
const STATUS = { 0x49: 'none', 0x54: 'open', 0x45: 'failed' } as const;

/** Frames the bytes of one socket into messages, and hands them to receivers in the order they were sent. */
export class Wire {
  transaction: 'none' | 'open' | 'failed' = 'none';
  /** Reported settings that differ from what they were at start-up. */
  readonly changedParameters = new Map<string, string>();
  readonly ended: Promise<void>;
  private readonly outlet: Outlet;
  private readonly receivers: Receiver[] = [];
  private endReason: string | undefined;
  /** A message that spans reads: its header first, then the whole of it. */
  private partial: Buffer | undefined;
  private partialLength = 0;
  /** The rest of a row that is not gathered. It goes to `largeRow`, or nowhere. */
  private bytesToPass = 0;
  private largeRow: LargeRow | undefined;
  private throttled = true;

  constructor(
    private readonly handshake: Handshake,
    private readonly onBroken: (error: Error) => void,
  ) {
    const { socket } = handshake;
    this.outlet = new Outlet(socket);
    handshake.onData((chunk, length) => {
      try {
        this.receive(chunk, length);
      } catch (error) {
        this.break(`Its answer could not be read (${(error as Error).name})`);
      }
    });
    socket.on('error', (error) => this.break(error.message));
    socket.on('end', () => this.break('The server closed the connection'));
    this.ended = new Promise((resolve) =>
      socket.once('close', () => resolve(this.break('The connection closed'))),
    );
  }

  get isOpen(): boolean {
    return this.endReason === undefined;
  }

  /** Whether the receiver still waits for answers. */
  pending(receiver: Receiver): boolean {
    return this.receivers.includes(receiver);
  }

  /** `bytes` holds one Sync for each receiver. */
  send(bytes: Buffer | Buffer[], ...receivers: Receiver[]): void {
    if (this.endReason !== undefined) {
      const error = new ConnectionLostError(this.endReason, false);
      for (const receiver of receivers) receiver.fail(error);
      return;
    }
    this.receivers.push(...receivers);
    this.throttled = true;
    this.outlet.write(bytes);
  }

  /** Reads on to the end of what is running, however slow the consumer. */
  unthrottle(): void {
    this.throttled = false;
    this.handshake.socket.resume();
  }

  /** Sends the last bytes and leaves it to the server to close, so that its slot is free when `ended` resolves. */
  end(bytes: Buffer): void {
    if (this.endReason !== undefined) return;
    this.endReason = 'The connection was closed';
    this.outlet.write(bytes);
    const timer = setTimeout(() => this.destroy('The connection was closed'), 1000);
    void this.ended.then(() => clearTimeout(timer));
  }

  /** Takes the reported settings as they are now for those of a fresh connection. */
  acceptParameters(): void {
    for (const [name, value] of this.changedParameters) this.handshake.parameters.set(name, value);
    this.changedParameters.clear();
  }

  /** `sqlState` is that of the error with which the server ended the session, if it did. */
  destroy(reason: string, sqlState?: string): void {
    this.endReason ??= reason;
    this.handshake.socket.destroy();
    this.largeRow = undefined;
    for (const receiver of this.receivers.splice(0)) receiver.fail(connectionLoss(this.endReason, sqlState));
  }

  break(reason: string, sqlState?: string): void {
    const wasOpen = this.isOpen;
    this.destroy(reason, sqlState);
    if (wasOpen) this.onBroken(new Error(reason));
  }

  private receive(chunk: Buffer, length: number): void {
    let at = this.partial || this.bytesToPass > 0 ? this.continuePartial(chunk, 0, length) : 0;
    while (at < length) {
      const end = at + HEADER <= length ? at + 1 + chunk.readInt32BE(at + 1) : Infinity;
      if (end > length) {
        this.partial = Buffer.allocUnsafe(HEADER);
        this.partialLength = 0;
        this.continuePartial(chunk, at, length);
        break;
      }
      if (end < at + HEADER) throw new RangeError();
      this.dispatch(chunk[at]!, chunk, at + HEADER, end);
      at = end;
    }
    const asked = this.receivers[0]?.drained();
    const wait = this.throttled ? asked : paceDraining(length);
    if (wait) {
      this.handshake.socket.pause();
      void wait.then(() => this.handshake.socket.resume());
    }
  }

  /** Returns where the next message starts. */
  private continuePartial(chunk: Buffer, start: number, length: number): number {
    let at = start;
    while (this.partial && at < length) {
      const { partial } = this;
      const copied = chunk.copy(partial, this.partialLength, at, length);
      at += copied;
      this.partialLength += copied;
      if (this.partialLength < partial.length) break;
      const total = 1 + partial.readInt32BE(1);
      this.partial = undefined;
      if (total < HEADER) throw new RangeError();
      if (total === partial.length) this.dispatch(partial[0]!, partial, HEADER, total);
      else if (partial[0] === Backend.DataRow && this.passesRow(total)) this.bytesToPass = total - HEADER;
      else partial.copy((this.partial = Buffer.allocUnsafe(total)));
    }
    const passed = Math.min(this.bytesToPass, length - at);
    this.largeRow?.push(chunk, at, at + passed);
    if ((this.bytesToPass -= passed) === 0) {
      this.largeRow?.finish();
      this.largeRow = undefined;
    }
    return at + passed;
  }

  private passesRow(bytes: number): boolean {
    const receiver = this.receivers[0];
    if (!receiver?.wantsRow(bytes)) return true;
    this.largeRow = bytes >= LARGE_ROW_BYTES ? receiver.largeRow?.() : undefined;
    return this.largeRow !== undefined;
  }

  private dispatch(type: number, body: Buffer, start: number, end: number): void {
    switch (type) {
      case Backend.ReadyForQuery:
        this.transaction = STATUS[body[start] as keyof typeof STATUS];
        return this.receivers.shift()?.ready();
      case Backend.ParameterStatus: {
        const [name = '', value = ''] = body.toString('utf8', start, end).split('\0');
        if (this.handshake.parameters.get(name) === value) this.changedParameters.delete(name);
        else this.changedParameters.set(name, value);
        return;
      }
      case Backend.CopyIn:
      case Backend.CopyOut:
        return this.break('COPY to or from the client is not supported');
      case Backend.Error: {
        const { severity, code } = readFields(body, start, end);
        // It can come after a commit, so it says nothing about the statement.
        if (severity !== 'ERROR')
          return this.break(`The server ended the connection (SQLSTATE ${code})`, code);
      }
    }
    this.receivers[0]?.message(type, body, start, end);
  }
}
