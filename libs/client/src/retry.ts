import { setTimeout as delay } from 'node:timers/promises';
import { isOutriggerError, type OutriggerError } from './errors.js';
import type { CallOptions } from './types.js';

export interface RetryPolicy extends CallOptions {
  retries: number;
  /** It has an idempotency key, so it can be sent again even if it may have run. */
  keyed?: boolean;
}

const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 2000;
const RETRY_AFTER_MS = 1000;

/** Doubles with each try. Rivals that have collided draw different times. */
export function pauseMs(retry: number, firstMs: number): number {
  return Math.min(LONGEST_PAUSE_MS, firstMs * 2 ** retry) * (0.5 + Math.random());
}

export async function pause(ms: number, signal: AbortSignal | undefined): Promise<void> {
  await delay(ms, undefined, { signal }).catch(() => signal?.throwIfAborted());
}

/** The other retryable codes come when a wait that the caller has bounded is over. */
function isTransient(error: unknown): error is OutriggerError {
  return (
    isOutriggerError(
      error,
      'unavailable',
      'shutting_down',
      'pool_exhausted',
      'serialization_failure',
      'transaction_lost',
    ) && error.retryable
  );
}

/** `attempt` is given what is left of `timeoutMs`. */
export async function withRetries<T>(
  { retries, keyed, signal, timeoutMs }: RetryPolicy,
  attempt: (timeoutMs: number | undefined) => Promise<T>,
): Promise<T> {
  const deadline = performance.now() + (timeoutMs ?? Infinity);
  let left = timeoutMs;
  let doubt: unknown;
  for (let retry = 0; ; retry++) {
    try {
      return await attempt(left);
    } catch (error) {
      signal?.throwIfAborted();
      const unknown = keyed && isOutriggerError(error, 'outcome_unknown', 'internal');
      if (unknown) doubt = error;
      const ms =
        pauseMs(retry, FIRST_PAUSE_MS) + (isOutriggerError(error, 'pool_exhausted') ? RETRY_AFTER_MS : 0);
      // A later failure speaks only of its own try, and must not pass for "it did not commit".
      if (!(unknown || isTransient(error)) || !(retry < retries) || performance.now() + ms >= deadline)
        throw doubt ?? error;
      await pause(ms, signal);
      if (left !== undefined) left = Math.max(1, Math.floor(deadline - performance.now()));
    }
  }
}
