import { OutriggerError } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import type { Ledger, LedgerEntry, LedgerRow } from '../features.js';
import { readLedgerRow } from '../ledger-row.js';
import { RowWriter, type ByteBudget } from '../values/row-writer.js';
import type { JdbcConnection } from './connection.js';

export interface LedgerTraits<C> {
  /** A binary type that holds an answer of any size. */
  answerType: string;
  /** What follows the columns in CREATE TABLE. */
  tableOptions?: string;
  /** Runs `work` so that it waits for other transactions' locks, where that is not the rule. */
  waitingForLocks?: <T>(connection: C, work: () => Promise<T>) => Promise<T>;
}

// The row that stopped an insert can be purged before it is read.
const MAX_TRIES = 3;

/**
 * A ledger in plain SQL. Expiry is in milliseconds by the sidecars' clocks, since date arithmetic is not
 * portable. Names stay unquoted, so that they take the database's own letter case.
 */
export function portableLedger<C extends JdbcConnection>(traits: LedgerTraits<C>): Ledger<C> {
  const { answerType, tableOptions = '', waitingForLocks = (_, work) => work() } = traits;
  const ddl = (table: string): string =>
    `CREATE TABLE ${plainName(table)} (id CHAR(64) NOT NULL PRIMARY KEY, request_hash CHAR(64) NOT NULL, ` +
    `answer ${answerType}, expires_at DECIMAL(19, 0) NOT NULL, UNIQUE (expires_at, id))${tableOptions}`;

  return {
    ddl,

    async ensure(connection, table) {
      const exists = (): Promise<boolean> =>
        succeeds(connection.own(`SELECT id FROM ${plainName(table)} WHERE 1 = 0`), 'sql_error');
      if (await exists()) return table;
      try {
        await connection.own(ddl(table));
      } catch (error) {
        // Another sidecar may have created it at the same moment.
        if (!(error instanceof OutriggerError && (await exists()))) throw error;
      }
      return table;
    },

    claim: (connection, table, row, budget) =>
      waitingForLocks(connection, () => claim(connection, table, row, budget)),

    ...storingBy((table) => `UPDATE ${table} SET answer = ? WHERE id = ?`),

    async purge(connection, table, limit) {
      const now = Date.now();
      const ids = await connection.ownRows<[string]>(`SELECT id FROM ${table} WHERE expires_at < ?`, [now], {
        select: true,
        stops: true,
        limit,
      });
      if (ids.length === 0) return 0;
      const sets = ids.map(([id]) => [id, now]);
      return (await connection.own(`DELETE FROM ${table} WHERE id = ? AND expires_at < ?`, [], { sets }))
        .rowCount;
    },
  };
}

/** `sqlFor` gives a statement that takes the answer and the id. */
export function storingBy(
  sqlFor: (table: string) => string,
): Pick<Ledger<JdbcConnection>, 'store' | 'storePieces'> {
  return {
    store: (connection, table, id, answer) => connection.ownWithBytes(sqlFor(table), [answer], [id]),
    storePieces: (connection, table, id, pieces) => connection.ownWithBytes(sqlFor(table), pieces, [id]),
  };
}

async function claim(
  connection: JdbcConnection,
  table: string,
  { id, requestHash, ttlMs }: LedgerRow,
  budget: ByteBudget | undefined,
): Promise<LedgerEntry | undefined> {
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const now = Date.now();
    const values = [requestHash, Math.round(now + ttlMs), id];
    const insert = `INSERT INTO ${table} (request_hash, expires_at, id) VALUES (?, ?, ?)`;
    if (await succeeds(connection.own(insert, values), 'constraint_violation')) return undefined;
    const takeOver = `UPDATE ${table} SET request_hash = ?, expires_at = ?, answer = NULL WHERE id = ? AND expires_at <= ?`;
    if ((await connection.own(takeOver, [...values, now])).rowCount > 0) return undefined;
    await connection.own(`UPDATE ${table} SET expires_at = expires_at + 1 WHERE id = ?`, [id]);
    const select = `SELECT request_hash, answer FROM ${table} WHERE id = ?`;
    const writer = new RowWriter({ budget });
    const { rows } = await connection.own(select, [id], {}, writer);
    if (rows.length === 0 && !writer.overBudget) continue;
    const [storedHash, answer] = await paced(readLedgerRow(rows));
    return answer === null ? undefined : { requestHash: storedHash, answer };
  }
  throw new OutriggerError(
    'serialization_failure',
    'The idempotency key is being changed by another request.',
  );
}

/** False if it fails with `expected`. */
async function succeeds(work: Promise<unknown>, expected: OutriggerError['code']): Promise<boolean> {
  try {
    await work;
    return true;
  } catch (error) {
    if (error instanceof OutriggerError && error.code === expected) return false;
    throw error;
  }
}

function plainName(table: string): string {
  if (/^[a-z_]\w*(\.[a-z_]\w*)?$/i.test(table)) return table;
  throw new OutriggerError(
    'invalid_request',
    'Through JDBC, idempotency.table takes only letters, digits and _.',
  );
}
