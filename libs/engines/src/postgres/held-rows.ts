import type { Spool } from '#memory/spool.js';
import { PIECE_BYTES } from '../values/large-text.js';
import type { RowWriter } from '../values/row-writer.js';

/** Rows beyond this size go to a spool, since malloc would keep their pages. */
const SPOOL_BYTES = 2 ** 20;

/** Rows as the server sent them, whose types are not known yet. They count against the budgets of `rows`. */
export class HeldRows {
  private readonly first: Buffer[] = [];
  private firstBytes = 0;
  private spool: Spool | undefined;
  /** Where each row in the spool ends. */
  private readonly ends: number[] = [];

  constructor(private readonly rows: RowWriter) {}

  get count(): number {
    return this.first.length + this.ends.length;
  }

  add(body: Buffer, start: number, end: number): void {
    // One more than asked for shows whether any were left out.
    if (this.count > this.rows.maxRows) return;
    this.rows.charge(end - start);
    if (this.rows.overBudget) return;
    if (!this.spool && (this.firstBytes += end - start) <= SPOOL_BYTES) {
      this.first.push(Buffer.from(body.subarray(start, end)));
      return;
    }
    (this.spool ??= this.rows.scratch()).append(body, start, end);
    this.ends.push(this.spool.length);
  }

  keepFirst(count: number): void {
    this.first.splice(count);
    this.ends.splice(count - this.first.length);
  }

  /** Each row's size and its pieces, and gives its bytes back to the budgets. A piece is valid until the next. */
  *take(): Generator<[size: number, pieces: Iterable<Buffer>]> {
    for (const row of this.first.splice(0)) yield this.released(row);
    if (!this.spool) return;
    const spooled = this.spool.view();
    // V8 reads a spool's bytes slowly, and the decoders are not to get used to them.
    const copy = Buffer.allocUnsafe(PIECE_BYTES);
    for (const [index, end] of this.ends.entries())
      yield this.released(spooled.subarray(this.ends[index - 1] ?? 0, end), copy);
    this.spool.free();
  }

  private released(row: Buffer, copy?: Buffer): [number, Iterable<Buffer>] {
    this.rows.charge(-row.length);
    return [row.length, piecesOf(row, copy)];
  }
}

function* piecesOf(row: Buffer, copy: Buffer | undefined): Generator<Buffer> {
  for (let at = 0; at < row.length; at += PIECE_BYTES) {
    const piece = row.subarray(at, at + PIECE_BYTES);
    yield copy ? copy.subarray(0, piece.copy(copy)) : piece;
  }
}
