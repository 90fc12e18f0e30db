// Reads the client's current message: what it names, what it would run, and what answer it expects.
import type { Expected } from './answers.js';
import { ByName } from './by-name.js';
import { hintsOf, hintsOfHead } from './hints.js';
import { FromClient, protocolViolation, STATEMENT } from './messages.js';
import { nameAt, type Statement, type Statements } from './statements.js';
import type { MessageStream, Tap } from './stream.js';

const { Bind, Close, CopyData, CopyDone, CopyFail, Describe, Execute } = FromClient;
const { Flush, FunctionCall, Parse, Query, Sync, Terminate } = FromClient;

/** The longest body of each message that a client may send, as the server has it. */
const MAX_SIZES: number[] = [];
for (const type of [Bind, CopyData, FunctionCall, Parse, Query]) MAX_SIZES[type] = 2 ** 30 - 6;
for (const type of [Close, CopyFail, Describe, Execute]) MAX_SIZES[type] = 9996;
for (const type of [CopyDone, Flush, Sync, Terminate]) MAX_SIZES[type] = 0;

/** More than any word that a hint is read from. */
const OVERLAP_BYTES = 512;
const MAX_PORTALS = 1000;
const BEGIN = /^ *(begin|start transaction);?$/i;

export const A_SYNC: Expected = { type: Sync };
export const A_FUNCTION_CALL: Expected = { type: FunctionCall, action: 'other' };

export class ClientMessage {
  /** The Bind that made each portal, so that an Execute is known by its statement. */
  private readonly portals = new ByName<Expected>();
  /** A Parse or a Query is looked at before a backend is asked for, and again when it is sent. */
  private lastRead: Expected | undefined;
  private lastVersion = -1;

  constructor(
    private readonly input: MessageStream,
    private readonly statements: Statements,
  ) {}

  /** Throws if the server would end the session over its header. */
  check(): void {
    const { type, size } = this.input;
    const maxSize = MAX_SIZES[type];
    if (maxSize === undefined) throw protocolViolation(`invalid frontend message type ${type}`);
    if (size < 0 || size > maxSize) throw protocolViolation('invalid message length');
  }

  /** What it is, for when there is no backend to send it to. */
  identify(): Expected {
    const { type } = this.input;
    if (type === Query || type === Parse) return this.withText();
    if (type === Bind) return this.bind(this.statements.get(this.boundName));
    if (type === Execute) return this.onPortal();
    if (type !== Describe && type !== Close) return type === FunctionCall ? A_FUNCTION_CALL : { type };
    if (!this.isAboutStatement) return this.onPortal();
    return type === Close ? { type, name: this.nameAt(1) } : describeOf(this.statements.get(this.nameAt(1)));
  }

  /** Whether it would open a transaction. */
  get begins(): boolean {
    const { input } = this;
    if (input.type !== Bind) return hintsOf(input.body().replaceAll('\0', ' ')).begins;
    return this.statements.get(this.boundName)?.hints.begins ?? false;
  }

  /** Whether it would run something that may pin the client. A named Parse may never be run. */
  get mayPin(): boolean {
    const { type, buffer, start } = this.input;
    if (type === Bind) return this.statements.get(this.boundName)?.hints.mayPin ?? false;
    return (type === Query || (type === Parse && buffer[start] === 0)) && this.withText().hints!.mayPin;
  }

  /** For a Describe or a Close, which can also be about a portal. */
  get isAboutStatement(): boolean {
    return this.input.buffer[this.input.start] === STATEMENT;
  }

  /** The statement's name in a Bind. */
  get boundName(): string {
    const { buffer, start } = this.input;
    return this.nameAt(buffer[start] === 0 ? 1 : buffer.indexOf(0, start) + 1 - start);
  }

  /** The name at this offset in its body. */
  nameAt(offset: number): string {
    const { buffer, start, end } = this.input;
    const from = start + offset;
    return buffer[from] === 0 ? '' : nameAt(buffer.toString('latin1', from, Math.min(end, from + 64)), 0);
  }

  /** For a Query or a Parse. It has `hints`, and for a Parse a `statement`. */
  withText(): Expected {
    const { input } = this;
    if (this.lastVersion !== input.version) {
      this.lastVersion = input.version;
      this.lastRead = input.type === Query ? this.readQuery() : this.readParse();
    }
    return this.lastRead!;
  }

  /** For a Bind, whose portal it notes. A statement that is not on record was made by SQL PREPARE. */
  bind(statement: Statement | undefined): Expected {
    const { portals } = this;
    const bind: Expected = {
      type: Bind,
      action: statement?.hints.action ?? 'other',
      hints: statement?.hints,
    };
    if (portals.namedCount === MAX_PORTALS) portals.clearNamed();
    portals.set(this.nameAt(0), bind);
    return bind;
  }

  /** For an Execute, or a Describe or Close of a portal. */
  onPortal(): Expected {
    const { type } = this.input;
    const bind = this.portals.get(this.nameAt(type === Execute ? 0 : 1));
    return { type, action: bind?.action ?? 'opaque', hints: bind?.hints };
  }

  /** The session has become idle. */
  forgetTransaction(): void {
    this.portals.clear();
    this.lastRead = undefined;
    this.lastVersion = -1;
  }

  /**
   * Records and drops it, with no backend, if it only prepares a BEGIN, which cannot fail. pgbench blocks on that,
   * while its other connections hold the backends that it would wait for.
   */
  prepareBegin(): boolean {
    const { input, statements } = this;
    if (input.type !== Parse || input.buffer[input.end] !== Sync) return false;
    const statement = this.withText().statement!;
    const { name, sql = '', types } = statement;
    if (!BEGIN.test(sql) || types !== '\0\0' || !/^\w+$/.test(name) || statements.get(name)) return false;
    if (!statements.hasRoomFor(sql.length)) return false;
    statements.add({ ...statement, columns: '', onBackend: 'nothing' });
    input.drop();
    return true;
  }

  /** Whether the client has sent anything behind a batch whose first message has been dropped. Drops the rest of it. */
  pipelinesPastBatch(ended: boolean): boolean {
    const { input } = this;
    if (ended) return input.unreadBytes > 0;
    while (input.next() && input.size >= 0 && input.head(0)) {
      if (input.type === Sync) return input.unreadBytes > 5;
      input.drop();
    }
    return false;
  }

  private readQuery(): Expected {
    const body = this.input.body();
    const hints = this.input.whole ? hintsOf(body.slice(0, -1)) : hintsOfHead(body);
    return { type: Query, action: hints.queryAction, hints };
  }

  private readParse(): Expected {
    const body = this.input.body();
    const [sql, types] = splitParse(body);
    const hints = this.input.whole ? hintsOf(sql) : hintsOfHead(sql);
    const statement: Statement = {
      name: nameAt(body, 0),
      sql,
      types,
      hints,
      columns: undefined,
      onBackend: 'itself',
      bound: false,
      bytes: 0,
    };
    return { type: Parse, statement, action: hints.action, hints };
  }
}

export function describeOf(statement: Statement | undefined): Expected {
  return { type: Describe, statement, action: statement?.hints.action, hints: statement?.hints };
}

/** The text and the parameter types in the body of a Parse. */
export function splitParse(body: string): [string, string] {
  const start = body.indexOf('\0') + 1;
  const end = body.indexOf('\0', start);
  return end < 0 ? [body.slice(start), ''] : [body.slice(start, end), body.slice(end + 1)];
}

/** Gives the rest of a text that is longer than its head, in pieces that overlap. */
export function scanning(head: string, note: (piece: string) => void): Tap {
  let text = head;
  return (piece) => {
    text = text.slice(-OVERLAP_BYTES) + piece.toString('latin1');
    note(text);
  };
}
