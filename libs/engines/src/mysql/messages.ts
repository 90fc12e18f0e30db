import { LARGE_PART_BYTES } from '../outlet.js';
import { ByteWriter } from '../values/byte-writer.js';
import type { WireValue } from './params/encode.js';
import type { Prepared, Sink, Step } from './exchange.js';
import { TypeCode } from './types.js';

export const MAX_PAYLOAD = 0xff_ffff;

/** To MariaDB: the statement that was prepared last. It saves waiting for the statement's number. */
export const LAST_PREPARED = -1;

/** Starts a script on MariaDB: changes nothing, and fails unless a transaction is open. */
export const IN_TRANSACTION =
  'SET sql_notes = (SELECT @@sql_notes UNION ALL SELECT 0 FROM DUAL WHERE @@in_transaction = 0);';

/** One write, and the answers that it will get. */
export interface Request {
  bytes: Buffer | Buffer[];
  steps: readonly Step[];
}

const Command = {
  Quit: 0x01,
  UseDatabase: 0x02,
  Query: 0x03,
  Ping: 0x0e,
  Prepare: 0x16,
  Execute: 0x17,
  Close: 0x19,
  SetOption: 0x1b,
  Fetch: 0x1c,
  Reset: 0x1f,
} as const;

const PLAIN: Step = { answer: 'results' };
const READ_ONLY_CURSOR = 1;
const UNSIGNED = 0x80;

/** Builds commands to be sent in one write. The server runs each of them, even after one has failed. */
export class Messages extends ByteWriter {
  readonly steps: Step[] = [];
  /** The size of the largest command. */
  largest = 0;
  /** It is a script that stops at its first statement unless a transaction is open. */
  needsTransaction = false;
  private commandStart = 0;
  /** The open command's large values, and where in the buffer each belongs. */
  private large: [at: number, bytes: Buffer][] | undefined;
  /** What comes before the buffer, once a command has been large. */
  private parts: Buffer[] | undefined;

  query(sql: string, sink?: Sink): this {
    this.open(Command.Query).text(sql);
    return this.end(sink ? { answer: 'results', sink } : PLAIN);
  }

  /** With `described`, the exchange keeps the statement's columns. */
  prepare(sql: string, described = false): this {
    this.open(Command.Prepare).text(sql);
    return this.end({ answer: 'statement', described });
  }

  /** Like `prepare`, but a refusal is no error of the exchange: `onAnswer` gets undefined. */
  describe(sql: string, onAnswer: (prepared: Prepared | undefined) => void): this {
    this.open(Command.Prepare).text(sql);
    return this.end({ answer: 'statement', described: true, onAnswer });
  }

  execute(id: number, values: readonly WireValue[], sink: Sink, cursor = false): this {
    this.open(Command.Execute)
      .int(id, 4)
      .int(cursor ? READ_ONLY_CURSOR : 0, 1)
      .int(1, 4);
    if (values.length > 0) {
      const nullsAt = this.length;
      for (let index = 0; index < values.length; index += 8) this.byte(0);
      // Types follow.
      this.byte(1);
      for (const [index, { code, value }] of values.entries()) {
        if (code === TypeCode.Null) this.buffer[nullsAt + (index >> 3)]! |= 1 << (index & 7);
        this.byte(code);
        this.byte(typeof value === 'bigint' && value >= 2n ** 63n ? UNSIGNED : 0);
      }
      for (const value of values) this.value(value);
    }
    return this.end({ answer: 'results', sink, binary: true });
  }

  fetch(id: number, count: number, sink: Sink): this {
    return this.open(Command.Fetch).int(id, 4).int(count, 4).end({ answer: 'rows', sink, binary: true });
  }

  /** Gets no answer. */
  close(id: number): this {
    return this.open(Command.Close).int(id, 4).end();
  }

  allowScripts(allowed: boolean): this {
    return this.open(Command.SetOption)
      .int(allowed ? 0 : 1, 2)
      .end(PLAIN);
  }

  /** Statements of which the server runs none after a failure. */
  script(sql: string, sink?: Sink): this {
    this.needsTransaction = sql.startsWith(IN_TRANSACTION);
    return this.allowScripts(true).query(sql, sink).allowScripts(false);
  }

  useDatabase(name: string): this {
    this.open(Command.UseDatabase).text(name);
    return this.end(PLAIN);
  }

  ping(): this {
    return this.open(Command.Ping).end({ answer: 'results', isPing: true });
  }

  reset(): this {
    return this.open(Command.Reset).end(PLAIN);
  }

  quit(): this {
    return this.open(Command.Quit).end();
  }

  request(): Request {
    return { bytes: this.parts ? [...this.parts, this.take()] : this.take(), steps: this.steps };
  }

  private value({ code, value }: WireValue): void {
    if (value === null) return;
    this.reserve(9);
    if (typeof value === 'bigint')
      this.length = this.buffer.writeBigUInt64LE(BigInt.asUintN(64, value), this.length);
    else if (typeof value === 'number') {
      if (code === TypeCode.Long) this.int(value, 4);
      else this.length = this.buffer.writeDoubleLE(value, this.length);
    } else {
      const size = typeof value === 'string' ? Buffer.byteLength(value) : value.length;
      if (size < 0xfb) this.byte(size);
      else this.int(0xfe, 1).int(size, 4).int(0, 4);
      if (typeof value === 'string') this.text(value);
      else if (size < LARGE_PART_BYTES) this.bytes(value);
      else (this.large ??= []).push([this.length, value]);
    }
  }

  private open(command: number): this {
    this.commandStart = this.length;
    return this.int(0, 4).int(command, 1);
  }

  private end(step?: Step): this {
    if (step) this.steps.push(step);
    let size = this.length - this.commandStart - 4;
    if (this.large) for (const [, bytes] of this.large) size += bytes.length;
    this.largest = Math.max(this.largest, size);
    if (this.large || size >= MAX_PAYLOAD) this.endLarge(size);
    else this.buffer.writeUIntLE(size, this.commandStart, 3);
    return this;
  }

  private endLarge(size: number): void {
    const written = this.take();
    const parts = (this.parts ??= []);
    parts.push(written.subarray(0, this.commandStart));
    const payload: Buffer[] = [];
    let from = this.commandStart + 4;
    for (const [at, bytes] of this.large ?? []) payload.push(written.subarray(from, (from = at)), bytes);
    payload.push(written.subarray(from));
    this.large = undefined;
    // A full frame means that the packet goes on, so the last can be empty.
    for (let at = 0, sequence = 0; at <= size; at += MAX_PAYLOAD) {
      let left = Math.min(size - at, MAX_PAYLOAD);
      parts.push(this.int(left, 3).int(sequence++, 1).take());
      while (left > 0) {
        const next = payload.shift()!;
        if (next.length > left) payload.unshift(next.subarray(left));
        parts.push(next.subarray(0, left));
        left -= next.length;
      }
    }
  }

  private int(value: number, bytes: number): this {
    this.reserve(bytes);
    for (let shift = 0; shift < 8 * bytes; shift += 8) this.buffer[this.length++] = value >> shift;
    return this;
  }
}
