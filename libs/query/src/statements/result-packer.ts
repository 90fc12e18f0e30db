// Makes the results of a long batch small: as an engine gives them, each takes some hundred bytes beside its rows.
import type { Column, Result } from '#engines/contract.js';

export const NO_RESULT: Result = { columns: [], rows: Buffer.alloc(0), rowCount: 0 };

// On the heap.
const PLACE_BYTES = 16;
const RESULT_BYTES = 104;
const VIEW_BYTES = 104;
const COLUMN_BYTES = 160;
// So few results are left as they are.
const FEW_RESULTS = 16;
// Shorter rows keep a whole buffer of this size alive.
const SHORT_ROWS_BYTES = 256;
const SLAB_BYTES = 8 * 1024;

export class ResultPacker {
  private count = 0;
  private last: Result | undefined;
  private columnLists: Map<string, readonly Column[]> | undefined;
  private slab = NO_RESULT.rows;

  constructor(private readonly memory: { hold(bytes: number): unknown }) {}

  /** Neighbours that are alike become one object, unless they have `rowCounts`. */
  pack(result: Result): Result {
    if (++this.count <= FEW_RESULTS) return result;
    const { last } = this;
    const columns = this.shared(result.columns);
    this.memory.hold(PLACE_BYTES);
    if (last?.columns === columns && areAlike(last, result)) return last;
    this.memory.hold(RESULT_BYTES + (result.rows.length > 0 ? VIEW_BYTES : 0));
    return (this.last = { ...result, columns, rows: this.compact(result.rows) });
  }

  private compact(rows: Buffer): Buffer {
    if (rows.length === 0) return NO_RESULT.rows;
    if (rows.length > SHORT_ROWS_BYTES) return rows;
    if (this.slab.length < rows.length) this.slab = Buffer.allocUnsafeSlow(SLAB_BYTES);
    const copy = this.slab.subarray(0, rows.copy(this.slab));
    this.slab = this.slab.subarray(rows.length);
    return copy;
  }

  private shared(columns: readonly Column[]): readonly Column[] {
    if (columns.length === 0) return NO_RESULT.columns;
    let key = '';
    for (const { name, type, kind, typeId } of columns) key += `${name}\0${type}\0${kind}\0${typeId}\0`;
    const known = (this.columnLists ??= new Map<string, readonly Column[]>()).get(key);
    if (known) return known;
    this.memory.hold(columns.length * COLUMN_BYTES + key.length);
    this.columnLists.set(key, columns);
    return columns;
  }
}

function areAlike(a: Result, b: Result): boolean {
  if (a.rowCount !== b.rowCount || a.command !== b.command || a.truncated !== b.truncated) return false;
  return isPlain(a) && isPlain(b) && a.rows.length <= SHORT_ROWS_BYTES && a.rows.equals(b.rows);
}

function isPlain({ rowCounts, generatedKeys, warnings, outJson }: Result): boolean {
  return !rowCounts && !generatedKeys && !warnings && !outJson;
}
