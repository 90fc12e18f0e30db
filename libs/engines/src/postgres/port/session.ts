import type { Duplex } from 'node:stream';
import { OutriggerError } from '#errors/errors.js';
import type { Connection } from '../../contract.js';
import type {
  Interruption,
  PinReason,
  PortSession,
  SessionHost,
  SessionOptions,
  Startup,
} from '../../port.js';
import { readFields, toError } from '../server-errors.js';
import { Answers } from './answers.js';
import type { Backend, BackendClient } from './backend.js';
import { ClientMessage } from './client-message.js';
import { hangUp } from './login.js';
import {
  errorResponse,
  FromClient,
  FromServer,
  IDLE,
  int32,
  message,
  protocolViolation,
  READY,
  TERMINATE,
} from './messages.js';
import type { PostgresPort } from './port.js';
import { Recovery } from './recovery.js';
import { Reports } from './reports.js';
import { Requests } from './requests.js';
import { SessionState } from './state.js';
import { Statements } from './statements.js';
import { MessageStream } from './stream.js';

const { CopyData, CopyDone, CopyFail, Flush, FunctionCall, Query, Sync, Terminate } = FromClient;

/** How much of a message is gathered before it is sent on, and so about how much input a client can make us hold. */
const HEAD_BYTES = 64 * 1024;
/** How long what a client has left running may go on: after a hang-up, and after a Terminate. */
const GRACE_MS = { hungUp: 500, terminated: 30_000 };
/** How a server that stops, crashes or recovers takes its leave. With any other FATAL it meant to end this session. */
const SERVER_FAULTS = new Set(['57P01', '57P02', '57P03', '40001']);

/** Joins a client's socket to whichever backend it has. */
export class Session implements PortSession, BackendClient {
  private backend: Backend | undefined;
  /** From the host's `begin` to its `idle`. */
  private working = false;
  /** A statement of our own runs, which the host does not know of. */
  private renaming = false;
  private welcomed = false;
  /** Its state went with its backend, so it ends once it has its answer. */
  private stranded = false;
  private ended = false;
  private pumping = false;
  private answeredAt = 0;
  private readonly input = new MessageStream();
  private readonly statements: Statements;
  private readonly state: SessionState;
  private readonly current: ClientMessage;
  private readonly reports: Reports;
  private readonly answers: Answers;
  private readonly requests: Requests;
  private readonly recovery: Recovery;

  constructor(
    private readonly port: PostgresPort,
    readonly kind: string,
    private readonly socket: Duplex,
    private readonly startup: Startup,
    private readonly options: SessionOptions,
    private readonly host: SessionHost,
  ) {
    this.statements = new Statements(options.statementBytes, options.keep);
    this.state = new SessionState(startup.applicationName, port.functionSettings, () =>
      options.customSettings(),
    );
    this.current = new ClientMessage(this.input, this.statements);
    this.reports = new Reports(startup.applicationName, this.state);
    this.answers = new Answers(this.statements, this.state);
    this.requests = new Requests(
      this.input,
      this.current,
      this.answers,
      this.statements,
      this.state,
      options.readOnly,
      host,
    );
    this.recovery = new Recovery(
      this.input,
      this.current,
      this.requests,
      this.answers,
      this.statements,
      (bytes) => this.write(bytes),
    );
    socket.write(message(FromServer.Authentication, int32(0)));
    socket.on('data', (chunk: Buffer) => {
      if (this.ended) return;
      this.input.push(chunk);
      this.resume();
    });
    socket.on('drain', () => this.clientDrained());
    socket.on('close', () => {
      // What came before a Terminate is run, as it is by the server.
      if (!this.welcomed || !this.input.unreadEndsWith(TERMINATE)) this.end(GRACE_MS.hungUp);
      else this.clientDrained();
    });
    socket.resume();
  }

  get pins(): readonly PinReason[] {
    return this.state.pins;
  }

  get hinted(): boolean {
    return this.state.hinted;
  }

  get changed(): boolean {
    return this.state.changed;
  }

  get rowHeadBytes(): number {
    return this.answers.rowHeadBytes;
  }

  get quietSince(): number | undefined {
    return this.answers.length === 0 ? this.answeredAt : undefined;
  }

  welcome(): boolean {
    const parameters = this.backend?.parameters ?? this.port.parametersOf(this.kind);
    if (!parameters) return false;
    const { processId, secret } = this.options.key;
    const reports = this.reports.atLogin(parameters, this.backend !== undefined, this.options.readOnly);
    this.write(
      Buffer.concat([...reports, message(FromServer.BackendKey, int32(processId) + int32(secret)), READY]),
    );
    this.welcomed = true;
    return true;
  }

  async attach(connection: Connection, takesTickets: boolean): Promise<void> {
    const backend = connection as Backend;
    await this.state.apply(backend);
    if (this.ended) return;
    this.port.remember(this.kind, backend.initialParameters);
    this.backend = backend;
    backend.client = this;
    this.requests.guard.takesTickets = takesTickets;
    if (this.welcomed) this.report(backend);
  }

  async probe(): Promise<void> {
    const { backend, state, statements } = this;
    const listed = await state.probe(backend!);
    if (listed) statements.keepOnly(listed);
    if (statements.incomplete) state.pins = [...new Set([...state.pins, 'size' as const])];
    this.report(backend!);
  }

  detach(): void {
    if (this.backend) this.backend.client = undefined;
    this.backend?.throttle(false);
    this.backend = undefined;
    this.reports.nameWasReset = false;
    this.statements.leaveBackend();
  }

  lose(): Interruption | undefined {
    const { backend, working, recovery } = this;
    if (!backend) return undefined;
    const { farewell, midMessage } = backend;
    const dismissed = farewell && !farewell.panic && !SERVER_FAULTS.has(farewell.code ?? '');
    this.stranded = !this.canMove;
    if (dismissed || midMessage || (this.stranded && !working)) {
      this.end(0, farewell?.bytes ?? errorResponse('FATAL', stateLost()));
      return undefined;
    }
    const onStandby = backend.parameters.get('in_hot_standby') === 'on';
    const interruption = working ? recovery.interrupt(onStandby, !this.stranded) : undefined;
    this.working = false;
    this.detach();
    return interruption;
  }

  rerun(readOnly: boolean): void {
    this.state.abandon();
    this.recovery.rerun(readOnly);
  }

  answerCommitted(): void {
    this.state.committed();
    this.state.abandon();
    this.recovery.conclude(undefined);
    if (this.stranded || this.state.unrecorded) this.terminate(stateLost());
  }

  answerLost(error: OutriggerError): void {
    this.state.abandon();
    if (this.stranded) this.terminate(stateLost());
    else if (error.code === 'transaction_lost') this.recovery.conclude(errorResponse('ERROR', error));
    else this.terminate(new OutriggerError(error.code, error.message, { sqlState: '08006' }));
  }

  resume(): void {
    if (this.pumping || this.ended) return;
    const { input, socket } = this;
    this.pumping = true;
    try {
      while (this.welcomed && !this.ended && input.next() && this.take());
    } catch (error) {
      this.terminate(
        error instanceof OutriggerError ? error : protocolViolation('The message could not be read.'),
      );
    }
    this.pumping = false;
    if (this.ended) return;
    this.flush();
    // A little is read ahead even while nothing can be sent, so that a hang-up is seen.
    if (input.unreadBytes > HEAD_BYTES + 5 || this.backend?.isFull) socket.pause();
    else if (socket.isPaused()) socket.resume();
    this.reportBuffers();
    if (socket.destroyed && input.unreadBytes === 0) this.end(GRACE_MS.hungUp);
  }

  refuse(error: OutriggerError): void {
    const { input, recovery } = this;
    if (this.ended) return;
    const fatal = recovery.inDoubt ? this.host.rerunFailed(error) : undefined;
    if (fatal) return this.terminate(fatal);
    if (!this.welcomed || !input.next() || !input.head(HEAD_BYTES)) return this.terminate(error);
    const simple = input.type === Query || input.type === FunctionCall;
    const begins = this.current.begins;
    input.drop();
    recovery.taken();
    // Statements that are sent without regard to a failed BEGIN would each commit by themselves.
    if (begins && (this.startup.applicationName === 'psql' || this.current.pipelinesPastBatch(simple)))
      return this.terminate(error);
    this.write(errorResponse('ERROR', error));
    if (simple) this.ready();
    else this.answers.skipping = true;
    this.resume();
  }

  async cancel(): Promise<void> {
    if (!this.working || this.renaming || this.answers.length === 0) return;
    this.recovery.cancelled = true;
    await this.backend?.cancel();
  }

  terminate(error: OutriggerError): void {
    // Whatever ends it, the client must hear that its commit is in doubt.
    const { message, native } = error;
    const inDoubt = this.recovery.awaitsVerdict && error.code === 'shutting_down';
    const told = inDoubt ? Object.assign(new OutriggerError('outcome_unknown', message), { native }) : error;
    this.end(0, errorResponse('FATAL', told));
  }

  answer(stream: MessageStream): void {
    const { answers, recovery } = this;
    answers.releaseIfDue(stream);
    if (stream.type === FromServer.ParameterStatus) this.reports.relay(stream, this.backend!, this.working);
    else if (stream.type === FromServer.ReadyForQuery) {
      const hidden = answers.current?.hidden;
      answers.read(stream);
      if (!hidden) recovery.ready(this.isQuiet);
    } else if (stream.type === FromServer.Error && recovery.inDoubt) this.rerunFailed(stream);
    else if (stream.type !== FromServer.Notification) answers.read(stream);
    else {
      // A client tells its own notifications by the process id that it was given.
      if (stream.buffer.readInt32BE(stream.start) === this.backend!.processId)
        stream.buffer.writeInt32BE(this.options.key.processId, stream.start);
      stream.pass();
    }
  }

  deliver(bytes: Buffer | undefined): void {
    if (bytes) this.write(bytes);
    if (bytes && this.working) this.answeredAt = performance.now();
    if (this.socket.writableNeedDrain) this.backend!.throttle(true);
    if (
      this.working &&
      !this.renaming &&
      this.isQuiet &&
      !this.answers.skipping &&
      this.backend!.status === IDLE
    ) {
      if (this.reports.nameWasReset) return void this.rename();
      this.working = false;
      this.requests.settle();
      this.host.idle();
    }
    if (this.input.unreadBytes > 0) this.resume();
  }

  drained(): void {
    this.resume();
  }

  /** Whether the backend waits for the start of a batch. */
  private get isQuiet(): boolean {
    return this.answers.length === 0 && !this.requests.unsynced && !this.input.midMessage;
  }

  /** Deals with the current message. False if it has to wait. */
  private take(): boolean {
    const { input, answers } = this;
    const { type } = input;
    this.current.check();
    if (this.renaming || !input.head(type === CopyData ? 0 : HEAD_BYTES)) return false;
    if (type === Terminate) {
      this.end(GRACE_MS.terminated);
      return false;
    }
    if (this.working) {
      if (this.backend!.farewell) return false;
      const startsBatch = !this.requests.unsynced && answers.length > 0 && !answers.copyingIn;
      return !(startsBatch && this.host.shouldYield()) && this.send();
    }
    if (this.socket.writableNeedDrain || this.recovery.awaitsVerdict) return false;
    if (this.recovery.answerAlone()) return true;
    if (
      answers.skipping ||
      type === Sync ||
      type === Flush ||
      type === CopyData ||
      type === CopyDone ||
      type === CopyFail
    ) {
      this.recovery.taken();
      if (type === Sync) this.ready();
      answers.skipping &&= type !== Sync;
      input.drop();
      return true;
    }
    if (!this.backend && this.current.prepareBegin()) {
      this.recovery.taken();
      this.write(message(FromServer.ParseComplete));
      return true;
    }
    this.working = this.host.begin(this.current.mayPin);
    return this.working && this.send();
  }

  private send(): boolean {
    const { input, recovery } = this;
    const inTransaction = this.backend!.status !== IDLE;
    const span = inTransaction || this.answers.copyingIn ? undefined : input.span();
    if (!this.requests.send()) return false;
    recovery.sent(span);
    return true;
  }

  /** Ends a batch that no backend has seen. */
  private ready(): void {
    this.write(READY);
    this.recovery.ready(true);
  }

  private rerunFailed(stream: MessageStream): void {
    const error = toError(readFields(stream.buffer, stream.start, stream.end));
    const { hidden, statement } = this.answers.current ?? {};
    // What was to make it read-only has failed.
    const unguarded = hidden && !statement;
    const fatal = this.host.rerunFailed(unguarded ? new OutriggerError('read_only', error.message) : error);
    if (!fatal) return this.answers.read(stream);
    stream.drop();
    this.terminate(fatal);
  }

  /** Whether the record holds all that the client would miss on another backend. */
  private get canMove(): boolean {
    return !this.state.unrecorded && this.pins.length === 0 && !this.statements.incomplete;
  }

  private async rename(): Promise<void> {
    const backend = this.backend!;
    this.reports.nameWasReset = false;
    this.renaming = true;
    await this.state.restoreApplicationName(backend).catch(() => undefined);
    this.renaming = false;
    if (this.backend === backend) this.deliver(undefined);
  }

  private report(backend: Backend): void {
    if (!backend.midMessage)
      for (const report of this.reports.differences(backend.parameters)) this.write(report);
  }

  private clientDrained(): void {
    this.reportBuffers();
    this.backend?.throttle(false);
    this.resume();
  }

  private write(bytes: Buffer): void {
    if (this.socket.writable) this.socket.write(bytes);
    if (this.socket.writableNeedDrain) this.reportBuffers();
  }

  private reportBuffers(): void {
    const { input, socket } = this;
    if (!this.ended) this.host.buffered(input.unreadBytes + socket.writableLength, socket.writableNeedDrain);
  }

  private flush(): void {
    const bytes = this.input.take();
    if (bytes) this.backend!.write(bytes);
  }

  private end(graceMs: number, lastWords?: Buffer): void {
    if (this.ended) return;
    this.ended = true;
    const { backend } = this;
    this.flush();
    hangUp(this.socket, backend?.midMessage ? undefined : lastWords);
    const unfinished = this.working && (this.renaming || !this.isQuiet || this.answers.skipping);
    this.detach();
    this.statements.clear();
    this.host.ended(unfinished ? backend!.abandon(graceMs) : undefined);
  }
}

function stateLost(): OutriggerError {
  const detail = 'terminating connection because its server connection, which held its state, was lost';
  return new OutriggerError('unavailable', detail, { sqlState: '57P01' });
}
