// What a session does about the work that a lost backend leaves unanswered. Its host decides which way to go.
import type { Interruption } from '../../port.js';
import type { Answers } from './answers.js';
import type { ClientMessage } from './client-message.js';
import { Journal } from './journal.js';
import { LostTransaction } from './lost-transaction.js';
import { FromClient } from './messages.js';
import type { Requests } from './requests.js';
import type { Statements } from './statements.js';
import type { MessageStream, Span } from './stream.js';

const { CopyData, CopyDone, CopyFail, Flush, Query } = FromClient;
const UNANSWERED = new Set<number>([CopyData, CopyDone, CopyFail, Flush]);
const STARTS_AFRESH = /^\s*(rollback|abort)(\s+(work|transaction))?\s*;/i;

/** Work that has been taken up again. */
interface Rerun {
  /** How many of its batches have no answer yet. */
  batches: number;
  /** Its first run may have written. */
  inDoubt: boolean;
  /** How many of the messages to come belong to those batches, and so must not write. */
  readOnlyMessages: number;
}

export class Recovery {
  /** From `interrupt` until `rerun` or `conclude`. */
  awaitsVerdict = false;
  /** The client has asked to stop what is outstanding. */
  cancelled = false;
  private readonly journal = new Journal();
  private exposedBatches = 0;
  private current: Rerun | undefined;
  private lost: LostTransaction | undefined;

  constructor(
    private readonly input: MessageStream,
    private readonly message: ClientMessage,
    private readonly requests: Requests,
    private readonly answers: Answers,
    private readonly statements: Statements,
    private readonly write: (bytes: Buffer) => void,
  ) {}

  /** Whether the next answer is that of a rerun whose first run may have written. */
  get inDoubt(): boolean {
    return this.current?.inDoubt === true;
  }

  /** A message has gone to the backend. `span` is undefined if it could not be sent again. */
  sent(span: Span | undefined): void {
    this.journal.add(span);
    this.taken();
  }

  /** A message has been dealt with, in whatever way. */
  taken(): void {
    const { current } = this;
    if (current?.readOnlyMessages) this.requests.guard.forcesReadOnly = --current.readOnlyMessages > 0;
  }

  /** The client has been sent a ReadyForQuery, which was the `last` that it waited for or not. */
  ready(last: boolean): void {
    if (last) {
      this.journal.clear();
      this.cancelled = false;
    } else this.journal.shift();
    if (this.current && --this.current.batches === 0) this.endRerun();
  }

  /** Nothing that ran `onStandby` has committed a write. */
  interrupt(onStandby: boolean, canMove: boolean): Interruption {
    const { transaction, outstanding } = this.answers;
    const { exposure, ticket, writes, actsOutside, ends, exposedBatches } = transaction.assess(
      outstanding.filter(isClients),
    );
    const untouched = !transaction.answered && transaction.block.state === 'none';
    this.awaitsVerdict = true;
    this.exposedBatches = exposedBatches;
    this.input.discard();
    return {
      exposure: actsOutside ? 'unknown' : onStandby ? 'nothing' : exposure,
      ticket,
      actsWithoutId: transaction.actsWithoutId,
      repeatable: canMove && untouched && !ends && this.journal.messages !== undefined,
      writes,
      isRerun: this.current !== undefined,
      cancelled: this.cancelled,
    };
  }

  rerun(readOnly: boolean): void {
    const { journal, current, exposedBatches } = this;
    const messages = journal.messages!;
    const unfinished = current?.inDoubt ? current : undefined;
    const batches = Math.max(1, exposedBatches, unfinished?.batches ?? 0);
    const readOnlyMessages = readOnly ? journal.lengthOf(batches) + (unfinished?.readOnlyMessages ?? 0) : 0;
    this.current = { batches, inDoubt: readOnly, readOnlyMessages };
    this.requests.guard.forcesReadOnly = readOnly;
    this.input.unshift(messages.map(({ buffer, from, to }) => buffer.subarray(from, to)));
    this.reset();
  }

  /** Answers what is outstanding: with `error`, or with none as a commit that has succeeded. */
  conclude(error: Buffer | undefined): void {
    const { transaction, outstanding, held } = this.answers;
    if (held && !error) this.write(held);
    const lost = new LostTransaction(transaction, this.statements, error, this.write);
    this.endRerun();
    this.reset();
    for (const expected of outstanding.filter(isClients)) lost.answer(expected);
    this.follow(lost);
  }

  /** Deals with the current message if it belongs to a lost transaction, and then returns true. */
  answerAlone(): boolean {
    const { lost, input } = this;
    if (!lost) return false;
    const expected = this.message.identify();
    // A ROLLBACK with more behind it. It does no harm outside a transaction, so a backend can run the whole.
    if (
      input.type === Query &&
      !lost.skipping &&
      expected.action === 'opaque' &&
      STARTS_AFRESH.test(input.body())
    ) {
      this.lost = undefined;
      return false;
    }
    if (!UNANSWERED.has(input.type)) lost.answer(expected);
    input.drop();
    this.follow(lost);
    return true;
  }

  private follow(lost: LostTransaction): void {
    this.lost = lost.isOver ? undefined : lost;
    if (lost.isOver) this.answers.skipping = lost.skipping;
  }

  private endRerun(): void {
    this.current = undefined;
    this.requests.guard.forcesReadOnly = false;
  }

  private reset(): void {
    this.awaitsVerdict = this.cancelled = false;
    this.journal.clear();
    this.answers.reset();
    this.requests.reset();
  }
}

function isClients({ hidden }: { hidden?: boolean }): boolean {
  return !hidden;
}
