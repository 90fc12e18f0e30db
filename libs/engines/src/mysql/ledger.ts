import type { Result } from '../contract.js';
import { OutriggerError } from '#errors/errors.js';
import type { Ledger } from '../features.js';
import { paced } from '#memory/pace.js';
import { readLedgerRow } from '../ledger-row.js';
import { ownQuery } from '../own-query.js';
import type { Json } from '../values/json.js';
import { RowWriter, type ByteBudget } from '../values/row-writer.js';
import type { MysqlConnection } from './connection.js';
import { backticked } from './dialect.js';
import { IN_TRANSACTION, Messages } from './messages.js';
import { countsOnly, Output } from './output.js';
import { cancelled, Errno, errnoOf } from './server-errors.js';
import { ask } from './session.js';
import { TypeCode } from './types.js';

// A sidecar that has vanished must not hold its key until TCP notices. The scrub takes the limit back.
const ABANDON_SOON = 'SET wait_timeout = 10';
// A larger one is sent as a parameter: a literal is twice its size.
const MAX_LITERAL_ANSWER = 64 * 1024;
const NOW = 'utc_timestamp(3)';

const quoted = (table: string): string => table.split('.').map(backticked).join('.');

function ddl(table: string): string {
  const hex = 'char(64) CHARACTER SET ascii NOT NULL';
  return (
    `CREATE TABLE IF NOT EXISTS ${quoted(table)} (id ${hex} PRIMARY KEY, request_hash ${hex}, answer longblob, ` +
    'expires_at datetime(3) NOT NULL, claims bigint NOT NULL DEFAULT 1, KEY (expires_at)) ENGINE = InnoDB'
  );
}

// Naming the types saves the round trip that would look them up.
function run(
  connection: MysqlConnection,
  sql: string,
  params: Json[],
  types: string[],
  budget?: ByteBudget,
): Promise<Result> {
  return connection.execute({ sql, verb: 'dml', params, types }, { rows: new RowWriter({ budget }) });
}

function hexDigits(hash: string): string {
  if (!/^[\da-f]+$/.test(hash)) throw new RangeError('Not a hash');
  return `'${hash}'`;
}

/** Resolves to the row count. On MariaDB it leaves right behind START TRANSACTION, in a script that needs that. */
async function insertClaim(connection: MysqlConnection, sql: string): Promise<number> {
  const { wire, channel } = connection;
  wire.send(new Messages().query(ABANDON_SOON).request());
  if (!wire.extended || !connection.beginIsPending) return (await run(connection, sql, [], [])).rowCount;
  const counts: number[] = [];
  const messages = new Messages().script(
    IN_TRANSACTION + sql,
    countsOnly((count) => counts.push(count)),
  );
  const { error } = await channel.operation(() => channel.exchange(messages, 1));
  await channel.confirmOpening();
  if (error) throw await connection.afterError(error);
  if (counts.length < 2) throw cancelled();
  return counts[1]!;
}

export const ledger: Ledger<MysqlConnection> = {
  ddl,

  async ensure(connection, table) {
    try {
      await connection.describeText(`select id from ${quoted(table)}`);
    } catch (error) {
      if (errnoOf(error) !== Errno.NoSuchTable) throw error;
      await ownQuery(connection, ddl(table));
    }
    if (table.includes('.')) return quoted(table);
    const [current] = await ask<{ name: string }>(connection.wire, 'select database() as name');
    return `${backticked(current!.name)}.${quoted(table)}`;
  },

  async claim(connection, table, { id, requestHash, ttlMs }, budget) {
    // Assignments see those before them, so `expires_at` comes last. Counting claims changes the row every
    // time: only then does the commit reach the binary log, and wait for a replica.
    const expiry = `${NOW} + interval ${Math.round(ttlMs) * 1000} microsecond`;
    const live = (column: string, otherwise: string): string =>
      `${column} = if(expires_at > ${NOW}, ${column}, ${otherwise})`;
    const hash = hexDigits(requestHash);
    const sql = `insert into ${table} (id, request_hash, expires_at) values (${hexDigits(id)}, ${hash}, ${expiry}) on duplicate key update
      claims = if(expires_at > ${NOW}, claims + 1, 1), ${live('request_hash', hash)}, ${live('answer', 'null')}, ${live('expires_at', expiry)}`;
    const rowCount = await insertClaim(connection, sql);
    connection.transactions.claim = {
      isCommitted: async () =>
        (await run(connection, `select 1 from ${table} where id = ?`, [id], ['char'])).rowCount > 0,
      commit: async () => void (await run(connection, sql, [], [])),
    };
    // An update counts as two rows.
    if (rowCount === 1) return undefined;

    const { rows } = await run(
      connection,
      `select request_hash, answer, claims from ${table} where id = ? limit 1 for update`,
      [id],
      ['char'],
      budget,
    );
    const [storedHash, answer, claims] = await paced(readLedgerRow(rows));
    if (answer !== null) return { requestHash: storedHash, answer };
    // It had expired.
    if (Number(claims) === 1) return undefined;
    throw new OutriggerError(
      'outcome_unknown',
      'An earlier request with this Idempotency-Key ended its own transaction, so its answer was not recorded. It is not run again.',
    );
  },

  async store(connection, table, id, answer) {
    // The ledger's row and the write are committed together, or the key proves nothing.
    if (connection.transaction === 'none') {
      throw new OutriggerError(
        'outcome_unknown',
        'The statement ended its transaction, so its Idempotency-Key was not recorded.',
      );
    }
    if (connection.wire.extended && answer.length <= MAX_LITERAL_ANSWER) {
      const sql = `update ${table} set answer = x'${answer.toString('hex')}' where id = ${hexDigits(id)}`;
      if (Buffer.byteLength(sql) <= connection.channel.scriptRoom) {
        connection.transactions.beforeCommit = sql;
        return;
      }
    }
    const sql = `update ${table} set answer = ? where id = ?`;
    const values = [
      { code: TypeCode.Blob, value: answer },
      { code: TypeCode.String, value: id },
    ];
    const [text, output] = [connection.texts.get(sql), new Output(new RowWriter(), 'dml', connection.zone)];
    await connection.channel.operation(() =>
      connection.run({ sql, values, warnings: [], verb: 'dml', text, output }),
    );
  },

  async purge(connection, table, limit) {
    const sql = `delete from ${table} where expires_at < ${NOW} order by expires_at, id limit ?`;
    return (await run(connection, sql, [limit], [])).rowCount;
  },
};
