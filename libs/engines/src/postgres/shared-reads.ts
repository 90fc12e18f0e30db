// The messages of reads that share a write. libs/query/src/routed/shared-reads.ts decides which do.
import type { Result } from '../contract.js';
import type { SharedRead, SharedWrite } from '../features.js';
import { LargeJson } from '../values/json.js';
import { encodeParams } from './encode.js';
import type { CellExchange } from './exchange.js';
import type { InertReads } from './inert-reads.js';
import { MAX_ROW_LIMIT, Messages, type WireValue } from './messages.js';
import { Output } from './output.js';
import { PREPARED_BEGIN_READ_ONLY, PREPARED_ROLLBACK, type Scrubber } from './scrub.js';
import type { Sentinel } from './sentinels.js';
import type { StatementCache } from './statements.js';
import type { TypeCatalog } from './types.js';

/** The parts of a clean connection that a shared write needs. */
export interface SharingConnection {
  statements: StatementCache;
  inertReads: InertReads;
  scrubber: Scrubber;
  catalog: TypeCatalog;
  /** A cancel then goes on until the last of `exchanges` has ended. */
  send(bytes: Buffer, exchanges: CellExchange[]): void;
}

/**
 * Each read is inert, and goes in a read-only transaction that is rolled back, with a scrub and a Sync of its own.
 * So one whose answer is not used leaves no trace. After a failure that transaction stays, and the rest are refused.
 */
export class PostgresSharedWrite implements SharedWrite {
  private readonly messages = new Messages();
  private readonly exchanges: CellExchange[] = [];
  private readonly outputs: Output[] = [];
  /** Each runs once in a write, with its first read. DDL that comes after that changes the stamp of the scrubs. */
  private readonly sentinels: Sentinel[] = [];
  private readonly startedAt = performance.now();

  constructor(private readonly connection: SharingConnection) {}

  add(read: SharedRead): boolean {
    const { statement } = read;
    const { statements, inertReads, scrubber, catalog } = this.connection;
    const plan = inertReads.isKnown(statement.sql) && !statement.types && statements.get(statement.sql);
    if (!plan || !plan.name || statement.params.some((value) => value instanceof LargeJson)) return false;
    let values: WireValue[];
    try {
      values = encodeParams(statement.params, plan.params, statement);
    } catch {
      return false;
    }
    const { messages } = this;
    const { rows } = read;
    const output = new Output(rows, catalog, false, plan.shape);
    if (messages.length === 0) messages.reserve(2400);
    messages.bytes(PREPARED_BEGIN_READ_ONLY);
    messages.bind(plan.name, values);
    const now = performance.now();
    const steps: (Output | undefined)[] = [undefined];
    for (const sentinel of plan.sentinels!) {
      if (!sentinel.isDue(now) || this.sentinels.includes(sentinel)) continue;
      this.sentinels.push(sentinel);
      messages.bytes(sentinel.bytes);
      steps.push(undefined);
    }
    steps.push(output);
    messages.execute(rows.maxRows < MAX_ROW_LIMIT ? rows.maxRows + 1 : 0).bytes(PREPARED_ROLLBACK);
    this.exchanges.push(scrubber.appendTo(messages, true, steps));
    this.outputs.push(output);
    return true;
  }

  async send(onResult: (result: Result) => void): Promise<void> {
    const { connection, exchanges, outputs } = this;
    connection.send(this.messages.take(), exchanges);
    for (const [index, exchange] of exchanges.entries()) {
      await exchange.done;
      // A scrub gives a row when it had to scan, so the evidence was out of date.
      if (exchange.error || exchange.cell !== undefined) {
        connection.scrubber.disregardSent(exchange.error);
        return exchanges.at(-1)!.done;
      }
      onResult(outputs[index]!.result());
    }
    for (const sentinel of this.sentinels) sentinel.passed(this.startedAt);
  }
}
