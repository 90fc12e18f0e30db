// Sends a client's messages on, each after whatever the backend needs in order to answer it as the first one would.
import { OutriggerError } from '#errors/errors.js';
import type { SessionHost } from '../../port.js';
import type { Answers, Expected } from './answers.js';
import { SCRATCH } from './backend.js';
import {
  A_FUNCTION_CALL,
  A_SYNC,
  describeOf,
  scanning,
  splitParse,
  type ClientMessage,
} from './client-message.js';
import { CommitGuard } from './commit-guard.js';
import { mergeHints, type Hints } from './hints.js';
import {
  describe,
  errorResponse,
  FLUSH,
  FromClient,
  message,
  parse,
  protocolViolation,
  SYNC,
} from './messages.js';
import { Restorer, type Sender } from './restorer.js';
import type { SessionState } from './state.js';
import type { Statement, Statements } from './statements.js';
import type { MessageStream, Tap } from './stream.js';

const { Bind, Close, CopyData, CopyDone, CopyFail, Describe, Execute } = FromClient;
const { Flush, FunctionCall, Parse, Query, Sync } = FromClient;

const MAX_OUTSTANDING = 4096;

const NOT_WRITABLE = errorResponse(
  'ERROR',
  new OutriggerError(
    'read_only',
    'cannot set transaction read-write mode on a connection that asked for reads',
  ),
);
const REFUSED = 'outrigger: the statement is refused';

export class Requests implements Sender {
  readonly guard: CommitGuard;
  /** Messages of the extended protocol have been sent, and no Sync yet. */
  unsynced = false;
  /** Nothing more is sent until every answer is in. */
  private waiting = false;
  /** A statement that may be a COPY has been parsed or bound in this transaction. */
  private mayCopy = false;
  private readonly restorer: Restorer;
  /** Set while messages of ours go before a Query: whether they are all that the batch holds. */
  private beforeQuery: { alone: boolean } | undefined;

  constructor(
    private readonly input: MessageStream,
    private readonly current: ClientMessage,
    private readonly answers: Answers,
    private readonly statements: Statements,
    private readonly state: SessionState,
    private readonly readOnly: boolean,
    private readonly host: Pick<SessionHost, 'claimPin'>,
  ) {
    this.guard = new CommitGuard(input, answers);
    this.restorer = new Restorer(statements, answers, this);
  }

  /** The session has become idle. */
  settle(): void {
    this.mayCopy = false;
    this.current.forgetTransaction();
  }

  /** The backend is gone. */
  reset(): void {
    this.unsynced = this.waiting = this.mayCopy = false;
    this.beforeQuery = undefined;
    this.restorer.batchEnded();
    this.guard.reset();
  }

  /** Passes or drops the current message. False means to try again when more answers are in. */
  send(): boolean {
    const { input, answers } = this;
    const { type } = input;
    if (answers.copyingIn) return this.sendInCopy();
    if (answers.length > 0) {
      if (this.waiting) return false;
      if (this.guard.committing && !(type === Sync && this.unsynced)) return this.awaitAnswers();
    } else {
      this.waiting = false;
      this.guard.catchUp();
      this.restorer.catchUp();
    }
    if (answers.skipping) return this.skip();
    if (answers.length >= MAX_OUTSTANDING) return this.awaitAnswers();
    switch (type) {
      case Query:
        return this.query();
      case Parse:
        return this.parse();
      case Bind:
        return this.bind();
      case Describe:
      case Close:
        return this.describeOrClose();
      case Execute:
        return this.execute();
      case FunctionCall:
        this.state.hinted = true;
        return this.passLast(A_FUNCTION_CALL);
      case Sync:
        return this.passLast(A_SYNC);
      case Flush:
        input.pass();
        return true;
      default:
        // What is left of a COPY that has failed.
        input.drop();
        return true;
    }
  }

  sendOwn(bytes: Buffer, expected: Expected): void {
    this.unsynced = true;
    this.input.inject(bytes);
    this.answers.expect({ ...expected, hidden: true });
  }

  awaitAnswers(): false {
    this.input.inject(FLUSH);
    this.waiting = true;
    return false;
  }

  /** The server ignores a Sync here, unless the COPY has just failed. Dropping it leaves no doubt. */
  private sendInCopy(): boolean {
    const { input, answers } = this;
    const { type } = input;
    if (type === Sync || type === Flush) input.drop();
    else if (type === CopyData) input.pass();
    else if (type === CopyDone || type === CopyFail) {
      answers.copyingIn = false;
      // One Query can hold another COPY, and an Execute cannot.
      this.waiting = answers.current?.type === Query;
      input.pass();
    } else throw protocolViolation(`unexpected message type ${type} during COPY from stdin`);
    return true;
  }

  private skip(): boolean {
    const { input, answers } = this;
    this.guard.reset();
    if (input.type !== Sync && !this.beforeQuery) {
      input.drop();
      return true;
    }
    // A Query whose way could not be prepared has had its error, and is owed a ReadyForQuery.
    answers.skipping = false;
    this.beforeQuery = undefined;
    this.endBatch(A_SYNC);
    input.inject(SYNC);
    input.drop();
    return true;
  }

  private query(): boolean {
    const { input } = this;
    const query = this.current.withText();
    const hints = query.hints!;
    if (hints.needs !== 'nothing') {
      const [isFirst, alone] = [this.answers.length === 0, !this.unsynced];
      if (!this.restorer.restoreReferences(input.body(), hints)) {
        if (isFirst) this.beforeQuery ??= { alone };
        return false;
      }
    }
    if (this.beforeQuery?.alone) {
      input.inject(SYNC);
      this.answers.expect({ type: Sync, hidden: true });
    }
    this.beforeQuery = undefined;
    const refusal = this.refusalOf(hints);
    if (refusal === 'wait') return this.awaitAnswers();
    if (refusal) {
      input.inject(message(Query, `${REFUSED}\0`));
      this.endBatch({ type: Query, action: 'inert', error: refusal });
      input.drop();
      return true;
    }
    if (!this.passLast(query, input.whole ? undefined : this.following(query, input.body()))) {
      if (this.guard.awaitsTicket) this.beforeQuery = { alone: false };
      return false;
    }
    this.state.note(hints);
    this.waiting ||= hints.copies;
    return true;
  }

  /** The error that the client gets in place of the statement's answer, if it may not run. */
  private refusalOf({ liftsReadOnly, mayPin }: Hints): Buffer | 'wait' | undefined {
    if (this.readOnly && liftsReadOnly) return NOT_WRITABLE;
    const claimed = !mayPin || this.host.claimPin(this.answers.length === 0);
    if (typeof claimed === 'boolean') return claimed ? undefined : 'wait';
    return errorResponse('ERROR', claimed);
  }

  /** Follows a Query that is longer than its head. */
  private following(query: Expected, head: string): Tap {
    return scanning(head, (piece) => {
      const hints = (query.hints = mergeHints(query.hints!, piece));
      query.action = hints.queryAction;
      this.state.note(hints);
      this.waiting ||= hints.copies;
    });
  }

  private execute(): boolean {
    const expected = this.guard.admit(this.current.onPortal());
    if (!expected) return this.awaitAside();
    // Whether the server will answer a Sync depends on whether a COPY begins, so that is found out first.
    this.waiting = this.mayCopy;
    return this.passExtended(expected, this.mayCopy ? FLUSH : undefined);
  }

  private parse(): boolean {
    const { input } = this;
    const expected = this.current.withText();
    const statement = expected.statement!;
    const { name } = statement;
    if (!this.restorer.parsing(statement)) return false;
    const tap = input.whole ? undefined : this.gathering(statement, input.body());
    // Its description is what a later backend's must equal. An unnamed one is seldom used again without a Describe.
    this.passExtended(expected, name === '' ? undefined : describe(name), tap);
    if (name !== '') this.answers.expect({ type: Describe, hidden: true, statement });
    return true;
  }

  /** Follows a Parse that is longer than its head. */
  private gathering(statement: Statement, head: string): Tap {
    let body = this.statements.hasRoomFor(this.input.size) ? head : undefined;
    statement.sql = undefined;
    const scan = scanning(head, (piece) => (statement.hints = mergeHints(statement.hints, piece)));
    return (piece, last) => {
      scan(piece, last);
      if (body !== undefined) body += piece.toString('latin1');
      if (last && body !== undefined) [statement.sql, statement.types] = splitParse(body);
    };
  }

  private bind(): boolean {
    const { input, state } = this;
    const statement = this.restorer.usable(this.current.boundName);
    if (statement === false) return false;
    const refusal = statement && this.refusalOf(statement.hints);
    if (refusal === 'wait') return this.awaitAnswers();
    if (refusal) {
      this.sendOwn(parse(SCRATCH, REFUSED), { type: Parse, error: refusal });
      return this.awaitAnswers();
    }
    if (statement) {
      const { hints } = statement;
      statement.bound = true;
      this.mayCopy ||= hints.copies && hints.action !== 'write';
      state.note(hints);
      if (hints.leavesState) state.noteValues(input.buffer.subarray(input.start, input.end), hints);
    }
    return this.passExtended(this.current.bind(statement));
  }

  private describeOrClose(): boolean {
    const { current } = this;
    if (!current.isAboutStatement) return this.passExtended(current.onPortal());
    const name = current.nameAt(1);
    if (this.input.type === Close) return this.passExtended({ type: Close, name });
    const statement = this.restorer.usable(name, true);
    return statement !== false && this.passExtended(describeOf(statement));
  }

  /** Waits for answers, among which may be those to messages of ours that no Sync has ended. */
  private awaitAside(): false {
    this.unsynced ||= this.guard.awaitsTicket;
    return this.awaitAnswers();
  }

  private passExtended(expected: Expected, trailer?: Buffer, tap?: Tap): true {
    this.unsynced = true;
    this.answers.expect(expected);
    this.input.pass(trailer, tap);
    return true;
  }

  /** For a message that is answered with ReadyForQuery. */
  private passLast(message: Expected, tap?: Tap): boolean {
    const expected = this.guard.admit(message);
    if (!expected) return this.awaitAside();
    this.endBatch(expected);
    this.input.pass(undefined, tap);
    return true;
  }

  private endBatch(expected: Expected): void {
    this.unsynced = false;
    this.restorer.batchEnded();
    this.answers.expect(expected);
  }
}
