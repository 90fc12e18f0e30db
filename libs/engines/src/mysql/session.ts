// The engine's own questions to a session.
import { parseRows, RowWriter } from '../values/row-writer.js';
import { parseZone, type Zone } from './datetime.js';
import { Messages } from './messages.js';
import { Output } from './output.js';
import type { Wire } from './wire.js';

/** Runs one of the engine's own statements, unprepared. It cannot be cancelled. */
export async function ask<Row>(wire: Wire, sql: string): Promise<Row[]> {
  const output = new Output(new RowWriter({ format: 'object' }), 'other', 0);
  const exchange = wire.send(new Messages().query(sql, output).request());
  await exchange.done;
  if (exchange.error) throw exchange.error;
  return parseRows<Row>(output.result().rows);
}

const SETTINGS = `select @@time_zone as zone, @@system_time_zone as systemZone,
  @@character_set_client <=> 'utf8mb4' and @@character_set_results <=> 'utf8mb4' as inUtf8`;

/** The settings that decide how values look on the wire. */
export async function readSettings(wire: Wire): Promise<{ zone: Zone; inUtf8: boolean }> {
  const [row] = await ask<{ zone: string; systemZone: string; inUtf8: number | string }>(wire, SETTINGS);
  const { zone, systemZone, inUtf8 } = row!;
  // Any other abbreviation, even GMT, may hold for only a part of the year.
  return {
    zone: parseZone(zone === 'SYSTEM' && systemZone === 'UTC' ? 'UTC' : zone),
    inUtf8: Number(inUtf8) === 1,
  };
}
