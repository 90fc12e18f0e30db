import type { LargeRow } from '../values/large-row.js';
import { unconfirmedCommit } from './effects.js';
import type { Output } from './output.js';
import { readFields, toError } from './server-errors.js';
import { readRowDescription, type Field } from './types.js';
import { Backend, type Receiver } from './wire.js';

export interface Described {
  paramTypeIds: number[];
  fields: Field[];
}

/** Messages that end with one Execute, whose results do not matter. See `Prelude`. */
export interface PreludeStep {
  readonly bytes: Buffer;
  done: boolean;
  failed: boolean;
}

/** The answers to the messages before one Sync. `done` never rejects: look at `error` afterwards. */
export class Exchange implements Receiver {
  readonly done: Promise<void>;
  error: Error | undefined;
  /** How many Binds, and how many Executes, have finished. */
  bound = 0;
  executed = 0;
  /** One for each statement described, where no step takes the description. */
  described: Described[] | undefined;
  /** The step whose commit was cut short while it waited for a synchronous standby. */
  unreplicatedStep: number | undefined;
  /** How many Executes were known to have finished when a cancel was first sent. */
  stepAtCancel: number | undefined;
  /** Steps that went in front of its own, and have not finished. They count in none of the above. */
  prelude: PreludeStep[] | undefined;
  private settle!: () => void;

  /** `steps` has an entry for each Execute; those whose results do not matter can be left empty. */
  constructor(protected readonly steps: readonly (Output | undefined)[] = []) {
    this.done = new Promise((resolve) => (this.settle = resolve));
  }

  message(type: number, body: Buffer, start: number, end: number): void {
    if (this.prelude) return this.preludeMessage(type, body, start, end);
    switch (type) {
      case Backend.DataRow:
        return this.steps[this.executed]?.row(body, start, end);
      case Backend.BindComplete:
        this.bound++;
        return;
      case Backend.CommandComplete:
        return this.steps[this.executed++]?.completed(body.toString('latin1', start, end - 1));
      case Backend.PortalSuspended:
      case Backend.EmptyQuery:
        return this.steps[this.executed++]?.completed();
      case Backend.ParameterDescription: {
        const paramTypeIds = readParameterDescription(body, start);
        const output = this.steps[this.executed];
        if (output) output.paramTypeIds = paramTypeIds;
        else (this.described ??= []).push({ paramTypeIds, fields: [] });
        return;
      }
      case Backend.RowDescription: {
        const fields = readRowDescription(body, start);
        if (this.described) this.described.at(-1)!.fields = fields;
        else this.steps[this.executed]?.described(fields);
        return;
      }
      case Backend.Notice:
        return this.notice(body, start, end);
      case Backend.Error:
        this.error ??= toError(readFields(body, start, end));
    }
  }

  wantsRow(bytes: number): boolean {
    if (this.prelude) return false;
    // Binary comes as hex, which is half as long again as its base64.
    return this.steps[this.executed]?.rows.admits(bytes / 2) ?? false;
  }

  largeRow(): LargeRow | undefined {
    return this.steps[this.executed]?.largeRow();
  }

  drained(): Promise<void> | undefined {
    const rows = this.steps[this.executed]?.rows;
    rows?.flush();
    return rows?.backpressure;
  }

  ready(): void {
    if (this.unreplicatedStep !== undefined) this.error = unconfirmedCommit();
    this.settle();
  }

  fail(error: Error): void {
    // After the last step comes the commit, which may have gone through.
    if (this.executed >= this.steps.length) error.cause = undefined;
    this.error = error;
    this.settle();
  }

  private preludeMessage(type: number, body: Buffer, start: number, end: number): void {
    const steps = this.prelude!;
    if (type === Backend.CommandComplete) {
      steps.shift()!.done = true;
      if (steps.length === 0) this.prelude = undefined;
    } else if (type === Backend.Error) {
      steps[0]!.failed = true;
      this.error ??= toError(readFields(body, start, end));
    }
  }

  private notice(body: Buffer, start: number, end: number): void {
    const { routine, message = '', code } = readFields(body, start, end);
    // The text is translated, and the SQLSTATE is the general one; the routine's name is neither.
    if (routine === 'SyncRepWaitForLSN') this.unreplicatedStep ??= this.executed;
    // Deferred triggers speak at the commit, after the last step.
    else (this.steps[this.executed] ?? this.steps.at(-1))?.warn({ message, sqlState: code });
  }
}

/** For one of the engine's own statements. Of the first row that no step takes, it keeps the first cell, in ASCII. */
export class CellExchange extends Exchange {
  cell: string | undefined;
  /** How many Executes had finished when that row came. */
  cellStep = Infinity;

  override message(type: number, body: Buffer, start: number, end: number): void {
    if (type !== Backend.DataRow || this.steps[this.executed]) return super.message(type, body, start, end);
    const length = body.readInt32BE(start + 2);
    if (length < 0 || this.cell !== undefined) return;
    this.cell = body.toString('latin1', start + 6, start + 6 + length);
    this.cellStep = this.executed;
  }

  override wantsRow(bytes: number): boolean {
    return !this.steps[this.executed] || super.wantsRow(bytes);
  }
}

/** Apart from `message`, where its closure would cost every message an allocation. */
function readParameterDescription(body: Buffer, start: number): number[] {
  return Array.from({ length: body.readUInt16BE(start) }, (_, at) => body.readUInt32BE(start + 2 + 4 * at));
}
