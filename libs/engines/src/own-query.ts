import type { Connection } from './contract.js';
import type { Json } from './values/json.js';
import { parseRows, RowWriter } from './values/row-writer.js';

/** Runs one of Outrigger's own statements, written with the engine's placeholders; rows come by column name. */
export async function ownQuery<Row>(
  connection: Connection,
  sql: string,
  params: Json[] = [],
): Promise<Row[]> {
  const rows = new RowWriter({ format: 'object' });
  return parseRows<Row>((await connection.execute({ sql, verb: 'other', params }, { rows })).rows);
}
