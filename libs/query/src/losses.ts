// What a caller is told when a connection is lost.
import { OutriggerError } from '#engines/errors.js';

export function outcomeUnknown(cause: Error, keyed = false): OutriggerError {
  const advice = keyed
    ? 'Send it again with the same Idempotency-Key to find out.'
    : 'Check before you send it again; an Idempotency-Key avoids this.';
  return new OutriggerError(
    'outcome_unknown',
    `The work was sent, and may or may not have been committed. ${sentence(cause)} ${advice}`,
  );
}

export function transactionLost(cause: Error): OutriggerError {
  return new OutriggerError(
    'transaction_lost',
    `The connection was lost, and nothing since the last commit has been kept. ${sentence(cause)}`,
  );
}

export function connectionLost(cause: Error): OutriggerError {
  return new OutriggerError('unavailable', `The connection was lost before the end. ${sentence(cause)}`);
}

/** The connection was lost in a transaction, before its commit was sent. */
export class UncommittedLoss extends Error {}

function sentence({ message }: Error): string {
  return message.endsWith('.') ? message : `${message}.`;
}
