import { ConnectionLostError, type OutriggerError } from '#errors/errors.js';
import { CellExchange, Exchange } from './exchange.js';
import { Messages, SCRATCH } from './messages.js';
import { onlyOnBackend } from './pooler.js';
import type { Baseline } from './session-settings.js';
import type { Wire } from './wire.js';

const nameOf = (index: number): string => `outrigger_r${index}`;

/** Differs after each time that the server has read the statement anew. */
const STAMP = "pg_catalog.timestamp_hash_extended('now', 0)::pg_catalog.text";

/**
 * Runs first, as the unnamed statement. It frees advisory locks and reseeds random(), which DISCARD ALL leaves
 * predictable. Then it scans the prepared statements, and fails if the borrower has run PREPARE: the named ones
 * below might then be the borrower's own.
 *
 * The scan's cost grows with their number, so it is skipped if `$2` is the current stamp. The server reads a
 * statement anew when a relation that it mentions has changed, so DDL on one of `watched` brings the scan back
 * in the same scrub. `concat` keeps the planner from deciding that by itself.
 */
function check(watched: Iterable<number>): string {
  const mentions = [0, ...watched].map((id) => `'${id}'::pg_catalog.regclass`);
  return `select ${STAMP}, (select true from pg_catalog.pg_prepared_statement() where case when from_sql
      then pg_catalog.concat('Outrigger is dropping the prepared statement ', name)::pg_catalog.int4 is null end)
    where case when false then array[${mentions.join()}] is null
      when pg_catalog.pg_advisory_unlock_all() is null or pg_catalog.setseed($1) is null then true
      else ${STAMP} operator(pg_catalog.<>) pg_catalog.concat($2::pg_catalog.text) end`;
}

/** With the check, what DISCARD ALL does, short of dropping Outrigger's statements and their plans. */
const RESETS = ['CLOSE ALL', 'RESET ROLE', 'RESET ALL', 'UNLISTEN *', 'DISCARD TEMP', 'DISCARD SEQUENCES'];

/** Prepared beside them. A borrower's statement of such a name could end no transaction, and the scan would find it. */
const BRACKETS = {
  outrigger_b: 'BEGIN READ ONLY',
  outrigger_e: 'ROLLBACK',
  outrigger_n: 'ROLLBACK AND CHAIN',
  outrigger_k: 'END',
};
const running = (name: keyof typeof BRACKETS): Buffer => new Messages().bind(name).execute().take();
export const PREPARED_BEGIN_READ_ONLY = running('outrigger_b');
const ROLLBACK = running('outrigger_e');
const ROLLBACK_AND_CHAIN = running('outrigger_n');
const COMMIT = running('outrigger_k');

const SEED = Buffer.alloc(8, 0xff);

/** A scrub's messages without their Sync, and where its seed goes. */
interface Encoded {
  bytes: Buffer;
  seedAt: number;
}

/** Makes a connection equal to a fresh one. */
export class Scrubber {
  /** Whether a scrub gives a fresh connection's equal. Otherwise it only rolls back. */
  reusable = false;
  /** As of the last scan. Behind a pooler there is none, since each scrub parses its check again. */
  stamp: string | undefined;
  private watched = new Set<number>();
  /** A borrower has dropped one of Outrigger's statements. */
  private lacksStatement = false;
  private resets = RESETS;
  /** Behind a pooler: a statement that fails on any backend but the first. */
  private sameBackend: string | undefined;
  private withScan: Encoded | undefined;
  private withoutScan: Encoded | undefined;
  /** A scrub that went out with the borrower's statement. */
  private sent: CellExchange | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly onStatementsDropped: () => void,
  ) {}

  /** Prepares the scrub on a new connection, and runs it, so that the first borrower is like the others. */
  async prepare({ restore, reusable }: Baseline, pooledBackendPid: number | undefined): Promise<void> {
    this.reusable = reusable;
    if (!reusable) return;
    // Its row is computed and skipped, since a scrub's only row is that of a scan.
    if (restore) this.resets = [...RESETS, `${restore} offset 1`];
    if (pooledBackendPid !== undefined) this.sameBackend = `SELECT ${onlyOnBackend(pooledBackendPid)}`;
    await this.prepareAndRun();
  }

  watches(relationIds: readonly number[]): boolean {
    return relationIds.every((id) => this.watched.has(id));
  }

  /** Scrubs, and from then on has the stamp change with any of these relations. */
  watch(relationIds: readonly number[]): Promise<void> {
    this.watched = new Set(relationIds);
    return this.prepareAndRun();
  }

  /**
   * Adds the scrub to `messages`, behind a Sync, and returns its receiver. `inert` says that under the current stamp
   * the borrower's one statement cannot have run PREPARE.
   */
  appendTo(messages: Messages, inert = false): CellExchange {
    this.appendSteps(messages, inert);
    messages.sync();
    return (this.sent = new CellExchange());
  }

  /**
   * Ends an inert read's transaction and scrubs, in as many Executes as it returns. With a `receiver` a Sync follows.
   * Otherwise the scrub commits by itself, so that no later rollback undoes it.
   */
  appendAfterRollback(messages: Messages, receiver: CellExchange | undefined): number {
    messages.bytes(receiver ? ROLLBACK : ROLLBACK_AND_CHAIN);
    this.appendSteps(messages, true);
    if (receiver) messages.sync();
    else messages.bytes(COMMIT);
    this.sent = receiver;
    return this.resets.length + (receiver ? 2 : 3);
  }

  /** The scrub that was sent along may have been skipped, so `finish` is to send another. */
  disregardSent(error: Error | undefined): void {
    this.lacksStatement = (error as OutriggerError | undefined)?.native?.code === '26000';
    this.sent = undefined;
  }

  /** Waits for the scrub that was sent along, or sends one. Rejects if the connection cannot be made clean. */
  async finish(): Promise<void> {
    const { wire } = this;
    if (!this.reusable) return this.rollBack();
    if (!this.sent) {
      const messages = new Messages();
      if (wire.transaction !== 'none') messages.command('ROLLBACK');
      const exchange = this.appendTo(messages);
      wire.send(messages.take(), exchange);
    }
    const exchange = this.sent!;
    this.sent = undefined;
    await exchange.done;
    if (exchange.error instanceof ConnectionLostError) throw exchange.error;
    this.noteStamp(exchange);
    // SET SESSION AUTHORIZATION is rare and reported, so the quick scrub leaves it to the full one.
    if (
      exchange.error ||
      this.lacksStatement ||
      wire.transaction !== 'none' ||
      wire.changedParameters.has('session_authorization')
    ) {
      await this.discardAll();
    }
  }

  private appendSteps(messages: Messages, inert: boolean): void {
    const { bytes, seedAt } = inert
      ? (this.withoutScan ??= this.encode(this.stamp))
      : (this.withScan ??= this.encode());
    bytes.writeDoubleBE(Math.random() * 2 - 1, seedAt);
    messages.bytes(bytes);
  }

  private encode(stamp = ''): Encoded {
    const messages = new Messages();
    // The unnamed statement could be that of another of the pooler's clients.
    if (this.sameBackend) messages.command(this.sameBackend).close(SCRATCH).parse('', check([]));
    else messages.close(SCRATCH);
    messages.bind('', [SEED, stamp]).execute();
    for (const index of this.resets.keys()) messages.bind(nameOf(index)).execute();
    const bytes = Buffer.from(messages.take());
    return { bytes, seedAt: bytes.lastIndexOf(SEED) };
  }

  private noteStamp({ cell }: CellExchange): void {
    if (cell === undefined || cell === this.stamp || this.sameBackend) return;
    this.stamp = cell;
    this.withoutScan = undefined;
  }

  private async rollBack(): Promise<void> {
    if (this.wire.transaction !== 'none') await this.run(new Messages().command('ROLLBACK'));
  }

  private async discardAll(): Promise<void> {
    await this.rollBack();
    if (this.sameBackend) await this.run(new Messages().command(this.sameBackend));
    this.lacksStatement = false;
    this.onStatementsDropped();
    await this.run(new Messages().command('DISCARD ALL'));
    await this.prepareAndRun();
  }

  private async prepareAndRun(): Promise<void> {
    const messages = new Messages();
    // A pooler that resets nothing can hand over a backend with the statements of an earlier connection.
    this.resets.forEach((sql, index) => messages.close(nameOf(index)).parse(nameOf(index), sql));
    for (const [name, sql] of Object.entries(BRACKETS)) messages.close(name).parse(name, sql);
    messages.parse('', check(this.watched));
    const exchange = this.appendTo(messages);
    this.sent = undefined;
    await this.exchange(messages, exchange);
    this.noteStamp(exchange);
  }

  private run(messages: Messages): Promise<void> {
    return this.exchange(messages.sync(), new Exchange());
  }

  private async exchange(messages: Messages, exchange: Exchange): Promise<void> {
    this.wire.send(messages.take(), exchange);
    await exchange.done;
    if (exchange.error) throw exchange.error;
  }
}
