// Gathers the results of a batch that runs in windows, and counts what engines do not: column lists and counts.
import type { Result } from '#engines/contract.js';
import { RowWriter } from '#engines/values/row-writer.js';
import type { Spool } from '#memory/spool.js';
import { NO_RESULT, ResultPacker } from './result-packer.js';
import type { RowBuffer } from './rows.js';

const MAX_WARNINGS = 100;
// In JSON, beside a column's name and type.
const COLUMN_PUNCTUATION = '{"name":"","type":""},'.length;
// On the heap.
const COUNT_BYTES = 16;
const KEY_BYTES = 64;
const WARNING_BYTES = 96;
const COMMA = Buffer.from(',');

export class BatchResults {
  /** By statement. */
  readonly list: Result[] = [];
  private readonly counter: RowWriter;
  private readonly packer: ResultPacker;
  /** The rows of the last statement, once it spans windows. */
  private spool: Spool | undefined;

  constructor(private readonly buffer: RowBuffer) {
    this.counter = new RowWriter(buffer);
    this.packer = new ResultPacker(buffer);
  }

  /** The next statement's result, or the first window of it. */
  add(result: Result): void {
    this.spool = undefined;
    this.count(result);
    let bytes = 0;
    for (const { name, type } of result.columns) bytes += name.length + type.length + COLUMN_PUNCTUATION;
    this.counter.charge(bytes);
    this.list.push(this.buffer.dropped ? NO_RESULT : this.packer.pack(result));
  }

  /** A further window of the last statement's parameter sets. */
  extend(more: Result): void {
    this.count(more);
    if (this.buffer.dropped) return;
    const result = this.list.at(-1)!;
    result.rowCount += more.rowCount;
    result.truncated ||= more.truncated;
    for (const count of more.rowCounts!) result.rowCounts!.push(count);
    for (const key of more.generatedKeys ?? []) (result.generatedKeys ??= []).push(key);
    if (more.warnings)
      result.warnings = [...(result.warnings ?? []), ...more.warnings].slice(0, MAX_WARNINGS);
    if (result.columns.length === 0) result.columns = more.columns;
    if (more.rows.length === 0) return;
    if (!this.spool) this.append(result.rows);
    this.append(more.rows);
    result.rows = this.spool!.view();
  }

  private append(rows: Buffer): void {
    const spool = (this.spool ??= this.buffer.spool());
    if (spool.length > 0) spool.append(COMMA);
    spool.append(rows);
    this.buffer.free(rows);
  }

  private count({ rowCounts, generatedKeys, warnings }: Result): void {
    let bytes = (rowCounts?.length ?? 0) * COUNT_BYTES + (generatedKeys?.length ?? 0) * KEY_BYTES;
    for (const { message } of warnings ?? []) bytes += WARNING_BYTES + message.length;
    this.buffer.hold(bytes);
  }
}
