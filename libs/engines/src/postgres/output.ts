import type { Result } from '../contract.js';
import type { ServerMessage } from '#errors/errors.js';
import type { Steps } from '#memory/pace.js';
import { LargeRow, readSizedCells, type Reading } from '../values/large-row.js';
import { PIECE_BYTES } from '../values/large-text.js';
import type { RowWriter } from '../values/row-writer.js';
import { HeldRows } from './held-rows.js';
import { NO_ROWS, type Field, type Shape, type TypeCatalog } from './types.js';

const MAX_WARNINGS = 100;
const WRITES = new Set(['INSERT', 'UPDATE', 'DELETE', 'MERGE']);

/** Gathers the result of one statement, over all its parameter sets. */
export class Output {
  fields: readonly Field[] = [];
  /** As the server described them when it parsed the statement to run it. */
  paramTypeIds: readonly number[] | undefined;
  /** The count of each finished execution. */
  readonly rowCounts: number[] = [];
  /** If given, gets the number of rows and of their bytes at the end of each execution, for `keepFirst`. */
  ends: number[] | undefined;
  private shape = NO_ROWS;
  private started = false;
  /** Rows of a type that is not known yet. They wait until the connection is free to look it up. */
  private held: HeldRows | undefined;
  private counted = 0;
  private command: string | undefined;
  private warnings: ServerMessage[] | undefined;

  constructor(
    readonly rows: RowWriter,
    private readonly catalog: TypeCatalog,
    private readonly rawText = false,
    shape?: Shape,
  ) {
    if (shape) this.shape = shape;
  }

  get needsTypes(): boolean {
    return this.held !== undefined;
  }

  described(fields: readonly Field[]): void {
    // Each set of a batch item can be described anew.
    if (this.rowCounts.length > 0) return;
    this.fields = fields;
    if (fields.every((field) => this.catalog.knows(field.typeId)))
      this.shape = this.catalog.shapeOf(fields, this.rawText);
    else this.held = new HeldRows(this.rows);
  }

  row(body: Buffer, start: number, end: number): void {
    if (this.held) return this.held.add(body, start, end);
    const { rows } = this;
    if (!this.started) this.start();
    if (!rows.beginRow()) return;
    const { decoders } = this.shape;
    for (let index = 0, at = start + 2; index < decoders.length; index++) {
      const length = (body[at]! << 24) | (body[at + 1]! << 16) | (body[at + 2]! << 8) | body[at + 3]!;
      at += 4;
      if (at + Math.max(0, length) > end) throw new RangeError('A row is shorter than its cells');
      rows.beginCell(index);
      if (length < 0) rows.null();
      else decoders[index]!(rows, body, at, (at += length));
    }
    rows.endRow();
  }

  /** Undefined where the row has to be held whole. */
  largeRow(): LargeRow | undefined {
    return this.held ? undefined : new LargeRow(this.rows, (row) => this.readLarge(row));
  }

  /** `tag` is as in `INSERT 0 5`; a portal stopped at its row limit has none. */
  completed(tag = 'SELECT'): void {
    const lastBlank = tag.lastIndexOf(' ');
    const count = Number(tag.slice(lastBlank + 1)) || 0;
    this.command = lastBlank < 0 ? tag : tag.slice(0, tag.indexOf(' '));
    this.rowCounts.push(count);
    this.counted += count;
    if (this.fields.length > 0) this.ends?.push(this.held?.count ?? this.rows.count, this.rows.written);
  }

  /** Leaves out what came of the later executions, which failed or were rolled back. */
  keepFirst(executions: number): void {
    for (const count of this.rowCounts.splice(executions)) this.counted -= count;
    const [rows, bytes] = this.ends?.slice(2 * executions - 2) ?? [];
    if (rows === undefined) return;
    if (this.held) this.held.keepFirst(rows);
    else this.rows.takeBack(rows, bytes!);
  }

  warn(warning: ServerMessage): void {
    if ((this.warnings ??= []).length < MAX_WARNINGS) this.warnings.push(warning);
  }

  /** Writes the rows that were held back, with whatever the catalog knows by now. */
  *release(): Steps {
    const { held } = this;
    this.held = undefined;
    this.shape = this.catalog.shapeOf(this.fields, this.rawText);
    let bytesInStep = 0;
    for (const [size, pieces] of held?.take() ?? []) {
      const large = size > PIECE_BYTES ? this.largeRow() : undefined;
      for (const piece of pieces) {
        if (large) large.push(piece, 0, piece.length);
        else this.row(piece, 0, piece.length);
        if ((bytesInStep += piece.length) < PIECE_BYTES) continue;
        bytesInStep = 0;
        yield;
      }
      large?.finish();
    }
  }

  result(): Result {
    if (!this.started) this.start();
    const { rows, command, warnings } = this;
    const { columns } = this.shape;
    const rowCount = columns.length === 0 || WRITES.has(command ?? '') ? this.counted : rows.count;
    return { columns, rows: rows.finish(), rowCount, truncated: rows.truncated, command, warnings };
  }

  private *readLarge(row: LargeRow): Reading {
    if (!this.started) this.start();
    // The number of cells.
    yield* row.take(2);
    yield* readSizedCells(row, this.shape.decoders);
  }

  // Not before the first row, so that a stream which fails at once has sent nothing and can be rerun.
  private start(): void {
    this.started = true;
    this.rows.start(this.shape.columns);
  }
}
