// Reads a large row as it arrives. See values/large-row.ts.
import { LARGE_CELL_BYTES, type LargeRow, type Reading } from '../values/large-row.js';
import type { Zone } from './datetime.js';
import { Reader } from './reader.js';
import type { Shape } from './types.js';

const NULL_CELL = 0xfb;
/** By the first byte of a length, less 0xfc: how many more it has. */
const LENGTH_BYTES = [2, 3, 8];

/** A cell whose length has been read already. */
class BareCell extends Reader {
  override span(): number {
    this.at = this.source.length;
    return 0;
  }
}

export function* readLargeRow(row: LargeRow, shape: Shape, binary: boolean, zone: Zone): Reading {
  const { rows } = row;
  if (!rows.beginRow()) return;
  const decoders = binary ? shape.binary : shape.text;
  const nulls = binary ? Buffer.from(yield* row.take(1 + ((decoders.length + 9) >> 3))) : undefined;
  for (const [index, decode] of decoders.entries()) {
    rows.beginCell(index);
    const isNull = nulls && nulls[1 + ((index + 2) >> 3)]! & (1 << ((index + 2) & 7));
    const length = isNull ? undefined : (decode.width ?? (yield* readLength(row)));
    if (length === undefined) rows.null();
    else if (decode.check && length >= LARGE_CELL_BYTES) yield* row.checkedCell(length, decode.check());
    else yield* row.cell(length, decode.inPieces, (bytes) => decode(rows, new BareCell(bytes), zone));
  }
  rows.endRow();
}

function* readLength(row: LargeRow): Reading<number | undefined> {
  const first = (yield* row.take(1))[0]!;
  if (first <= NULL_CELL) return first === NULL_CELL ? undefined : first;
  const bytes = yield* row.take(LENGTH_BYTES[first - 0xfc]!);
  return bytes.readUIntLE(0, Math.min(6, bytes.length));
}
