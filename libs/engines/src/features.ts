// The optional parts of the engine contract. Each works on a connection that libs/query has borrowed.
import type { Connection, Description, Result, Statement } from './connection.js';
import type { Column } from './values/columns.js';
import type { Json } from './values/json.js';
import type { ByteBudget, RowWriter } from './values/row-writer.js';

/** Replication positions, for lag and read-your-writes. Callers treat them as opaque text. */
export interface Positions<C extends Connection> {
  /** A position at or past everything that this connection has committed. */
  current(connection: C): Promise<string>;
  /** The engine heeds `positionFollows`, so that `current` may come after a statement with `scrubFollows`. */
  readonly sentAlong?: boolean;
  isValid(position: string): boolean;
  /** Whether a server at `position` has everything up to `wanted`. */
  reached(position: string, wanted: string): boolean;
  /** The same offset on no timeline in particular, for servers that are slow to report a new one. */
  withoutTimeline?(position: string): string;
}

export interface SharedRead {
  readonly statement: Statement;
  readonly rows: RowWriter;
}

/**
 * Reads of several callers that go to the server in one write, each with its own scrub. None can leave a trace,
 * so any of them can be run again. It is the only operation of its borrowing.
 */
export interface SharedWrite {
  /** False if this read has to run alone. Once one has been added, `send` must follow. */
  add(read: SharedRead): boolean;
  /**
   * Gives the results in order, and none from the first failure on. Resolves once the server is done. With `atOnce`,
   * which is cheaper, none comes before the last read has ended.
   */
  send(onResult: (result: Result) => void, atOnce: boolean): Promise<void>;
}

export interface LedgerEntry {
  requestHash: string;
  answer: Buffer;
}

export interface LedgerRow {
  id: string;
  requestHash: string;
  ttlMs: number;
}

/** A claim that leaves with the next statement, which the server skips unless the claim succeeds. */
export interface PendingClaim {
  readonly succeeded: boolean;
  /** Sends it if no statement has. Rejects unless it has succeeded. */
  confirm(): Promise<void>;
}

/** The table behind `Idempotency-Key`. `id` and `requestHash` are 64 hex digits. */
export interface Ledger<C extends Connection> {
  /** What an administrator runs where Outrigger may not. `table` is `name` or `schema.name`, unquoted. */
  ddl(table: string): string;
  /** Creates the table if it is missing. Returns its quoted, qualified name, which the other methods take. */
  ensure(connection: C, table: string): Promise<string>;
  /**
   * In an open transaction: inserts the row, first waiting for any transaction that holds the same id.
   * If an unexpired row is there, returns it, and touches it so that the commit which follows waits for
   * synchronous replication as the original one should have. The answer is read within `budget`.
   */
  claim(connection: C, table: string, row: LedgerRow, budget?: ByteBudget): Promise<LedgerEntry | undefined>;
  /** Like `claim` with no round trip of its own, but it fails the transaction if there is any row with that id. */
  claimAhead?(connection: C, table: string, row: LedgerRow): PendingClaim;
  /**
   * The commit comes next. The engine may send both together, and then fails the commit in its place. `answer` is
   * valid until this resolves.
   */
  store(connection: C, table: string, id: string, answer: Buffer): Promise<void>;
  /** Stands in for `store` where the answer need never be whole in the sidecar. */
  storePieces?(connection: C, table: string, id: string, pieces: Iterable<Buffer>): Promise<void>;
  /** Deletes up to `limit` expired rows, and returns how many. */
  purge(connection: C, table: string, limit: number): Promise<number>;
}

export interface CursorOptions {
  scroll: boolean;
  /** Outlives commits, and later rollbacks once one commit has passed. */
  hold: boolean;
  /** For an updatable cursor: its one table, as written in the statement. */
  updatableTable?: string;
}

export interface Cursors<C extends Connection> {
  /** Called in an open transaction. Refuses a kind that the engine lacks with `unsupported`. */
  open(connection: C, statement: Statement, options: CursorOptions): Promise<Cursor>;
}

/** Rows kept on the server. libs/query keeps the position and knows JDBC's rules for moves. */
export interface Cursor {
  readonly columns: readonly Column[];
  /**
   * Writes up to `count` rows, from row `first` (from 1) onward or backward, and returns how many. On a
   * forward-only cursor `first` is always the row after the last one read. `first` can be past the end
   * only when going forward.
   */
  read(first: number, count: number, direction: 'forward' | 'backward', rows: RowWriter): Promise<number>;
  /** The number of rows. Scrollable cursors only. */
  size(): Promise<number>;
  /** These two act on the last row read; `values` is by the name of a column. Each returns the rows changed. */
  update(values: Record<string, Json>): Promise<number>;
  delete(): Promise<number>;
  insert(values: Record<string, Json>): Promise<Pick<Result, 'rowCount' | 'generatedKeys'>>;
  /** For servers that close cursors at a rollback to a savepoint. */
  exists?(): Promise<boolean>;
  close(): Promise<void>;
}

/** Exact names, not patterns. With no `schema`: every schema but the system's own. */
export interface MetadataFilter {
  schema?: string;
  table?: string;
  name?: string;
}

export interface TableInfo {
  schema: string;
  name: string;
  /** `table`, `view`, or the engine's word for another kind, in lower case. */
  type: string;
}

export interface ColumnInfo {
  schema: string;
  table: string;
  name: string;
  position: number;
  type: string;
  nullable: boolean;
  default: string | null;
  /** The server makes its value: an identity, serial or computed column. */
  generated: boolean;
}

export interface KeyInfo {
  schema: string;
  table: string;
  name: string;
  type: 'primary' | 'unique' | 'foreign';
  columns: string[];
  references?: { schema: string; table: string; columns: string[] };
}

export interface IndexInfo {
  schema: string;
  table: string;
  name: string;
  unique: boolean;
  columns: string[];
}

export interface RoutineInfo {
  schema: string;
  name: string;
  type: 'function' | 'procedure';
  params: RoutineParam[];
  /** The type that a function returns. */
  returns: string | null;
}

export interface RoutineParam {
  name: string | null;
  mode: 'in' | 'out' | 'inout';
  type: string;
  hasDefault: boolean;
}

export interface Metadata<C extends Connection> {
  tables(connection: C, filter: MetadataFilter): Promise<TableInfo[]>;
  columns(connection: C, filter: MetadataFilter): Promise<ColumnInfo[]>;
  keys(connection: C, filter: MetadataFilter): Promise<KeyInfo[]>;
  indexes(connection: C, filter: MetadataFilter): Promise<IndexInfo[]>;
  routines(connection: C, filter: MetadataFilter): Promise<RoutineInfo[]>;
}

/** A routine as a caller names it, with its arguments. */
export interface RoutineInvocation {
  /** Unquoted. */
  schema?: string;
  name: string;
  /** By position or by name. */
  params: readonly Json[] | Record<string, Json>;
  /** Picks among overloads; shaped like `params`. */
  types?: readonly (string | null)[] | Record<string, string>;
  /** From a JDBC escape, so `params` is expected to hold a null in the place of each OUT parameter. */
  escape?: boolean;
}

export interface RoutineResult extends Result {
  /** OUT and INOUT values, and a function's value under `return`: one row in the `array` format. */
  out: { columns: readonly Column[]; rows: Buffer };
}

export interface Routines<C extends Connection> {
  /** Outside a transaction the routine has committed when this resolves. `budget` bounds `out`. */
  invoke(
    connection: C,
    invocation: RoutineInvocation,
    rows: RowWriter,
    budget?: ByteBudget,
  ): Promise<RoutineResult>;
  /** The type of each of the invocation's `params`, and the columns of `out` or, for a set, of its rows. */
  describe?(connection: C, invocation: RoutineInvocation): Promise<Description>;
  /** True if no routine can commit a transaction begun around it, which an `Idempotency-Key` relies on. */
  readonly cannotCommit?: boolean;
  /** True if that holds at least for a transaction begun with `forbidImplicitCommit`. */
  readonly honoursForbidImplicitCommit?: boolean;
}

export interface ByteRange {
  offset: number;
  length: number;
}

/** Large objects. Each method needs an open transaction. An unknown id has code `not_found`. */
export interface LargeObjects<C extends Connection> {
  /** Whether `create` takes an `sbspace`. */
  readonly hasSbspaces?: boolean;
  create(connection: C, options?: { sbspace?: string }): Promise<string>;
  size(connection: C, id: string): Promise<number>;
  /** At most a megabyte or so at a time. */
  read(connection: C, id: string, range: ByteRange): Promise<Buffer>;
  /**
   * Like `truncate` and `delete`, this waits for other transactions' locks on the bytes it changes. An engine
   * may lock `lockLength` bytes instead: an upload of known length names them all at first, and then none.
   */
  write(connection: C, id: string, offset: number, bytes: Buffer, lockLength?: number): Promise<void>;
  truncate(connection: C, id: string, size: number): Promise<void>;
  delete(connection: C, id: string): Promise<void>;
  /** Held until `unlock` or the end of the transaction. Code `lock_timeout` leaves the transaction usable. */
  lock(
    connection: C,
    id: string,
    range: ByteRange,
    mode: 'shared' | 'exclusive',
    timeoutMs: number,
  ): Promise<void>;
  unlock(connection: C, id: string, range: ByteRange): Promise<void>;
  /** Where locks do not end with their transaction by themselves: called after it, outside any. */
  releaseLocks?(connection: C): Promise<void>;
}
