// Puts a client's prepared statements back on a backend that lacks them, each just before it is used.
import { OutriggerError } from '#errors/errors.js';
import type { Answers, Expected } from './answers.js';
import { SCRATCH } from './backend.js';
import { ByName } from './by-name.js';
import type { Hints } from './hints.js';
import { close, describe, errorResponse, FromClient, parse } from './messages.js';
import type { Statement, Statements } from './statements.js';

const { Close, Describe, Parse } = FromClient;

/** Drivers know it by its routine, and prepare again. */
const CHANGED_RESULT = errorResponse(
  'ERROR',
  Object.assign(
    new OutriggerError('sql_error', 'cached plan must not change result type', { sqlState: '0A000' }),
    { native: { routine: 'RevalidateCachedQuery' } },
  ),
);
/** A syntax error, so that the server too fails the transaction. */
const FAIL = parse(SCRATCH, 'outrigger: cached plan must not change result type');

/** The way to the backend, ahead of the client's current message. */
export interface Sender {
  /** Sends a message of ours in the extended protocol. */
  sendOwn(bytes: Buffer, expected: Expected): void;
  /** Holds the client's message back until every answer is in. */
  awaitAnswers(): false;
}

/** A method that returns false has taken a step, and is to be called again when every answer is in. */
export class Restorer {
  /** Those parsed since the latest Sync. If one has failed, the server skips whatever uses it. */
  private readonly parsed = new ByName<Statement>();
  /** Those whose Parse has been sent, while any answer is outstanding. */
  private readonly pending = new ByName<Statement>();

  constructor(
    private readonly statements: Statements,
    private readonly answers: Answers,
    private readonly sender: Sender,
  ) {}

  /** The client's own Parse is about to be sent. */
  parsing(statement: Statement): boolean {
    const { name, sql, hints } = statement;
    const taken = name === '' ? undefined : this.statements.get(name);
    if (taken?.onBackend === 'nothing') return this.restore(taken, true);
    if (!this.restoreReferences(sql!, hints)) return false;
    this.parsed.set(name, statement);
    this.pending.set(name, statement);
    return true;
  }

  batchEnded(): void {
    this.parsed.clear();
  }

  /** Every answer is in. */
  catchUp(): void {
    this.pending.clear();
  }

  /** The statement that the server will find under the name. */
  usable(name: string, toDescribe = false): Statement | undefined | false {
    const parsed = this.parsed.get(name);
    if (parsed) return parsed;
    const recorded = this.statements.get(name);
    // An earlier batch may yet replace the record, or fail to.
    if (this.answers.length > 0 && (this.pending.get(name) ?? recorded) !== recorded)
      return this.sender.awaitAnswers();
    if (!recorded) return undefined;
    // The server describes one that returns no rows without checking it, even in a failed transaction.
    if (toDescribe && recorded.columns === '' && recorded.hints.needs === 'nothing')
      return recorded.onBackend === 'nothing' ? this.restore(recorded, true) : recorded;
    if (recorded.onBackend !== 'itself') return this.restore(recorded, false);
    return this.restoreReferences(recorded.sql ?? '', recorded.hints) && recorded;
  }

  /** Restores the statements that SQL refers to, as EXECUTE and DEALLOCATE do. */
  restoreReferences(sql: string, hints: Hints): boolean {
    const missing = hints.needs === 'nothing' ? undefined : this.statements.missingFor(sql, hints);
    return !missing || this.restore(missing, hints.needs === 'names');
  }

  /** Takes the next step towards having the statement, or only its name, on the backend. */
  private restore(statement: Statement, nameOnly: boolean): false {
    const { sender } = this;
    // What is outstanding may close or replace it.
    if (this.answers.length > 0) return sender.awaitAnswers();
    const { name, onBackend, types } = statement;
    if (nameOnly) {
      sender.sendOwn(parse(name, '', types), { type: Parse, statement, leaves: 'placeholder' });
    } else if (onBackend === 'changed') {
      sender.sendOwn(close(name), { type: Close, statement, leaves: 'nothing' });
      sender.sendOwn(FAIL, { type: Parse, error: CHANGED_RESULT });
    } else {
      if (onBackend === 'placeholder') {
        // Fails as it should if SQL has deallocated the name meanwhile.
        sender.sendOwn(describe(name), { type: Describe });
        sender.sendOwn(close(name), { type: Close, statement, leaves: 'nothing' });
      }
      sender.sendOwn(parse(name, statement.sql!, types), { type: Parse, statement, leaves: 'placeholder' });
      sender.sendOwn(describe(name), { type: Describe, statement, compares: true });
    }
    return sender.awaitAnswers();
  }
}
