// The messages of reads that share a write. libs/query/src/routed/shared-reads.ts decides which do.
import type { Result } from '../contract.js';
import type { SharedRead, SharedWrite } from '../features.js';
import { LargeJson } from '../values/json.js';
import { encodeParams } from './encode.js';
import { CellExchange } from './exchange.js';
import type { InertReads } from './inert-reads.js';
import { MAX_ROW_LIMIT, Messages, type WireValue } from './messages.js';
import { Output } from './output.js';
import { PREPARED_BEGIN_READ_ONLY, type Scrubber } from './scrub.js';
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

interface Read {
  name: string;
  values: WireValue[];
  sentinels: readonly Sentinel[];
  output: Output;
}

/** Where a read's answers come: `exchange` has run `steps` Executes once the read and its scrub are over. */
interface Answer {
  output: Output;
  exchange: CellExchange;
  steps: number;
}

/**
 * Each read is inert, and goes in a read-only transaction that is rolled back, with a scrub of its own. So one whose
 * answer is not used leaves no trace. After a failure that transaction stays, and the rest are refused or skipped.
 */
export class PostgresSharedWrite implements SharedWrite {
  private readonly reads: Read[] = [];
  /** Each runs once in a write, with its first read. DDL that comes after that changes the stamp of the scrubs. */
  private readonly sentinels: Sentinel[] = [];

  constructor(private readonly connection: SharingConnection) {}

  add(read: SharedRead): boolean {
    const { statement } = read;
    const { statements, inertReads, catalog } = this.connection;
    const plan = inertReads.isKnown(statement.sql) && !statement.types && statements.get(statement.sql);
    if (!plan || !plan.name || statement.params.some((value) => value instanceof LargeJson)) return false;
    let values: WireValue[];
    try {
      values = encodeParams(statement.params, plan.params, statement);
    } catch {
      return false;
    }
    const output = new Output(read.rows, catalog, false, plan.shape);
    this.reads.push({ name: plan.name, values, sentinels: plan.sentinels!, output });
    return true;
  }

  async send(onResult: (result: Result) => void, atOnce: boolean): Promise<void> {
    const { scrubber } = this.connection;
    const sentAt = performance.now();
    const messages = new Messages();
    messages.reserve(400 * this.reads.length);
    const exchanges: CellExchange[] = [];
    const answers: Answer[] = [];
    let steps: (Output | undefined)[] = [];
    for (const read of this.reads) {
      if (steps.length === 0) exchanges.push(new CellExchange(steps));
      const exchange = exchanges.at(-1)!;
      this.appendRead(messages, read, steps, sentAt);
      // The server flushes at each Sync, which costs it a quarter of a quick read.
      const syncs = !atOnce || read === this.reads.at(-1);
      const count = scrubber.appendAfterRollback(messages, syncs ? exchange : undefined);
      for (let step = 0; step < count; step++) steps.push(undefined);
      answers.push({ output: read.output, exchange, steps: steps.length });
      if (syncs) steps = [];
    }
    this.connection.send(messages.take(), exchanges);

    let awaited: CellExchange | undefined;
    for (const { output, exchange, steps } of answers) {
      if (exchange !== awaited) await (awaited = exchange).done;
      // A scrub gives a row when it had to scan, so the evidence was out of date.
      if (exchange.cellStep < steps || (exchange.error && exchange.executed <= steps)) {
        scrubber.disregardSent(exchange.error);
        return exchanges.at(-1)!.done;
      }
      onResult(output.result());
    }
    for (const sentinel of this.sentinels) sentinel.passed(sentAt);
  }

  private appendRead(messages: Messages, read: Read, steps: (Output | undefined)[], now: number): void {
    const { output } = read;
    messages.bytes(PREPARED_BEGIN_READ_ONLY);
    messages.bind(read.name, read.values);
    steps.push(undefined, output);
    for (const sentinel of read.sentinels) {
      if (!sentinel.isDue(now) || this.sentinels.includes(sentinel)) continue;
      this.sentinels.push(sentinel);
      messages.bytes(sentinel.bytes);
      // It gives no row, and the notices of the read's Bind come in its step.
      steps.push(output);
    }
    const { maxRows } = output.rows;
    messages.execute(maxRows < MAX_ROW_LIMIT ? maxRows + 1 : 0);
  }
}
