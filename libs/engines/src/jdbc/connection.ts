import type {
  BatchItem,
  BatchOptions,
  BatchOutcome,
  ConnectOptions,
  Connection,
  Description,
  ExecuteOptions,
  Probe,
  Result,
  Statement,
  TransactionOptions,
  ValueType,
} from '../contract.js';
import { ConnectionLostError, OutriggerError, unsent } from '#errors/errors.js';
import type { Json } from '../values/json.js';
import { parseRows, RowWriter } from '../values/row-writer.js';
import type { Channel, RowSink } from './bridge/channel.js';
import type { DriverColumn, DriverType, Failure, Frame, Request } from './bridge/protocol.js';
import { jsonDecoder, Output, type Shape } from './output.js';
import type { JdbcConnectionSettings } from './product.js';
import type { InsertFacts } from './statement-facts.js';
import { valueTypeOf } from './types.js';

/** An `execute` request. */
export type Execution = Partial<InsertFacts> & {
  sql: string;
  sets: readonly (readonly Json[])[];
  types?: readonly (string | null)[];
  /** Ask the driver for generated keys. */
  keys?: boolean;
  /** Those include columns that the statement supplied. */
  keysAreColumns?: boolean;
  /** Several sets may go through `executeBatch`: a rollback undoes all that the statement does. */
  batches?: boolean;
  /** Keep the statement prepared. */
  keep?: boolean;
  /** Outside a transaction, run each set in one of its own. */
  ownTransaction?: boolean;
  /** Nothing but the commit of that transaction can make the work stand. */
  revocable?: boolean;
  /** It may change the auto-commit mode, or give a count before its rows. */
  arbitrary?: boolean;
  /** The most rows to send. A statement runs on to its end unless it `stops`. */
  limit?: number;
  /** It cannot write, so nothing is lost by stopping at `limit`. */
  stops?: boolean;
  select?: boolean;
};

export interface Plan {
  execution: Execution;
  /** Why the set after the last of `execution.sets` cannot be sent. */
  unsendable?: Error;
  /** From a position in the text that the server saw, to one in the statement. */
  position?: (position: number) => number | undefined;
}

export interface ItemOutcome {
  /** Left out when it failed before any set had finished. */
  result?: Result;
  error?: Error;
}

const MAX_JDBC_ROWS = 2 ** 31 - 1;

/** What all products share: requests to the bridge, parameter sets, and transactions. */
export abstract class JdbcConnection implements Connection {
  /** The open transaction was begun read-only. */
  protected readOnly = false;
  /** The transaction must not commit, though the driver would let it. */
  protected doomed = false;
  /** The open transaction is the engine's own, and the scrub that comes next will roll it back. */
  protected rollbackOwed = false;
  /** Even in auto-commit mode, a statement that fails or is only prepared can leave a transaction open. */
  protected beginsImplicitly = false;
  /** How many cancels have been asked for. */
  protected cancels = 0;

  constructor(
    protected readonly channel: Channel,
    protected readonly settings: JdbcConnectionSettings,
  ) {}

  abstract setUp(purpose: ConnectOptions['purpose']): Promise<void>;
  abstract setLockTimeout(ms: number): Promise<void>;
  protected abstract probeProduct(): Promise<Probe>;
  protected abstract plan(item: BatchItem): Plan | Promise<Plan>;
  /** Whether a SELECT may write, through a function. */
  protected abstract mayWrite(select: string): boolean | Promise<boolean>;
  protected abstract startTransaction(options: TransactionOptions): Promise<unknown>;
  /** Ends a transaction that was begun read-only, so that no write can commit. */
  protected abstract commitReadOnly(): Promise<void>;
  /** What makes the connection fresh after a rollback; undefined where nothing can. */
  protected abstract resetStatements(): string[] | undefined;
  protected abstract toError(failure: Failure): Error;

  get transaction(): Connection['transaction'] {
    const { transaction } = this.channel;
    if (this.rollbackOwed) return 'none';
    return this.doomed && transaction === 'open' ? 'failed' : transaction;
  }

  async probe(): Promise<Probe> {
    const { roleQuery } = this.settings.jdbc;
    if (roleQuery === undefined) return this.probeProduct();
    const [[answer] = []] = await this.ownRows<Json[]>(roleQuery);
    const role = typeof answer === 'string' ? answer.trim().toLowerCase() : undefined;
    if (role !== 'primary' && role !== 'secondary' && role !== 'standard') {
      throw new OutriggerError('sql_error', 'jdbc.roleQuery must return primary, secondary or standard.');
    }
    const writable = role !== 'secondary';
    return { role: writable ? 'primary' : 'secondary', writable, replicated: role !== 'standard' };
  }

  async execute({ params, ...statement }: Statement, options: ExecuteOptions): Promise<Result> {
    const { cancels } = this;
    const wrapped = options.readOnly === true && this.transaction === 'none';
    if (wrapped) await this.begin({ readOnly: true });
    const { result, error } = await this.runItem(
      { ...statement, paramSets: [params] },
      options.rows,
      cancels,
    );
    // Rolled back, never committed: whatever got past READ ONLY is undone.
    if (wrapped && options.scrubFollows) this.rollbackOwed = true;
    else if (wrapped && !(error instanceof ConnectionLostError)) await this.rollback();
    if (error) throw error;
    return { ...result!, rowCounts: undefined };
  }

  async executeBatch(items: BatchItem[], options: BatchOptions): Promise<BatchOutcome> {
    const { cancels } = this;
    const results: Result[] = [];
    for (const [statementIndex, item] of items.entries()) {
      const { result, error } = await this.runItem(item, new RowWriter(options.rows), cancels);
      if (result) results.push(result);
      if (!error) continue;
      const paramSetIndex = result?.rowCounts?.length ?? 0;
      if (error instanceof OutriggerError) Object.assign(error.fields, { statementIndex, paramSetIndex });
      return { results, error };
    }
    return { results };
  }

  async describe({ sql, params }: Statement): Promise<Description> {
    const reply = await this.request({ op: 'describe', sql, columns: true }).catch(unsent);
    const described = reply.params!.map((type) => this.valueTypeOf(type));
    return {
      params: described.length > 0 ? described : params.map(() => ({ type: 'unknown', kind: 'text' })),
      columns: this.shapeOf(reply.columns!).columns,
    };
  }

  async begin(options: TransactionOptions): Promise<void> {
    if (this.rollbackOwed) await this.rollback().catch(unsent);
    await this.startTransaction(options).catch(unsent);
    this.readOnly = options.readOnly === true;
  }

  async commit(): Promise<void> {
    if (this.transaction === 'failed') {
      await this.rollback().catch(unsent);
      const detail = 'The transaction had failed, so it was rolled back, not committed.';
      throw new OutriggerError('sql_error', detail, { sqlState: '25P02' });
    }
    if (this.readOnly) await this.commitReadOnly();
    else await this.endTransaction('commit');
  }

  rollback(): Promise<void> {
    return this.endTransaction('rollback');
  }

  async scrub(): Promise<boolean> {
    const statements = this.resetStatements();
    // Its locks must be gone before the next borrower starts, also when it is to be replaced.
    if (!statements) await this.rollback();
    else await this.request({ op: 'reset', statements, endsImplicit: this.beginsImplicitly });
    this.readOnly = this.doomed = this.rollbackOwed = false;
    return statements !== undefined;
  }

  cancel(): Promise<void> {
    this.cancels++;
    return this.channel.cancel();
  }

  close(): Promise<void> {
    return this.channel.close();
  }

  destroy(reason: string): void {
    this.channel.destroy(reason);
  }

  /** Sends the bridge a request, and rejects if it fails. */
  async request(request: Request, sink?: RowSink, payload?: Buffer): Promise<Frame> {
    const reply = await this.channel.request(request, sink, payload);
    const error = this.errorOf(reply, true);
    if (error) throw error;
    return reply;
  }

  outputTo(rows: RowWriter): Output {
    return new Output(rows, (columns) => this.shapeOf(columns));
  }

  shapeOf(columns: readonly DriverColumn[]): Shape {
    const described = columns.map((column) => ({ name: column.name, ...this.valueTypeOf(column) }));
    return { columns: described, decoders: described.map(jsonDecoder) };
  }

  /** Runs one of the engine's own statements, written with `?`. It counts as leaving nothing behind. */
  async own(
    sql: string,
    params: readonly Json[] = [],
    more: Partial<Execution> = {},
    rows = new RowWriter(),
  ): Promise<Result> {
    const output = this.outputTo(rows);
    return output.result(
      await this.request({ op: 'execute', sql, sets: [params], ...more }, output.sink),
      true,
    );
  }

  /** As `own`, with `pieces` joined as the first parameter. They go one by one, since all connections share a pipe. */
  async ownWithBytes(sql: string, pieces: Iterable<Buffer>, params: readonly Json[]): Promise<void> {
    let piece = 0;
    let last: Buffer | undefined;
    for (const next of pieces) {
      if (last) await this.request({ op: 'stage', piece: piece++ }, undefined, last);
      last = next;
    }
    await this.request(
      { op: 'execute', sql, sets: [[null, ...params]], types: ['binary'], piece },
      undefined,
      last,
    );
  }

  async ownRows<Row>(
    sql: string,
    params: readonly Json[] = [],
    more: Partial<Execution> = {},
  ): Promise<Row[]> {
    return parseRows<Row>((await this.own(sql, params, more)).rows);
  }

  protected valueTypeOf(type: DriverType): ValueType {
    return valueTypeOf(type);
  }

  protected async endTransaction(op: 'commit' | 'rollback'): Promise<void> {
    try {
      if (this.channel.transaction !== 'none') await this.request({ op });
    } finally {
      this.readOnly = this.doomed = this.rollbackOwed = false;
    }
  }

  /** A cancel can come between two requests of one call. `cancels` is the count when the call began. */
  protected throwIfCancelledSince(cancels: number): void {
    if (this.cancels !== cancels) throw new OutriggerError('timeout', 'The statement was cancelled.');
  }

  protected async runItem(item: BatchItem, rows: RowWriter, cancels: number): Promise<ItemOutcome> {
    try {
      const { execution, unsendable, position } = await this.plan(item);
      if (execution.sets.length === 0) return { error: unsendable };
      const select = item.verb === 'select';
      // One more than asked for shows whether any were left out.
      const limit = rows.maxRows < MAX_JDBC_ROWS ? rows.maxRows + 1 : undefined;
      const stops = select && limit !== undefined && (this.readOnly || !(await this.mayWrite(item.sql)));
      this.throwIfCancelledSince(cancels);
      const output = this.outputTo(rows);
      const reply = await this.channel.request(
        { op: 'execute', ...execution, select, limit, stops },
        output.sink,
      );
      this.doomed = (this.doomed || reply.doomed === true) && this.channel.transaction !== 'none';

      const error = this.errorOf(reply, !select) ?? unsendable;
      if (error instanceof OutriggerError && error.fields.position && position) {
        error.fields.position = position(error.fields.position);
      }
      const rowCounts = reply.counts ?? [];
      if (reply.unreplicated) rowCounts.pop();
      if (error && rowCounts.length === 0) return { error };
      return { result: { ...output.result(reply, item.verb === 'dml'), rowCounts }, error };
    } catch (error) {
      return { error: error as Error };
    }
  }

  private errorOf({ failure, committed, unreplicated }: Frame, writes: boolean): Error | undefined {
    if (unreplicated) {
      return new OutriggerError(
        'outcome_unknown',
        'The commit was cancelled before a synchronous standby confirmed it. The primary has it, and a failover could still lose it.',
      );
    }
    if (!failure) return undefined;
    const error = this.toError(failure);
    if (!(committed && writes && error instanceof OutriggerError)) return error;
    const detail = `The statement ran and may have committed, but its result was not read: ${error.message}`;
    return new OutriggerError('outcome_unknown', detail, error.fields);
  }
}
