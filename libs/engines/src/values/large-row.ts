// Encodes a large row as its bytes arrive, so that neither it nor any of its cells is ever whole in memory.
import { quickCopy, type Spool } from '#memory/spool.js';
import type { ByteWriter } from './byte-writer.js';
import { PIECE_BYTES } from './large-text.js';
import type { RowWriter } from './row-writer.js';

/** A smaller row is gathered first, which is quicker. */
export const LARGE_ROW_BYTES = 256 * 1024;
/** A smaller cell of a large row is gathered, and encoded as any other. */
export const LARGE_CELL_BYTES = 16 * 1024;

/** Writes one cell as JSON. The bytes given to `write` are valid only during the call. */
export interface CellWriter {
  write(source: Buffer, start: number, end: number): void;
  end(): void;
}

/** Begins a cell of a type that can be written in pieces. */
export type PieceDecoder = (out: ByteWriter) => CellWriter;

/** Sees all of a cell whose form depends on its content, and then says how it is written. */
export interface CellCheck {
  write(source: Buffer, start: number, end: number): void;
  end(): PieceDecoder;
}

/** Writes one whole cell as JSON. */
export interface Decoder {
  (out: ByteWriter, source: Buffer, start: number, end: number): void;
  inPieces?: PieceDecoder;
}

/** Code that reads from a LargeRow. It stops at `yield` until more bytes have come, or while it is busy. */
export type Reading<T = void> = Generator<void, T, void>;

const QUOTE = 0x22;

export class LargeRow {
  done = false;
  /** Only after `checkedCell`: it takes no bytes until enough calls of `work` have written that cell. */
  isBusy = false;
  private readonly reading: Reading;
  private source: Buffer = Buffer.alloc(0);
  private at = 0;
  private end = 0;

  constructor(
    readonly rows: RowWriter,
    read: (row: LargeRow) => Reading,
  ) {
    // The rows before it must not be held back along with it.
    if (rows.streaming) rows.flush();
    this.reading = read(this);
  }

  /** Takes the next bytes of the row. What follows the end of `read` is ignored. */
  push(source: Buffer, start: number, end: number): void {
    if (this.done) return;
    [this.source, this.at, this.end] = [source, start, end];
    this.work();
  }

  work(): void {
    this.done = this.reading.next().done === true;
    if (this.done) return;
    this.rows.endPiece();
    this.done = this.rows.overBudget;
    this.isBusy &&= !this.done;
  }

  /** All of the row has come. Throws if its cells promised more. */
  finish(): void {
    if (!this.done) throw new RangeError('A row is shorter than its cells');
  }

  /** The next bytes in one buffer, which is valid until the next read. */
  *take(length: number): Reading<Buffer> {
    if (this.end - this.at >= length) return this.source.subarray(this.at, (this.at += length));
    const bytes = Buffer.allocUnsafe(length);
    let filled = 0;
    yield* this.pieces(
      length,
      (source, start, end) => void (filled += source.copy(bytes, filled, start, end)),
    );
    return bytes;
  }

  /** Writes the next `length` bytes as a cell: in pieces if it is large and its type allows, or else whole. */
  *cell(length: number, inPieces: PieceDecoder | undefined, whole: (bytes: Buffer) => void): Reading {
    const { rows } = this;
    if (length < LARGE_CELL_BYTES) return whole(yield* this.take(length));
    if (inPieces) {
      const writer = inPieces(rows);
      yield* this.pieces(length, (source, start, end) => writer.write(source, start, end));
      return writer.end();
    }
    const spool = yield* this.gathered(length);
    if (!rows.overBudget) whole(spool.view());
    this.drop(spool);
  }

  /** Gathers the next `length` bytes, and writes them as a cell in the form that `check` finds for them. */
  *checkedCell(length: number, check: CellCheck): Reading {
    const spool = yield* this.gathered(length, check);
    const writer = check.end()(this.rows);
    // The bytes that follow the cell must outlast this read.
    this.source = Buffer.from(this.source.subarray(this.at, this.end));
    [this.at, this.end] = [0, this.source.length];
    this.isBusy = true;
    for (let at = 0; at < spool.length; at += PIECE_BYTES, yield) {
      const piece = quickCopy(spool.view(), at, at + PIECE_BYTES);
      writer.write(piece, 0, piece.length);
    }
    this.isBusy = false;
    writer.end();
    this.drop(spool);
  }

  private *gathered(length: number, check?: CellCheck): Reading<Spool> {
    const spool = this.rows.scratch();
    yield* this.pieces(length, (source, start, end) => {
      check?.write(source, start, end);
      if (this.rows.hold(end - start)) spool.append(source, start, end);
    });
    return spool;
  }

  private drop(spool: Spool): void {
    this.rows.hold(-spool.length);
    spool.free();
  }

  private *pieces(length: number, write: (source: Buffer, start: number, end: number) => unknown): Reading {
    for (let left = length; left > 0;) {
      while (this.at === this.end) yield;
      const size = Math.min(left, this.end - this.at);
      write(this.source, this.at, (this.at += size));
      left -= size;
    }
  }
}

/** Cells that are each a 32-bit length, or -1 for null, and then that many bytes. */
export function* readSizedCells(row: LargeRow, decoders: readonly Decoder[]): Reading {
  const { rows } = row;
  if (!rows.beginRow()) return;
  for (const [index, decode] of decoders.entries()) {
    const length = (yield* row.take(4)).readInt32BE(0);
    rows.beginCell(index);
    if (length < 0) rows.null();
    else yield* row.cell(length, decode.inPieces, (bytes) => decode(rows, bytes, 0, length));
  }
  rows.endRow();
}

export const textInPieces: PieceDecoder = (out) => {
  out.byte(QUOTE);
  return { write: (source, start, end) => out.escaped(source, start, end), end: () => out.byte(QUOTE) };
};

export const documentInPieces: PieceDecoder = (out) => ({
  write: (source, start, end) => out.jsonDocumentFrom(source, start, end),
  end() {},
});

export const base64InPieces: PieceDecoder = (out) => {
  out.byte(QUOTE);
  return inUnits(
    (bytes) => bytes.length - (bytes.length % 3),
    (bytes) => out.text(bytes.toString('base64')),
    () => out.byte(QUOTE),
  );
};

/** For a form that cannot be cut everywhere. `wholeUnits` says how much of the bytes so far can be written. */
export function inUnits(
  wholeUnits: (bytes: Buffer) => number,
  write: (bytes: Buffer) => void,
  finish: () => void,
): CellWriter {
  let carried: Buffer = Buffer.alloc(0);
  return {
    write(source, start, end) {
      const piece = source.subarray(start, end);
      const bytes = carried.length > 0 ? Buffer.concat([carried, piece]) : piece;
      const length = wholeUnits(bytes);
      write(bytes.subarray(0, length));
      carried = Buffer.from(bytes.subarray(length));
    },
    end() {
      write(carried);
      finish();
    },
  };
}
