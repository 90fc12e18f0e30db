import { Spool } from '#memory/spool.js';
import { ByteWriter } from './byte-writer.js';
import type { Column } from './columns.js';
import { parseJson, type Json } from './json.js';

/** Bytes that one request may still buffer, shared by all its results. */
export interface ByteBudget {
  remaining: number;
  /** Called once, when the budget runs out. Rows are dropped from then on. */
  onExceeded?: () => void;
  readonly memory?: RowMemory;
}

/** A request's part of the memory budget, as far as its rows need it. */
export interface RowMemory {
  /** Counts bytes that have arrived, or with a negative number gives them back. False means that they do not fit. */
  hold(bytes: number): boolean;
  /** Rows are being dropped, for want of memory. */
  readonly refused: boolean;
  spool(): Spool;
  /** A promise means "read no more until this resolves"; it never rejects. */
  wait(): Promise<void> | undefined;
}

/** Where streamed rows go. */
export interface RowStream {
  start(columns: readonly Column[]): void;
  /**
   * `lines` is JSON rows, each ending in a line feed. Only a large row is cut between calls. A promise means
   * "wait"; it never rejects.
   */
  write(lines: Buffer): Promise<void> | undefined;
}

export interface RowOptions {
  format?: 'array' | 'object';
  maxRows?: number;
  budget?: ByteBudget;
  /** By default that of the `budget`. */
  memory?: RowMemory;
  stream?: RowStream;
}

const CHUNK_BYTES = 64 * 1024;
// Buffered rows move to a spool from this size on.
const SPOOL_BYTES = 2 ** 20;
// A stream gets smaller rows whole, so that it can still end with an error if one of them never does.
const UNCUT_ROW_BYTES = 2 * 2 ** 20;
const MAX_CELL_BYTES = 2 ** 30;
const NULL = Buffer.from('null');

/**
 * Turns an engine's cells into JSON rows, with no JavaScript value in between. An engine calls `start`
 * once; then for each row `beginRow`, `beginCell` and one value for each column, and `endRow`; then
 * `finish`. When its input runs dry it calls `flush`, and stops reading until any `backpressure` resolves.
 */
export class RowWriter extends ByteWriter {
  /** Rows written so far. */
  count = 0;
  truncated = false;
  backpressure: Promise<void> | undefined;
  readonly maxRows: number;
  private keys: Buffer[] | undefined;
  /** Where the bytes start that have not been charged. */
  private rowStart = 0;
  private readonly memory: RowMemory | undefined;
  /** Where the row starts that has been begun and not ended, among all the bytes; or -1. */
  private openRowAt = -1;
  /** A part of the open row has gone to the stream. */
  private rowIsCut = false;
  private spool: Spool | undefined;

  constructor(private readonly options: RowOptions = {}) {
    super();
    this.memory = options.memory ?? options.budget?.memory;
    this.maxRows = options.maxRows ?? Infinity;
  }

  get streaming(): boolean {
    return this.options.stream !== undefined;
  }

  /** How many bytes of rows it holds. */
  get written(): number {
    return this.spool ? this.spool.length + this.length : this.length;
  }

  start(columns: readonly Column[]): void {
    if (this.options.format === 'object') {
      this.keys = objectKeys(columns).map((key) => Buffer.from(`${JSON.stringify(key)}:`));
    }
    this.options.stream?.start(columns);
  }

  /** False means that the row is not wanted: skip it. */
  beginRow(): boolean {
    if (this.count >= this.maxRows) {
      this.truncated = true;
      return false;
    }
    if (this.overBudget) return false;
    this.rowStart = this.length;
    this.openRowAt = this.written;
    if (this.count > 0 && !this.options.stream) this.byte(0x2c);
    this.byte(this.keys ? 0x7b : 0x5b);
    return true;
  }

  beginCell(index: number): void {
    if (index > 0) this.byte(0x2c);
    if (this.keys) this.bytes(this.keys[index]!);
  }

  null(): void {
    this.bytes(NULL);
  }

  endRow(): void {
    this.byte(this.keys ? 0x7d : 0x5d);
    this.count++;
    this.openRowAt = -1;
    this.rowIsCut = false;
    if (this.options.stream) this.byte(0x0a);
    this.endPiece();
  }

  /** Passes on what has been written: after each row, and between the pieces of a large one. */
  endPiece(): void {
    const { memory } = this;
    const { stream } = this.options;
    if (stream) return this.length >= CHUNK_BYTES ? this.flush() : undefined;
    this.charge(this.length - this.rowStart);
    if (memory && this.length >= (this.spool ? CHUNK_BYTES : SPOOL_BYTES)) {
      if (!this.overBudget) (this.spool ??= memory.spool()).append(this.buffer, 0, this.length);
      this.length = 0;
    }
    this.rowStart = this.length;
  }

  /** Counts bytes against the budgets. An engine that holds rows back charges them, and refunds them later. */
  charge(bytes: number): void {
    const { budget } = this.options;
    if (budget && this.admits(bytes) && this.hold(bytes)) budget.remaining -= bytes;
  }

  /** False, and the budget is spent, if a row of this size could never fit. Lets an engine skip it unread. */
  admits(bytes: number): boolean {
    const { budget } = this.options;
    if (!budget) return true;
    if (budget.remaining < 0) return false;
    if (bytes <= budget.remaining) return true;
    budget.remaining -= bytes;
    budget.onExceeded?.();
    return false;
  }

  /** As `RowMemory.hold`, for bytes that are no part of the result. */
  hold(bytes: number): boolean {
    return this.memory?.hold(bytes) ?? true;
  }

  /** A place to gather a large cell. */
  scratch(): Spool {
    return this.memory?.spool() ?? new Spool(MAX_CELL_BYTES);
  }

  get overBudget(): boolean {
    const { memory } = this;
    const { budget } = this.options;
    return (budget !== undefined && budget.remaining < 0) || (memory !== undefined && memory.refused);
  }

  /** Sends a stream the rows so far, and sets `backpressure` if the reader or the memory budget asks for a pause. */
  flush(): void {
    const { memory } = this;
    const { stream } = this.options;
    const holdsBack = this.openRowAt >= 0 && !this.rowIsCut && this.length < UNCUT_ROW_BYTES;
    let wait: Promise<void> | undefined;
    if (stream && this.length > 0 && !holdsBack) {
      this.rowIsCut = this.openRowAt >= 0;
      wait = stream.write(this.take());
    }
    if (!this.backpressure) wait ??= memory?.wait();
    if (!wait) return;
    const pause: Promise<void> = wait.then(() => {
      if (this.backpressure === pause) this.backpressure = undefined;
    });
    this.backpressure = pause;
  }

  /** Before `finish`: takes back the rows that came since `count` and `written` had these values. */
  takeBack(count: number, written: number): void {
    this.count = count;
    this.openRowAt = written;
    this.truncated &&= count >= this.maxRows;
  }

  /** The rows, with commas between them and no enclosing brackets. Empty for a stream. */
  finish(): Buffer {
    const { spool } = this;
    if (this.options.stream) this.flush();
    spool?.append(this.take());
    this.spool = undefined;
    const rows = spool ? spool.view() : this.take();
    // A failure can come in the middle of a large row.
    return this.openRowAt < 0 ? rows : rows.subarray(0, this.openRowAt);
  }
}

/** A repeated column name gets a suffix, since JSON readers keep only one value for a key. */
export function objectKeys(columns: readonly Column[]): string[] {
  const names = new Set(columns.map((column) => column.name));
  const used = new Set<string>();
  return columns.map(({ name }) => {
    let key = name;
    for (let suffix = 2; used.has(key) || (key !== name && names.has(key)); suffix++)
      key = `${name}_${suffix}`;
    used.add(key);
    return key;
  });
}

/** Reads back rows in the `array` format, for Outrigger's own queries. */
export function parseRows<Row = Json[]>(rows: Buffer): Row[] {
  return parseJson(`[${rows.toString()}]`) as Row[];
}
