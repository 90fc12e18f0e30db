// Reads a row of the ledger, whose answer can be as large as any result.
import type { Steps } from '#memory/pace.js';
import { parseRows } from './values/row-writer.js';

// Whole groups of base64.
const PIECE_BYTES = 256 * 1024;
const QUOTE = 0x22;

/** `row` is the JSON of a request's hash, an answer and at most one more cell. The answer is written over its base64. */
export function* readLedgerRow(row: Buffer): Steps<[hash: string, answer: Buffer | null, more: string]> {
  if (row.length === 0) throw new RangeError('The row of the ledger was not read');
  const start = row.indexOf(',') + 2;
  if (row[start - 1] !== QUOTE) return parseRows<[string, null, string]>(row)[0]!;
  const end = row.indexOf(QUOTE, start);
  const others = Buffer.concat([row.subarray(0, start), row.subarray(end)]);
  const [hash, , more] = parseRows<[string, string, string]>(others)[0]!;
  let length = 0;
  for (let at = start; at < end; at += PIECE_BYTES, yield)
    length += row.write(row.toString('latin1', at, Math.min(end, at + PIECE_BYTES)), length, 'base64');
  return [hash, row.subarray(0, length), more];
}
