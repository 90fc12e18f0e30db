import type { Probe } from '#engines/contract.js';
import type { Interruption, PortSession } from '#engines/port.js';
import { ConnectionLostError, type OutriggerError } from '#errors/errors.js';
import type { AdmittedCall } from '../admission/call.js';
import { decide, type RelayedAttempt } from '../once.js';
import { resolveCommit } from '../routed/lost-commit.js';

/** Ends the client's present call. */
export interface CallEnder {
  succeed(): void;
  /** Returns what the client is to be told. */
  fail(thrown: unknown): OutriggerError;
}

/** Does as `decide` says about the work that a client's lost backend has left unanswered. */
export class LostWork {
  /** The latest that was run again. */
  private rerun: RelayedAttempt | undefined;

  constructor(
    private readonly session: PortSession,
    private readonly end: CallEnder,
  ) {}

  /** `issuer` is the probe of the lost backend. */
  async recover(call: AdmittedCall, interruption: Interruption, issuer: Probe): Promise<void> {
    const { session, end } = this;
    const { ticket, actsWithoutId, isRerun } = interruption;
    const { reruns = 0, inDoubt } = (isRerun && this.rerun) || {};
    const attempt: RelayedAttempt = { kind: 'relayed', ...interruption, reruns, inDoubt };
    const loss = new ConnectionLostError('The server went away or was replaced', true);
    const verdict = decide(attempt, loss);
    if (verdict.action === 'rerun') {
      this.rerun = { ...attempt, reruns: (call.reruns = verdict.reruns), inDoubt: verdict.inDoubt };
      session.rerun(verdict.inDoubt !== undefined);
      return end.succeed();
    }
    try {
      if (verdict.action === 'fail') throw verdict.error;
      await resolveCommit(call, { ticket: ticket!, issuer, actsWithoutId }, loss);
    } catch (thrown) {
      const error = end.fail(thrown);
      const isLost = error.code === 'transaction_lost' || error.code === 'unavailable';
      return isLost ? session.answerLost(error) : session.terminate(error);
    }
    end.succeed();
    session.answerCommitted();
  }

  /** As `SessionHost.rerunFailed`. */
  rerunFailed(error: OutriggerError): OutriggerError | undefined {
    const verdict = decide(this.rerun!, error);
    return verdict.action === 'fail' && verdict.error !== error ? this.end.fail(verdict.error) : undefined;
  }
}
