import type { BatchItem, ConnectOptions, Isolation, Probe, TransactionOptions } from '../contract.js';
import { invalidRequest, OutriggerError, unsupported } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import { isLong } from '../sql/long-text.js';
import type { RowWriter } from '../values/row-writer.js';
import type { Channel } from './bridge/channel.js';
import type { Failure } from './bridge/protocol.js';
import { JdbcConnection, type Plan } from './connection.js';
import { standardCodeOf, toError } from './failures.js';
import { withFittingLists } from './lists.js';
import type { JdbcConnectionSettings } from './product.js';
import { Residue, type StatementFacts, type StatementReader } from './statement-facts.js';
import { Views } from './views.js';

// The constants of java.sql.Connection.
const ISOLATION: Partial<Record<Isolation, number>> = {
  read_uncommitted: 1,
  read_committed: 2,
  repeatable_read: 4,
  serializable: 8,
};

// The bridge runs the first set alone, and sends no fewer than three together.
const MIN_BATCH_SETS = 4;

const PLAIN_BEGIN = /^(BEGIN( WORK| TRANSACTION)?|START TRANSACTION)$/;
const HARMLESS_SETTING = /^SET (CURRENT )?(SCHEMA|PATH|ROLE|TIME ZONE|ISOLATION|LOCK MODE|PDQPRIORITY)\b/;

export interface StandardTraits {
  reader: StatementReader;
  /** Whether the server refuses every write in a read-only transaction. To JDBC it is only a hint. */
  enforcesReadOnly: boolean;
  /** Finds a constraint's name in the message of its violation. */
  constraintPattern?: RegExp;
  /** A cancel may not end a statement, so a write commits by a call of its own, which a cancel prevents. */
  commitsApart?: 'all' | 'plain writes';
  /** Some tables keep their changes through a rollback. */
  hasUnloggedTables?: boolean;
  /** The driver's generated keys include columns that the statement supplied. */
  keysAreColumns?: boolean;
  /** No function or sequence in a view can write. */
  viewsOnlyRead?: boolean;
}

/** A connection that relies on JDBC alone, and so has to judge by a statement's text what it may have done. */
export class StandardConnection extends JdbcConnection {
  /** The most that may have been left on the connection. */
  protected residue: Residue = Residue.None;
  private readonly views: Views;
  /** The statement that is running, if its text is too long to be remembered. */
  private long: { sql: string; facts: StatementFacts } | undefined;

  constructor(
    channel: Channel,
    settings: JdbcConnectionSettings,
    private readonly traits: StandardTraits,
    /** Keeps metadata to one database, where the driver would list them all. */
    catalog?: string,
  ) {
    super(channel, settings);
    this.views = new Views(this, catalog);
  }

  /** Whether the statement is to run in a transaction of its own. */
  commitsApart({ verb, residue }: StatementFacts): boolean {
    const { commitsApart } = this.traits;
    if (!commitsApart || this.transaction !== 'none') return false;
    if (commitsApart === 'plain writes') return residue === Residue.ThroughTriggers;
    return verb === 'dml' || verb === 'ddl' || residue === Residue.ThroughRoutines;
  }

  async setUp(purpose: ConnectOptions['purpose']): Promise<void> {
    // Run on a new connection too, so that it equals a scrubbed one and a faulty statement shows at once.
    if (purpose === 'work' && this.settings.jdbc.resetStatements?.length) await this.scrub();
  }

  setLockTimeout(ms: number): Promise<void> {
    return Promise.reject(
      unsupported('jdbc', `lockTimeoutMs (${ms}) on this database: JDBC has no call for it`),
    );
  }

  /** Refuses what a read-only transaction must not run, and notes what the rest may leave behind. */
  admit(sql: string, facts = this.factsOf(sql)): StatementFacts {
    if (this.doomed) {
      const detail = 'The server has undone this transaction or a part of it. Roll it back.';
      throw new OutriggerError('sql_error', detail, { sqlState: '25P02' });
    }
    if (!this.onlyReads(facts)) this.refuseIfReadOnly();
    if (facts.residue > this.residue) this.residue = facts.residue;
    if (facts.verb === 'ddl') this.views.forget();
    return facts;
  }

  /** `admit`, for a text that may be long. */
  async admitLong(sql: string): Promise<void> {
    this.admit(sql, await paced(this.traits.reader.inSteps(sql)));
  }

  refuseIfReadOnly(): void {
    const detail = 'The statement may write, and this is a read-only transaction.';
    if (this.readOnly) throw new OutriggerError('read_only', detail, { sqlState: '25006' });
  }

  protected onlyReads({ verb, start, residue }: StatementFacts): boolean {
    if (verb === 'select' || verb === 'savepoint' || HARMLESS_SETTING.test(start)) return true;
    // Where DDL commits by itself, a rollback would not undo what a routine did.
    return verb === 'other' && residue === Residue.ThroughRoutines && this.traits.enforcesReadOnly;
  }

  protected async probeProduct(): Promise<Probe> {
    await this.request({ op: 'validate' });
    return { role: 'primary', writable: true, replicated: false };
  }

  protected async mayWrite(select: string): Promise<boolean> {
    const { reader, viewsOnlyRead } = this.traits;
    if (this.factsOf(select).residue !== Residue.None) return true;
    return !viewsOnlyRead && this.views.includeAny(await paced(reader.namesIn(select)));
  }

  protected async plan(item: BatchItem): Promise<Plan> {
    const facts = this.admit(item.sql);
    const { sql, types, paramSets } = item.lists ? await withFittingLists(this, item) : item;
    const { verb, start, residue } = facts;
    const ownTransaction = this.commitsApart(facts);
    return {
      execution: {
        sql,
        sets: paramSets,
        types: types?.map((type) => type ?? null),
        ...facts.insert,
        keys: start.startsWith('INSERT'),
        keysAreColumns: this.traits.keysAreColumns,
        batches: verb === 'dml' && paramSets.length >= MIN_BATCH_SETS && (await this.canUndo(facts)),
        ownTransaction,
        // A routine can commit by itself.
        revocable: ownTransaction && residue === Residue.ThroughTriggers,
        // After a SET or a temporary table, the same text can mean something else.
        keep: this.residue < Residue.Direct,
        arbitrary: verb !== 'select' && verb !== 'dml',
      },
    };
  }

  /** Whether a rollback leaves nothing of the statement, so that it may be run again. */
  protected canUndo({ residue }: StatementFacts): boolean | Promise<boolean> {
    return !this.traits.hasUnloggedTables && residue === Residue.ThroughTriggers;
  }

  private factsOf(sql: string): StatementFacts {
    return this.long?.sql === sql ? this.long.facts : this.traits.reader.factsOf(sql);
  }

  protected override async runItem(
    item: BatchItem,
    rows: RowWriter,
    cancels: number,
  ): ReturnType<JdbcConnection['runItem']> {
    const { sql } = item;
    try {
      if (isLong(sql)) this.long = { sql, facts: await paced(this.traits.reader.inSteps(sql)) };
      const outcome = await this.runOrControl(item, rows, cancels);
      // It may have named a view that is yet to be made.
      if (outcome.error) this.views.forget();
      return outcome;
    } catch (error) {
      return { error: error as Error };
    } finally {
      this.long = undefined;
    }
  }

  /** A driver does not notice a transaction that SQL starts or ends, and savepoints have no common SQL. So those go through its calls. */
  private async runOrControl(
    item: BatchItem,
    rows: RowWriter,
    cancels: number,
  ): ReturnType<JdbcConnection['runItem']> {
    const { sql, verb } = item;
    const { savepoint, start } = this.factsOf(sql);
    if (!savepoint && verb !== 'commit' && verb !== 'rollback' && verb !== 'transaction') {
      return super.runItem(item, rows, cancels);
    }
    if (savepoint) {
      this.admit(sql);
      await this.request({ op: 'savepoint', sql, ...savepoint });
    } else if (verb === 'commit' || verb === 'rollback') await this[verb]();
    else if (!PLAIN_BEGIN.test(start)) {
      throw invalidRequest('Through JDBC, set up a transaction with the options of a session or a batch.');
    } else if (this.transaction === 'none') await this.begin({});
    rows.start([]);
    return { result: { columns: [], rows: rows.finish(), rowCount: 0, rowCounts: [0] } };
  }

  protected startTransaction({ isolation, readOnly }: TransactionOptions): Promise<unknown> {
    return this.request({ op: 'begin', isolation: isolation && ISOLATION[isolation], readOnly });
  }

  protected commitReadOnly(): Promise<void> {
    return this.endTransaction(this.traits.enforcesReadOnly ? 'commit' : 'rollback');
  }

  protected resetStatements(): string[] | undefined {
    return this.settings.jdbc.resetStatements ?? (this.residue === Residue.None ? [] : undefined);
  }

  protected toError(failure: Failure): Error {
    // The driver carries on in a new transaction, and a commit would keep only the later half of the work.
    if (failure.chain[0].sqlState?.startsWith('40')) this.doom();
    return this.named(toError(failure, standardCodeOf(failure)));
  }

  protected doom(): void {
    this.doomed = this.channel.transaction !== 'none';
  }

  protected named(error: OutriggerError): OutriggerError {
    if (error.code === 'constraint_violation') {
      error.fields.constraint ??= this.traits.constraintPattern?.exec(error.message)?.[1];
    }
    return error;
  }
}
