import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { ConnectionLostError, unsent } from '#errors/errors.js';
import type { Connection, Result, Statement } from '../../contract.js';
import { sendCancel } from '../cancel.js';
import { PostgresConnection } from '../connection.js';
import type { Handshake } from '../handshake.js';
import { onlyOnBackend } from '../pooler.js';
import { readFields, toError } from '../server-errors.js';
import { withoutUnfinishedAnswer } from './last-words.js';
import { close, FAILED, FromClient, FromServer, IDLE, message, parse, run, SYNC, utf8 } from './messages.js';
import { MessageStream } from './stream.js';

/** SQL of our own, and the values for each time that it is to run. */
export type OwnStatement = [sql: string, ...valueSets: string[][]];
type Row = (string | null)[];

/** The part of a session that can move to another backend. */
export interface SessionRecord {
  settings: Map<string, string>;
  /** The session's user, and the role that it has set. */
  user: string;
  role: string;
}

/** The session that a backend serves. */
export interface BackendClient {
  /** Passes or drops the current message. Throws if it cannot be an answer to what was sent. */
  answer(stream: MessageStream): void;
  /** How much of a row is to be gathered. */
  readonly rowHeadBytes: number;
  /** The input has run dry, and `bytes` are for the client. */
  deliver(bytes: Buffer | undefined): void;
  /** The backend takes input again. */
  drained(): void;
}

interface OwnExchange {
  rows: Row[];
  error?: Error;
  readiesLeft: number;
  settle(error: Error | undefined): void;
}

/** Named, since the unnamed statement is the client's; closed after each use, since the client can list it. */
export const SCRATCH = `outrigger_${randomBytes(8).toString('hex')}`;
const ROLLBACK = message(FromClient.Query, 'ROLLBACK\0');
const DISCARD_ALL = message(FromClient.Query, 'DISCARD ALL\0');
const CLOSE_SCRATCH = close(SCRATCH);
const CLOSE_AND_SYNC = Buffer.concat([CLOSE_SCRATCH, SYNC]);
const OWN_TIMEOUT_MS = 10_000;
const ERROR_HEAD_BYTES = 64 * 1024;
const CANCEL_AGAIN_MS = 200;
const MAX_CANCELS = 10;

/** For the rest of its transaction, undoes the start-up parameters that would change or break a query of ours. */
const NEUTRAL_SETTINGS = `select pg_catalog.set_config('statement_timeout', '0', true),
  pg_catalog.set_config('search_path', 'pg_catalog', true), pg_catalog.set_config('role', 'none', true)`;

/**
 * A connection for the port, which relays bytes. Of an ordinary connection's methods it offers only what the pool
 * calls: `probe`, `scrub`, `cancel`, `close` and `destroy`.
 */
export class Backend extends PostgresConnection {
  /** What the server has reported, kept up to date. */
  readonly parameters = new Map<string, string>();
  readonly initialParameters: ReadonlyMap<string, string>;
  readonly processId: number;
  /** What the login left in the session, as a trigger can. A scrub takes it away, so each new client is given it. */
  loginRecord: SessionRecord = { settings: new Map(), user: '', role: 'none' };
  /** Behind a pooler: the server process that it logged in to, which each scrub must reach. */
  pooledPid: number | undefined;
  /** Once it has one, it keeps it. */
  hasTemporarySchema = false;
  /** From the latest ReadyForQuery. */
  status: number = IDLE;
  client: BackendClient | undefined;
  /** The FATAL error with which the server ended the connection. */
  farewell: { code: string | undefined; panic: boolean; bytes: Buffer } | undefined;
  private readonly stream = new MessageStream();
  private own: OwnExchange | undefined;
  private cancels: Promise<unknown> | undefined;
  /** A cancel was not confirmed, and could yet hit whoever comes next. */
  private tainted = false;

  constructor(
    private readonly login: Handshake,
    onBroken: (error: Error) => void,
  ) {
    super(login, 0, onBroken);
    for (const [name, value] of login.parameters) this.parameters.set(name, utf8(value));
    this.initialParameters = new Map(this.parameters);
    this.processId = login.processId;
    login.socket.removeAllListeners('data');
    // A plain socket's chunk lies in a buffer that all of them share.
    login.onData((chunk, length) => this.receive(login.tls ? chunk : copyOf(chunk, length)));
    login.socket.on('drain', () => this.client?.drained());
    login.socket.once('close', () =>
      this.own?.settle(new ConnectionLostError('The connection closed', false)),
    );
  }

  override get transaction(): Connection['transaction'] {
    return this.status === IDLE ? 'none' : this.status === FAILED ? 'failed' : 'open';
  }

  get isFull(): boolean {
    return this.login.socket.writableNeedDrain;
  }

  /** Whether a part of a message has gone to the client. */
  get midMessage(): boolean {
    return this.stream.midMessage;
  }

  /** Serves the inherited `probe`, whose queries take no parameters and want their rows as objects. */
  override async execute({ sql }: Statement): Promise<Result> {
    const asJson = `select pg_catalog.to_json(found) from (${sql}) as found`;
    const [, ...rows] = await this.ask([
      [NEUTRAL_SETTINGS, []],
      [asJson, []],
    ]);
    return { columns: [], rows: Buffer.from(rows.join(), 'latin1'), rowCount: 0 };
  }

  write(bytes: Buffer): void {
    this.login.socket.write(bytes);
  }

  /** Stops or resumes reading, so that a slow client slows the server. */
  throttle(on: boolean): void {
    if (on && !this.own) this.login.socket.pause();
    else this.login.socket.resume();
  }

  /** Runs statements in one transaction of their own. No answer to the client may be outstanding. */
  ask(statements: OwnStatement[]): Promise<Row[]> {
    return this.exchangeOwn(own(statements), 1);
  }

  override async scrub(): Promise<boolean> {
    const first = this.status === IDLE ? [DISCARD_ALL] : [ROLLBACK, DISCARD_ALL];
    const check = this.pooledPid === undefined ? '' : `, ${onlyOnBackend(this.pooledPid)}`;
    const rest = own([
      ['RESET ROLE', []],
      // DISCARD ALL leaves random() predictable to the client that seeded it.
      [`select pg_catalog.setseed($1)${check}`, [String(Math.random() * 2 - 1)]],
    ]);
    await this.exchangeOwn([...first, ...rest], first.length + 1);
    return !this.tainted;
  }

  override async cancel(): Promise<void> {
    const sent = sendCancel(this.login).then((confirmed) => (this.tainted ||= !confirmed));
    const cancels = (this.cancels = Promise.all([this.cancels, sent]));
    await cancels;
    if (this.cancels === cancels) this.cancels = undefined;
  }

  /**
   * Ends a backend whose client has left in the middle of something, as that client's own hang-up would: a Sync
   * could commit half of its work. What still runs after `graceMs` is cancelled. Resolves once the server is done.
   */
  async abandon(graceMs: number): Promise<void> {
    const { socket } = this.login;
    const closed = socket.closed
      ? Promise.resolve()
      : new Promise((resolve) => socket.once('close', resolve));
    socket.resume().end();
    await Promise.race([closed, delay(graceMs, undefined, { ref: false })]);
    for (let cancels = 0; !socket.destroyed && cancels < MAX_CANCELS && !this.tainted; cancels++) {
      await this.cancel();
      await Promise.race([closed, delay(CANCEL_AGAIN_MS)]);
    }
    socket.destroy();
    await closed;
  }

  private async exchangeOwn(messages: Buffer[], readies: number): Promise<Row[]> {
    while (this.cancels) await this.cancels;
    const { socket } = this.login;
    if (!socket.writable) throw new ConnectionLostError('The connection closed', false);
    return new Promise<Row[]>((resolve, reject) => {
      const rows: Row[] = [];
      const timer = setTimeout(
        () => socket.destroy(new Error('The server stopped answering')),
        OWN_TIMEOUT_MS,
      );
      const settle = (error: Error | undefined): void => {
        clearTimeout(timer);
        this.own = undefined;
        if (error) reject(error);
        else resolve(rows);
      };
      this.own = { rows, readiesLeft: readies, settle };
      socket.resume().write(Buffer.concat(messages));
    }).catch(unsent);
  }

  private receive(chunk: Buffer): void {
    const { stream } = this;
    stream.push(stream.isDrained ? withoutUnfinishedAnswer(chunk) : chunk);
    try {
      while (!this.farewell && stream.next() && stream.head(this.headBytes(stream))) this.dispatch(stream);
    } catch (error) {
      this.login.socket.destroy(new Error(`Its answer could not be read (${(error as Error).message})`));
    }
    if (this.farewell)
      this.login.socket.destroy(new Error(`The server ended it (SQLSTATE ${this.farewell.code})`));
    const bytes = stream.take();
    this.client?.deliver(bytes);
  }

  /** How much of a message must be in hand. Those that can be large are streamed. */
  private headBytes({ type, size }: MessageStream): number {
    if (size < 0) throw new RangeError('a negative length');
    if (type === FromServer.DataRow) return this.own ? size : (this.client?.rowHeadBytes ?? 0);
    if (type === FromServer.Error) return ERROR_HEAD_BYTES;
    return type === FromServer.CopyData || type === FromServer.Notice || type === FromServer.FunctionResult
      ? 0
      : size;
  }

  private dispatch(stream: MessageStream): void {
    const { type, buffer, start, end } = stream;
    const { own, client } = this;
    if (type === FromServer.ReadyForQuery) {
      this.status = buffer[start]!;
      if (own && --own.readiesLeft === 0) own.settle(own.error);
    } else if (type === FromServer.ParameterStatus) {
      const [name = '', value = ''] = stream.body().split('\0');
      this.parameters.set(name, value);
    } else if (type === FromServer.Error) {
      const fields = readFields(buffer, start, end);
      if (fields.severity === 'FATAL' || fields.severity === 'PANIC') {
        const body = stream.whole
          ? stream.body()
          : `SFATAL\0VFATAL\0C${fields.code}\0MThe server ended the connection.\0\0`;
        this.farewell = { code: fields.code, panic: fields.severity === 'PANIC', bytes: message(type, body) };
        return stream.drop();
      }
      if (own && !own.error) {
        own.error = toError(fields);
        // The server skips the Close that was sent along.
        own.readiesLeft++;
        this.write(CLOSE_AND_SYNC);
      }
    } else if (own && type === FromServer.DataRow) own.rows.push(readRow(buffer, start));

    if (client && (!own || type === FromServer.Notification)) client.answer(stream);
    else stream.drop();
  }
}

function own(statements: OwnStatement[]): Buffer[] {
  const messages = [];
  for (const [sql, ...valueSets] of statements) {
    messages.push(CLOSE_SCRATCH, parse(SCRATCH, sql));
    for (const values of valueSets) messages.push(...run(SCRATCH, values));
  }
  messages.push(CLOSE_AND_SYNC);
  return messages;
}

function copyOf(chunk: Buffer, length: number): Buffer {
  const copy = Buffer.allocUnsafe(length);
  chunk.copy(copy, 0, 0, length);
  return copy;
}

function readRow(buffer: Buffer, start: number): Row {
  const row: Row = [];
  for (let cells = buffer.readUInt16BE(start), at = start + 2; cells > 0; cells--) {
    const length = buffer.readInt32BE(at);
    at += 4 + Math.max(0, length);
    row.push(length < 0 ? null : buffer.toString('latin1', at - length, at));
  }
  return row;
}
