import type { Column, Result } from '../contract.js';
import type { ByteWriter } from '../values/byte-writer.js';
import type { RowWriter } from '../values/row-writer.js';
import type { DriverColumn, Frame } from './bridge/protocol.js';

export interface Shape {
  columns: readonly Column[];
  /** For each column: writes a cell's bytes as JSON. Left out where the bridge has made them JSON already. */
  decoders?: readonly ((out: ByteWriter, source: Buffer, start: number, end: number) => void)[];
}

/** Copies the rows of one request's frames into a RowWriter. */
export class Output {
  private shape: Shape = { columns: [] };
  private started = false;

  constructor(
    private readonly rows: RowWriter,
    private readonly shapeOf: (columns: readonly DriverColumn[]) => Shape,
  ) {}

  readonly sink = (frame: Frame): Promise<void> | undefined => {
    this.take(frame);
    this.rows.flush();
    return this.rows.backpressure;
  };

  /** Takes the rows that came with the reply, and leaves the RowWriter for its owner to finish. */
  end(reply: Frame): void {
    this.take(reply);
    if (!this.started) this.start();
  }

  /** `writes`: the counts are of rows changed, even where rows are returned too. */
  result(reply: Frame, writes: boolean): Result {
    this.end(reply);
    const { rows, shape } = this;
    const counted = (reply.counts ?? []).reduce((sum, count) => sum + count, 0);
    return {
      columns: shape.columns,
      rowCount: writes || shape.columns.length === 0 ? counted : rows.count,
      rows: rows.finish(),
      truncated: rows.truncated,
      warnings: reply.warnings,
      generatedKeys: reply.keys,
    };
  }

  private take({ columns, rows: count = 0, payload }: Frame): void {
    if (columns) this.shape = this.shapeOf(columns);
    // Not before the first row, so that a stream which fails at once has sent nothing and can be rerun.
    if (count > 0 && !this.started) this.start();
    const { rows } = this;
    const { decoders } = this.shape;
    const width = this.shape.columns.length;
    for (let row = 0, at = 0; row < count && rows.beginRow(); row++) {
      for (let index = 0; index < width; index++) {
        const length = payload.readInt32BE(at);
        at += 4;
        rows.beginCell(index);
        if (length < 0) rows.null();
        else if (decoders) decoders[index]!(rows, payload, at, (at += length));
        else rows.bytes(payload, at, (at += length));
      }
      rows.endRow();
    }
  }

  private start(): void {
    this.started = true;
    this.rows.start(this.shape.columns);
  }
}
