import type { Column, Result } from '../contract.js';
import type { RoutineInfo, RoutineResult, Routines } from '../features.js';
import { RowWriter } from '../values/row-writer.js';
import { resolveOverload, type Argument, type Resolved } from './overloads.js';
import type { StandardConnection } from './standard-connection.js';
import { valueTypeOf } from './types.js';

/** How one call is written. */
export interface Invocation {
  sql: string;
  /** One for each `?`. */
  args: Argument[];
  /** The result set is a function's single value, and not rows. */
  givesValue?: boolean;
}

export interface RoutineTraits<C, R> {
  /** The routines of exactly this name. */
  find(connection: C, schema: string | undefined, name: string): Promise<R[]>;
  invocation(resolved: Resolved<R>, overloaded: boolean): Invocation;
}

/** Routines through CallableStatement. */
export function callableRoutines<C extends StandardConnection, R extends RoutineInfo>(
  traits: RoutineTraits<C, R>,
): Routines<C> {
  return {
    async call(connection, call, rows) {
      let candidates: R[] = [];
      // An unquoted name is stored in one letter case or the other.
      for (const fold of [
        String,
        (name: string) => name.toUpperCase(),
        (name: string) => name.toLowerCase(),
      ]) {
        candidates = await traits.find(connection, call.schema && fold(call.schema), fold(call.name));
        if (candidates.length > 0) break;
      }
      const invocation = traits.invocation(resolveOverload(candidates, call), candidates.length > 1);
      return invoke(connection, invocation, rows);
    },
  };
}

async function invoke(
  connection: StandardConnection,
  { sql, args, givesValue }: Invocation,
  rows: RowWriter,
): Promise<RoutineResult> {
  connection.admit(sql);
  const output = connection.outputTo(givesValue ? new RowWriter() : rows);
  const reply = await connection.request(
    { op: 'call', sql, args: args.map(({ mode, type, value = null }) => ({ mode, type, value })) },
    output.sink,
  );
  let result: Result = output.result(reply, false);

  const outputs = args.map((arg, index) => ({ ...arg, index })).filter((arg) => arg.mode !== 'in');
  const columns: Column[] = reply.out!.map((type, place) => {
    const { name, index } = outputs[place]!;
    return { name: name ?? String(index + 1), ...valueTypeOf(type) };
  });
  const cells = reply.out!.map(({ json }) => json);
  if (givesValue && result.columns.length > 0) {
    columns.unshift({ ...result.columns[0]!, name: 'return' });
    cells.unshift(result.rowCount === 0 ? 'null' : result.rows.toString('utf8', 1, result.rows.length - 1));
  }
  if (givesValue) {
    rows.start([]);
    result = { columns: [], rows: rows.finish(), rowCount: 0, warnings: result.warnings };
  }
  return { ...result, out: { columns, rows: Buffer.from(`[${cells.join(',')}]`) } };
}
