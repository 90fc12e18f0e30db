import type { Connection } from '../contract.js';
import type { Ledger } from '../features.js';
import { OutriggerError } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import { readLedgerRow } from '../ledger-row.js';
import { LARGE_PART_BYTES } from '../outlet.js';
import { ownQuery } from '../own-query.js';
import { doubleQuoted } from '../sql/dialect.js';
import type { Json } from '../values/json.js';
import { RowWriter, type ByteBudget } from '../values/row-writer.js';
import type { PostgresConnection } from './connection.js';
import { Messages, SCRATCH } from './messages.js';

// A transaction whose sidecar has vanished must not hold its key until TCP notices.
const ABANDONED_AFTER_MS = 10_000;
const ABANDON_SOON = `set_config('idle_in_transaction_session_timeout', '${ABANDONED_AFTER_MS}', true)`;
// Another sidecar created the table at the same moment.
const CREATED_MEANWHILE = new Set(['23505', '42P07', '42710']);

const quoted = (table: string): string => table.split('.').map(doubleQuoted).join('.');

const insertInto = (table: string): string => `insert into ${table} as old (id, request_hash, expires_at)
  values ($1, $2, now() + $3 * interval '1 millisecond')`;

function ddl(table: string): string {
  return (
    `CREATE TABLE ${quoted(table)} (id text COLLATE "C" PRIMARY KEY, request_hash text NOT NULL, answer bytea, ` +
    'expires_at timestamptz NOT NULL, UNIQUE (expires_at, id))'
  );
}

async function findTable(connection: Connection, table: string): Promise<string | undefined> {
  const sql = `select format('%I.%I', nspname, relname) as name
    from pg_class join pg_namespace n on n.oid = relnamespace where pg_class.oid = to_regclass($1)`;
  return (await ownQuery<{ name: string }>(connection, sql, [quoted(table)]))[0]?.name;
}

// Naming the types saves the round trip that would describe them.
function write(
  connection: Connection,
  sql: string,
  params: Json[],
  types: string[],
  budget?: ByteBudget,
): ReturnType<Connection['execute']> {
  return connection.execute({ sql, verb: 'dml', params, types }, { rows: new RowWriter({ budget }) });
}

/** Also for pgjdbc. */
export const ledger: Omit<Ledger<Connection>, 'store'> = {
  ddl,

  async ensure(connection, table) {
    const existing = await findTable(connection, table);
    if (existing) return existing;
    try {
      await ownQuery(connection, ddl(table));
    } catch (error) {
      if (!(error instanceof OutriggerError && CREATED_MEANWHILE.has(error.fields.sqlState ?? '')))
        throw error;
    }
    return (await findTable(connection, table))!;
  },

  async claim(connection, table, { id, requestHash, ttlMs }, budget) {
    const keep = (column: string): string =>
      `${column} = case when old.expires_at > now() then old.${column} else excluded.${column} end`;
    const sql = `${insertInto(table)}
      on conflict (id) do update set ${['request_hash', 'answer', 'expires_at'].map(keep).join(', ')}
      returning request_hash, answer, ${ABANDON_SOON}`;
    const { rows } = await write(
      connection,
      sql,
      [id, requestHash, ttlMs],
      ['text', 'text', 'float8'],
      budget,
    );
    const [storedHash, answer] = await paced(readLedgerRow(rows));
    return answer === null ? undefined : { requestHash: storedHash, answer };
  },

  async purge(connection, table, limit) {
    const sql = `delete from ${table} where id = any (array(
      select id from ${table} where expires_at < now() limit $1 for update skip locked))`;
    return (await write(connection, sql, [limit], ['int8'])).rowCount;
  },
};

const [BYTEA, TEXT, FLOAT8] = [17, 25, 701];

/** Sends a new key's claim with the caller's first statement, and a small answer with the commit. */
export const pipelinedLedger: Ledger<PostgresConnection> = {
  ...ledger,

  claimAhead(connection, table, { id, requestHash, ttlMs }) {
    const sql = `${insertInto(table)} returning ${ABANDON_SOON}`;
    const step = connection.prelude.addPrepared(sql, [id, requestHash, `${ttlMs}`], [TEXT, TEXT, FLOAT8]);
    return {
      get succeeded() {
        return step.done;
      },
      async confirm() {
        if (step.done) return;
        const { error } = await connection.exchange(new Messages());
        if (!step.done) throw error ?? new OutriggerError('sql_error', 'The key could not be claimed.');
      },
    };
  },

  async store(connection, table, id, answer) {
    const sql = `update ${table} set answer = $1 where id operator(pg_catalog.=) $2`;
    if (answer.length < LARGE_PART_BYTES)
      return void connection.prelude.add(sql, [answer, id], [BYTEA, TEXT]);
    // It is not copied, so it must have left before this resolves.
    const messages = new Messages().parseScratch(sql, [BYTEA, TEXT]).bind(SCRATCH, [answer, id]).execute();
    const { error } = await connection.exchange(messages);
    if (error) throw error;
  },
};
