import { ConnectionLostError } from '#errors/errors.js';
import { paceDraining } from '#memory/pace.js';
import { LARGE_ROW_BYTES, type LargeRow } from '../values/large-row.js';
import type { RowWriter } from '../values/row-writer.js';
import { Reader } from './reader.js';
import { mayEndConnection, readError } from './server-errors.js';
import { NO_ROWS, shapeOf, type Shape } from './types.js';
import type { Wire } from './wire.js';

export const Status = {
  InTransaction: 0x1,
  Autocommit: 0x2,
  MoreResults: 0x8,
  CursorOpen: 0x40,
  LastRowSent: 0x80,
  NoBackslashEscapes: 0x200,
  OutParams: 0x1000,
  SettingsChanged: 0x4000,
  /** MariaDB only. */
  AnsiQuotes: 0x8000,
} as const;

/** Gets the results of one command. */
export interface Sink {
  /** Where the next row would go, if anywhere. */
  readonly target?: RowWriter;
  columns(shape: Shape, status: number): void;
  /** `body` is valid only during the call. */
  row(body: Buffer, start: number, end: number, binary: boolean): void;
  /** Stands in for `row`, and takes the row as it arrives. Undefined means that it is not wanted. */
  largeRow?(binary: boolean): LargeRow | undefined;
  endOfRows(warnings: number): void;
  /** A statement with no rows has finished. */
  changed(count: number, insertId: number | bigint, warnings: number): void;
}

/** The answer that one command gets. */
export interface Step {
  answer: 'results' | 'statement' | 'rows';
  sink?: Sink;
  binary?: boolean;
  isPing?: boolean;
  described?: boolean;
  /** Is told before any later step is read. With it, a refusal is no error of the exchange. */
  onAnswer?: (prepared: Prepared | undefined) => void;
}

export interface Prepared {
  id: number;
  paramCount: number;
  /** NO_ROWS unless it was to be described. */
  shape: Shape;
}

const Marker = { Ok: 0x00, LocalFile: 0xfb, Eof: 0xfe, Error: 0xff } as const;
// A row this large is no end marker and no error, whatever its first byte.
const LARGE_ROW = 4096;

/** The answers to one write. `done` never rejects: look at `error` afterwards. */
export class Exchange {
  readonly done: Promise<void>;
  finished = false;
  /** The first error, and the step that had it. */
  error: Error | undefined;
  failedStep = -1;
  /** How many steps have been answered. */
  answered = 0;
  /** The flags of its last result. */
  status = 0;
  /** By step. */
  readonly prepared: (Prepared | undefined)[] = [];
  throttled = true;
  /** The server has been asked to stop it. */
  killed = false;
  /** An error that a server ends a connection with, and that SIGNAL or another server's numbering can also give. */
  private goodbye: number | undefined;
  private state: 'head' | 'params' | 'columns' | 'rows' = 'head';
  private definitions: string[] = [];
  private columnCount = 0;
  private moreResults = false;
  private settle!: () => void;

  constructor(
    private readonly wire: Wire,
    private readonly steps: readonly Step[],
  ) {
    this.done = new Promise((resolve) => (this.settle = resolve));
  }

  packet(body: Buffer, start: number, end: number): void {
    const step = this.steps[this.answered]!;
    const marker = body[start];
    if (marker === Marker.Error) return this.failed(body, start, end);
    const isEof = marker === Marker.Eof && end - start < 9;
    if (this.state === 'rows' || step.answer === 'rows') {
      if (!isEof) return step.sink?.row(body, start, end, step.binary === true);
      step.sink?.endOfRows(body.readUInt16LE(start + 1));
      return this.endResult(body.readUInt16LE(start + 3));
    }
    if (this.state === 'head') return this.head(step, new Reader(body, start), isEof);
    if (isEof) return this.endDefinitions(step, body.readUInt16LE(start + 3));
    if (this.state === 'columns' && (step.sink || step.described))
      this.definitions.push(body.toString('latin1', start, end));
  }

  /** Whether a row that spans reads is not worth gathering. */
  refusesRow(bytes: number): boolean {
    const step = this.steps[this.answered]!;
    if (bytes < LARGE_ROW || (this.state !== 'rows' && step.answer !== 'rows')) return false;
    const rows = step.sink?.target;
    return rows !== undefined && rows.count < rows.maxRows && !rows.admits(bytes / 2);
  }

  /** For a packet whose first frame has this size: where it goes as it arrives, or nowhere, or `gather`. */
  largeRow(bytes: number): LargeRow | 'gather' | undefined {
    const { answer, sink, binary = false } = this.steps[this.answered]!;
    if (bytes < LARGE_ROW_BYTES || (this.state !== 'rows' && answer !== 'rows')) return 'gather';
    return sink && (sink.largeRow ? sink.largeRow(binary) : 'gather');
  }

  /** The input has run dry after a read of `bytes`. A promise asks for no more until it resolves. */
  drained(bytes: number): Promise<void> | undefined {
    const rows = this.steps[this.answered]?.sink?.target;
    rows?.flush();
    return this.throttled ? rows?.backpressure : paceDraining(bytes);
  }

  fail(error: Error): void {
    this.error = this.goodbye === undefined ? error : this.lost();
    this.finish();
  }

  finish(): void {
    this.finished = true;
    this.settle();
  }

  private head(step: Step, reader: Reader, isEof: boolean): void {
    const marker = reader.source[reader.at];
    if (isEof) {
      // This answers SET_OPTION. A script that is killed between two statements still promises more.
      if (this.moreResults) this.answered++;
      return this.nextStep();
    }
    if (marker === Marker.LocalFile) return this.wire.break('The server asked for a local file');
    if (marker !== Marker.Ok) {
      this.state = 'columns';
      return;
    }
    reader.at++;
    if (step.answer === 'statement') {
      const id = reader.unsigned(4);
      this.columnCount = reader.unsigned(2);
      const paramCount = reader.unsigned(2);
      this.prepared[this.answered] = { id, paramCount, shape: NO_ROWS };
      if (paramCount > 0) this.state = 'params';
      else this.afterParams();
      return;
    }
    const [count, insertId, status] = [reader.count(), reader.exactCount(), reader.unsigned(2)];
    step.sink?.changed(count, insertId, reader.unsigned(2));
    this.endResult(status);
  }

  private afterParams(): void {
    if (this.columnCount > 0) this.state = 'columns';
    else this.nextStep();
  }

  private endDefinitions(step: Step, status: number): void {
    if (this.state === 'params') return this.afterParams();
    const shape =
      this.definitions.length > 0 ? shapeOf(this.definitions.splice(0), this.wire.extended) : NO_ROWS;
    if (step.answer === 'statement') {
      this.prepared[this.answered]!.shape = shape;
      return this.nextStep();
    }
    step.sink?.columns(shape, status);
    if (status & Status.CursorOpen) this.endResult(status);
    else this.state = 'rows';
  }

  private endResult(status: number): void {
    this.wire.status = this.status = status;
    if (status & Status.SettingsChanged) this.wire.settingsChanged = true;
    this.state = 'head';
    this.moreResults = (status & Status.MoreResults) !== 0;
    if (!this.moreResults) this.nextStep();
  }

  private failed(body: Buffer, start: number, end: number): void {
    const error = readError(body, start, end);
    const step = this.steps[this.answered]!;
    if (step.isPing)
      return this.wire.break(`The server ended the connection (error ${error.fields.vendorCode})`);
    if (mayEndConnection(error)) this.goodbye ??= error.fields.vendorCode;
    if (!this.error && !step.onAnswer) [this.error, this.failedStep] = [error, this.answered];
    this.definitions = [];
    this.nextStep();
  }

  private nextStep(): void {
    this.state = 'head';
    this.moreResults = false;
    this.steps[this.answered]?.onAnswer?.(this.prepared[this.answered]);
    if (++this.answered < this.steps.length) return;
    if (this.goodbye === undefined) return this.finish();
    // A real goodbye can come after a commit, so it says nothing about the statement.
    this.finished = true;
    void this.wire.isAlive().then((alive) => (alive ? this.settle() : this.fail(this.lost())));
  }

  private lost(): ConnectionLostError {
    return new ConnectionLostError(`The server ended the connection (error ${this.goodbye})`, true);
  }
}
