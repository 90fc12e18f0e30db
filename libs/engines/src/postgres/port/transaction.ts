// Follows a client's transaction, so that when its backend is lost it is known what may have committed.
import type { CommitTicket } from '../../commits.js';
import type { Exposure } from '../../port.js';
import type { Action } from './actions.js';
import type { Expected } from './answers.js';
import { endsBatch, FromClient, FAILED, IDLE } from './messages.js';

const { Bind, Execute, FunctionCall, Query, Sync } = FromClient;

/** What ending a transaction commits. A `write` is in doubt unless a ticket was taken for it. */
type Work = 'nothing' | 'read' | 'select' | 'write' | 'unknown';
const RANKS: Record<Work, number> = { nothing: 0, read: 1, select: 2, write: 3, unknown: 4 };
const larger = (a: Work, b: Work): Work => (RANKS[a] >= RANKS[b] ? a : b);

/** Tags that come before a transaction can have written. */
const PREAMBLE = /^(BEGIN|START|SET|SHOW)/;
/** Tags of work that can take effect in a transaction with no id: through a foreign table, or at the commit. */
const ACTS_WITHOUT_ID = /^(NOTIFY|DO|CALL|DECLARE|TRUNCATE|(INSERT \d+|UPDATE|DELETE|MERGE|COPY) [1-9])/;
/** A Query with one of these is one statement, so that its tag comes after any commit. */
const SINGLE = new Set<Action | undefined>(['commit', 'rollback', 'inert', 'read', 'select', 'write']);

/** Where a session stands after some messages, if they all succeed. An `implicit` transaction ends at a Sync. */
export class Block {
  state: 'none' | 'implicit' | 'open' = 'none';
  /** What the implicit transaction holds. */
  pending: Work = 'nothing';

  copy({ state, pending }: Block): this {
    this.state = state;
    this.pending = pending;
    return this;
  }

  /** Returns what the message may commit. */
  advance({ type, action }: Expected): Work {
    if (type === Sync) return this.sync();
    if (type === Bind && this.state === 'none') this.state = 'implicit';
    if (action === undefined) return 'nothing';
    if (type === Execute) return this.run(action);
    return type === Query || type === FunctionCall ? larger(this.run(action), this.sync()) : 'nothing';
  }

  /** Returns what it held. */
  end(): Work {
    const work = this.state === 'open' ? 'write' : this.pending;
    this.state = 'none';
    this.pending = 'nothing';
    return work;
  }

  private run(action: Action): Work {
    if (action === 'commit') return this.end();
    if (action === 'opaque') return 'unknown';
    if (action === 'rollback') this.end();
    else if (action === 'begin') this.state = 'open';
    else if (this.state !== 'open') {
      this.state = 'implicit';
      if (action !== 'inert') this.pending = larger(this.pending, action === 'other' ? 'unknown' : action);
      if (action === 'other') return 'unknown';
    }
    return 'nothing';
  }

  private sync(): Work {
    return this.state === 'implicit' ? this.end() : 'nothing';
  }
}

/** What the messages that have no answer yet can have done. */
export interface Outstanding {
  exposure: Exposure;
  ticket: CommitTicket | undefined;
  /** They run a statement that is not known to be a read. */
  writes: boolean;
  /** They, or their transaction, can have done what no rollback undoes, even on a standby. */
  actsOutside: boolean;
  /** They end a transaction block. */
  ends: boolean;
  /** How many batches there are, up to the last that may have committed. */
  exposedBatches: number;
}

/** The transaction as of the answers that the client has been sent. */
export class Transaction {
  readonly block = new Block();
  /** Only a rollback can follow. */
  failed = false;
  /** It has run something that could write. */
  worked = false;
  actsWithoutId = false;
  /** It has run something that no rollback undoes. */
  private actedOutside = false;
  /** These hold since the latest ReadyForQuery: an answer has begun, and there was an error. */
  answered = false;
  errored = false;
  /** A part of this batch may have committed, or begun a transaction. */
  uncertain = false;
  /** The current Query or Sync lacks only its ReadyForQuery. */
  lacksOnlyReady = false;

  /** `tag` is undefined for an answer that has none. */
  completed(expected: Expected, tag?: string): void {
    this.failed = false;
    this.actsWithoutId ||= expected.hints?.mayActElsewhere === true;
    this.actedOutside ||= expected.hints?.actsOutside === true;
    if (tag?.startsWith('SELECT')) this.worked = true;
    else {
      this.worked ||= !PREAMBLE.test(tag ?? '');
      this.actsWithoutId ||= ACTS_WITHOUT_ID.test(tag ?? '');
    }
    if (expected.type === Query) {
      if (!SINGLE.has(expected.action)) return;
      this.lacksOnlyReady = true;
      this.block.advance(expected);
    } else if (this.block.advance(expected) === 'unknown') this.uncertain = true;
  }

  fail({ type, action, hints }: Expected): void {
    const { block } = this;
    const runs = type === Query || type === Execute;
    this.errored = true;
    this.actedOutside ||= runs && hints?.actsOutside === true;
    this.lacksOnlyReady = type === Query || type === Sync || type === FunctionCall;
    // The failed statement may have begun or ended a block before it failed.
    if (
      runs &&
      (action === 'opaque' || ((action === 'other' || action === 'begin') && block.state !== 'open'))
    )
      this.uncertain = true;
    if (block.state !== 'open' || (runs && action === 'commit')) block.end();
    this.failed = block.state === 'open';
  }

  ready(status: number): void {
    this.block.end();
    this.answered = this.errored = this.uncertain = this.lacksOnlyReady = false;
    this.failed = status === FAILED;
    if (status === IDLE) this.worked = this.actsWithoutId = this.actedOutside = false;
    else this.block.state = 'open';
  }

  assess(unanswered: readonly Expected[]): Outstanding {
    const block = new Block().copy(this.block);
    const found: Outstanding = {
      exposure: 'nothing',
      ticket: undefined,
      writes: false,
      actsOutside: this.actedOutside && !(this.lacksOnlyReady && block.state === 'none'),
      ends: false,
      exposedBatches: 0,
    };
    let work: Work = this.uncertain ? 'unknown' : 'nothing';
    let batches = 0;
    /** Of the current batch: it starts in a block, and it holds nothing but a BEGIN that cannot fail. */
    let wasOpen = block.state === 'open';
    let onlyBegins = true;
    for (const [index, expected] of unanswered.entries()) {
      const { type, action, ticket, commitsNothing } = expected;
      if (endsBatch(type)) batches++;
      if (index === 0 && this.lacksOnlyReady) continue;
      if (type === Execute || type === Query || type === FunctionCall) {
        found.writes ||= action === 'write' || action === 'other';
        found.actsOutside ||= expected.hints?.actsOutside === true;
        found.ends ||= action === 'commit' || action === 'rollback';
      }
      const committed = block.advance(expected);
      onlyBegins &&= type === Sync || expected.hints?.action === 'begin';
      if (endsBatch(type)) {
        // Had the batch failed before its BEGIN, those behind it would have committed by themselves.
        if (block.state === 'open' && !wasOpen && !onlyBegins && index + 1 < unanswered.length) {
          block.end();
          found.ends = true;
        }
        [wasOpen, onlyBegins] = [block.state === 'open', true];
      }
      wasOpen &&= block.state === 'open';
      if (committed === 'nothing' || commitsNothing) continue;
      found.exposedBatches = batches;
      if (committed === 'write' && ticket && !found.ticket) found.ticket = ticket;
      else work = larger(work, committed);
    }
    if (found.ticket) found.exposure = work === 'nothing' ? 'commit' : 'unknown';
    else found.exposure = work === 'write' ? 'unknown' : work;
    return found;
  }
}
