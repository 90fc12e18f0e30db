// The deadline that a client sends with an RPC.
import type { IncomingHttpHeaders } from 'node:http2';
import type { OutriggerError } from '#errors/errors.js';
import type { Call, Operation } from '#query/admission/call.js';
import { decide } from '#query/once.js';
import type { Exchange } from './exchange.js';
import { PAST_DEADLINE, statusOf } from './status.js';

// Work is cancelled this far ahead of the client's deadline, so that the verdict can still reach it.
const MARGIN_SHARE = 0.2;
const MAX_MARGIN_MS = 1000;
// If the server has not confirmed the cancel with this much of the margin left, the client is told so.
const ANSWER_SHARE = 0.4;
const TIMEOUT = /(\d+)\s*([HMSmun])/;
const UNIT_MS: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const CHANGES_NOTHING = new Set<Operation>(['describe', 'metadata', 'status']);

/** In milliseconds: Infinity if there is none, and NaN if it is malformed. */
export function timeoutOf({ 'grpc-timeout': text }: IncomingHttpHeaders): number {
  if (text === undefined) return Infinity;
  const [, amount, unit] = TIMEOUT.exec(String(text)) ?? [];
  return unit ? Math.max(1, Math.min(Number(amount) * UNIT_MS[unit]!, LONGEST_TIMER_MS)) : NaN;
}

/** Answers just ahead of the client's deadline, since a bare DEADLINE_EXCEEDED leaves a write in doubt. */
export class Deadline {
  private timer: NodeJS.Timeout;

  constructor(
    private readonly call: Call,
    private readonly exchange: Exchange,
    timeoutMs: number,
  ) {
    const margin = Math.min(timeoutMs * MARGIN_SHARE, MAX_MARGIN_MS);
    const leftMs = margin * ANSWER_SHARE;
    call.transportTimeoutMs = Math.ceil(timeoutMs - margin);
    this.timer = setTimeout(() => this.nearlyPassed(leftMs), Math.ceil(timeoutMs - leftMs));
  }

  clear(): void {
    clearTimeout(this.timer);
  }

  private nearlyPassed(leftMs: number): void {
    const { call, exchange } = this;
    this.timer = setTimeout(() => exchange.end(PAST_DEADLINE), leftMs);
    if (!call.datasource && call.memory.isWaiting) return call.abort(call.memory.budget.spent());
    call.hangUp();
    // The work is done, so its answer has what time is left.
    if (exchange.answering) return;
    const mayWrite = exchange.mayWrite && !CHANGES_NOTHING.has(call.operation);
    const { error } = decide(
      { kind: 'unfinished', mayWrite },
      new Error('The gRPC deadline is about to pass'),
    );
    exchange.end(statusOf(error as OutriggerError));
  }
}
