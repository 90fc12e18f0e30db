// The part of the engine contract that every engine has: a driver, its connections, and what they take and give.
import type { ServerMessage } from '#errors/errors.js';
import type { Verb } from './sql/classify.js';
import type { Column, ValueType } from './values/columns.js';
import type { Json } from './values/json.js';
import type { RowOptions, RowWriter } from './values/row-writer.js';

/** Opens connections to one server. */
export interface Driver<C extends Connection = Connection> {
  /** Rejects with a ConnectError, within `connectTimeoutMs`. */
  connect(options: ConnectOptions): Promise<C>;
  /** Frees what the connections shared. */
  close(): Promise<void>;
}

export interface ConnectOptions {
  purpose: 'work' | 'monitor';
  /** Asks for a backend for the port: a `PortSession.kind`. A refusal of that kind alone is an OutriggerError. */
  kind?: string;
  /** The address that the server's host name resolved to. TLS still verifies the name. */
  address: string;
  /** Called once if the connection ends for any reason but `close` or `destroy`, also while idle. */
  onBroken: (error: Error) => void;
}

/**
 * One connection to a server. Its operations come one at a time; only `cancel` and `destroy` may overlap
 * another. One rejects with an OutriggerError when the server or the engine refused it and the connection
 * lives on, and with a ConnectionLostError when the connection is gone. A cancelled statement rejects with
 * code `timeout`. Where the server ended the connection over a time limit and rolled the work back, such an
 * error is the `cause` of the ConnectionLostError.
 */
export interface Connection {
  /** As of the last finished operation. `failed` means that only a rollback can follow. */
  readonly transaction: 'none' | 'open' | 'failed';
  /** An engine may hold a BEGIN back for the next operation. True until the server is known to have run it. */
  readonly beginIsPending?: boolean;
  /** Rejects with a ConnectError if the server says that it cannot serve, as one without quorum does. */
  probe(): Promise<Probe>;
  /** Outside a transaction the statement has committed when this resolves. */
  execute(statement: Statement, options: ExecuteOptions): Promise<Result>;
  /**
   * Runs the items in order, pipelined where the protocol allows, and stops at the first failure. In a
   * transaction nothing commits; outside one, each parameter set commits by itself.
   */
  executeBatch(items: BatchItem[], options: BatchOptions): Promise<BatchOutcome>;
  describe(statement: Statement): Promise<Description>;
  begin(options: TransactionOptions): Promise<void>;
  /** Sends a BEGIN that is held back, and waits for its answer. */
  sendBegin?(): Promise<void>;
  /** Rejects if the server rolled back instead. A transaction begun read-only never commits a write. */
  commit(ending?: Ending): Promise<void>;
  rollback(): Promise<void>;
  /** Bounds lock waits until the next scrub; 0 means not to wait. Called outside a transaction. */
  setLockTimeout(ms: number): Promise<void>;
  /**
   * Rolls back and makes the connection equal to a fresh one. Resolves false where only a new connection
   * would be, and rejects if the scrub failed; the connection is closed in both cases.
   */
  scrub(): Promise<boolean>;
  /** Asks the server to stop the running operation. Resolves once that request can hit no later one. */
  cancel(): Promise<void>;
  /** Ends politely, and resolves within a second or so whatever the server does. */
  close(): Promise<void>;
  /** Ends at once. A running operation rejects with a ConnectionLostError. */
  destroy(reason: string): void;
}

/** What a server says of itself. */
export interface Probe {
  role: 'primary' | 'secondary';
  /** False for a secondary, and for a primary that has been made read-only. */
  writable: boolean;
  /** Whether it takes part in replication. */
  replicated: boolean;
  /** Ranks primaries that have the same `systemId`: the higher has replaced the lower. */
  timeline?: number;
  systemId?: string;
  /** Tells servers apart: equal on all connections to one running server, whatever their session settings. */
  instanceId?: string;
  /** It can give the tickets of `Engine.commits`. */
  givesTickets?: boolean;
  /** Set where several servers take writes by design. Of those that share a member, the lowest `rank` gets them. */
  multiPrimary?: { members: readonly string[]; rank: string };
  /** How far it has written, or replayed, in the form that `Positions` compares. */
  position?: string;
  /** A `position` that names the origin of each write that it holds, and so shows where two servers diverge. */
  history?: string;
  /** A secondary's own idea of its lag. With `position` it is used only while the secondary is behind. */
  lagMs?: number;
  /** Lag by secondary's name, where only the primary knows it. */
  secondaryLagMs?: Record<string, number>;
}

export interface Statement {
  /** One statement, with the engine's own placeholders. */
  sql: string;
  verb: Verb;
  /** One for each placeholder, in the JSON forms of docs/values.md. */
  params: readonly Json[];
  /** The engine's type names, by position in `params`. */
  types?: readonly (string | null | undefined)[];
  /** Set where an array stands in an IN list. */
  lists?: WrittenLists;
}

/**
 * What the array of an `IN (?)` stands for. A `guarded` one is one document, and a row that equals one of its items
 * is an error. `either` is that too, and also the list of those items that are plain text, which no document equals.
 */
export type ArrayReading = 'list' | 'whole' | 'guarded' | 'either';

/** What an engine that knows its parameters' types has to check. Positions are those in `params`. */
export interface WrittenLists {
  /** The positions that IN, ANY or ALL compares, and that hold an array in some set. */
  comparedArrays: readonly number[];
  /**
   * Each array for an `IN (?)`: where it starts, and how it was read. A `flat` one has no item that is a range or
   * an array. `left` is there if the list can be guarded.
   */
  guesses: readonly { at: number; reading: ArrayReading; flat: boolean; left?: { isField: boolean } }[];
  /** An array was kept as one value only so that there is a placeholder to describe. */
  provisional: boolean;
  /** The statement again, given for each guess how its array is to be read. */
  rewrite(readings: readonly ArrayReading[]): Pick<BatchItem, 'sql' | 'paramSets' | 'types' | 'lists'>;
}

/** In `types`, every engine takes this name for a binary parameter, whatever its own is. */
export const BINARY_TYPE = 'bytea';

/** What comes after an operation, so that the engine can send it in the same write. */
export interface Ending {
  /** `scrub` comes next, or right after the position. A statement is then the only one of its borrowing. */
  scrubFollows?: boolean;
  /** `Positions.current` comes next. */
  positionFollows?: boolean;
}

export interface ExecuteOptions extends Ending {
  rows: RowWriter;
  /** Outside a transaction: run so that no SQL can write. A refused write has code `read_only`. */
  readOnly?: boolean;
  /** Parameters and cells are the server's own text. Only for a dialect that has `rawText`. */
  rawText?: boolean;
}

export interface Rows {
  /** Never changed once given out, so an engine can reuse one array and its JSON is made once. */
  columns: readonly Column[];
  /** What `RowWriter.finish` returned. */
  rows: Buffer;
}

export interface Result extends Rows {
  /** Rows changed by a write; otherwise rows returned. */
  rowCount: number;
  /** `maxRows` left rows out. */
  truncated?: boolean;
  /** The server's word for what ran. */
  command?: string;
  warnings?: ServerMessage[];
  /** Keys that the server made without being asked by RETURNING, with every digit. */
  generatedKeys?: string[];
  /** For a batch item: the count of each parameter set. */
  rowCounts?: number[];
  /** For a routine: the JSON text of an object with its OUT values. */
  outJson?: string;
}

export interface BatchItem extends Omit<Statement, 'params'> {
  /** At least one. The rows, keys and warnings of all sets go into one result. */
  paramSets: readonly (readonly Json[])[];
}

export interface BatchOptions {
  /** For the RowWriter of each item. */
  rows: RowOptions;
  /** Where the items are a window of a longer batch: the text of the item that comes after them. */
  nextSql?: string;
  rawText?: boolean;
}

export interface BatchOutcome {
  /** One for each finished item, and one for a failed item whose earlier sets finished. */
  results: Result[];
  /** Why it stopped: an OutriggerError that has `statementIndex` and `paramSetIndex`, or a lost connection. */
  error?: Error;
}

export interface Description {
  params: readonly ValueType[];
  columns: readonly Column[];
}

export const ISOLATION_LEVELS = [
  'read_uncommitted',
  'read_committed',
  'repeatable_read',
  'serializable',
] as const;

/** Informix's own. An engine declares those that it has. */
export const EXTRA_ISOLATION_LEVELS = ['last_committed', 'cursor_stability'] as const;

export type Isolation = (typeof ISOLATION_LEVELS | typeof EXTRA_ISOLATION_LEVELS)[number];

export interface TransactionOptions {
  isolation?: Isolation;
  readOnly?: boolean;
  /** PostgreSQL's DEFERRABLE; other engines ignore it. */
  deferrable?: boolean;
  /** It will hold statements that might commit by themselves. An engine that can prevent that does. */
  forbidImplicitCommit?: boolean;
}
