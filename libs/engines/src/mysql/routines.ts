// Functions and procedures. Only names from the catalog become SQL.
import { invalidRequest } from '../errors.js';
import type { Routines } from '../features.js';
import { resolveOverload } from '../overloads.js';
import { RowWriter } from '../values/row-writer.js';
import type { MysqlConnection } from './connection.js';
import { backticked } from './dialect.js';
import { metadata } from './metadata.js';
import { Output } from './output.js';
import { unsent } from './server-errors.js';
import { ask } from './session.js';
import { typeByName } from './types.js';

export const routines: Routines<MysqlConnection> = {
  call: (connection, call, rows, budget) =>
    connection.channel.call(async () => {
      const schema = call.schema ?? (await currentDatabase(connection));
      const candidates = await metadata.routines(connection, { schema, name: call.name }).catch(unsent);
      // With no overloads to pick among, `types` says how a value is to be read.
      const { routine, args } = resolveOverload(candidates, call, () => true);
      const invocation = `${backticked(routine.schema)}.${backticked(routine.name)}(${args.map(() => '?').join(', ')})`;
      const params = args.map(({ value = null }) => value);
      const types = args.map(({ givenType, type }) => givenType ?? typeByName(type)?.type);

      const output = new Output(rows, 'other', connection.zone);
      const out = new Output(new RowWriter({ budget }), 'other', connection.zone);
      if (routine.type === 'procedure') output.out = out;
      const sql = output.out ? `CALL ${invocation}` : `SELECT ${invocation} AS \`return\``;
      const ran = await connection.executeInto(output.out ? output : out, {
        sql,
        verb: 'other',
        params,
        types,
      });
      const { columns, rows: values } = output.out ? out.result() : ran;
      const result = output.out ? ran : { ...output.result(), warnings: ran.warnings };
      return { ...result, out: { columns, rows: values.length > 0 ? values : Buffer.from('[]') } };
    }),
};

async function currentDatabase({ wire }: MysqlConnection): Promise<string> {
  const [row] = await ask<{ name: string | null }>(wire, 'select database() as name').catch(unsent);
  if (row!.name === null)
    throw invalidRequest('No database is in use, so the routine needs its schema, as in shop.total.');
  return row!.name;
}
