import { OutriggerError, timedOut } from '#errors/errors.js';
import { Account, MemoryBudget } from '#memory/budget.js';
import type { PooledConnection } from '#topology/pooled-connection.js';
import type { Server } from '#topology/server.js';
import { ANONYMOUS, hasScope, type Caller } from './caller.js';
import type { Datasource } from '../datasources/datasource.js';

/** What a request does. It labels metrics and spans, so the set is fixed. */
export type Operation =
  | 'query'
  | 'stream'
  | 'batch'
  | 'session'
  | 'cursor'
  | 'describe'
  | 'metadata'
  | 'call'
  | 'lob'
  | 'transaction'
  | 'login'
  | 'status'
  | 'admin';

/** How a request came. It labels metrics and spans too. */
export type Transport = 'rest' | 'grpc' | 'neon' | 'postgres' | 'internal';

// For the sidecar's own work, which is small and must go on when the budget is spent.
const UNCOUNTED = new MemoryBudget(2 ** 30, 0);

/** A call whose caller may use its datasource, and whose deadline is running. Only `Call.admit` gives one. */
export interface AdmittedCall extends Call {
  datasource: Datasource;
}

/**
 * One request, from a transport's first sight of it to its answer: who asks, the deadline, and what telemetry
 * records. It is also the request's abort signal, since an AbortController costs too much to make for each:
 * whoever is waiting sets `onAbort`, and clears it afterwards.
 */
export class Call {
  caller: Caller = ANONYMOUS;
  idempotencyKey: string | undefined;
  /** The W3C trace context that came with the request. */
  traceparent: string | undefined;
  tracestate: string | undefined;
  /** A transport's own deadline, in milliseconds from the start. The shorter one counts. */
  transportTimeoutMs = Infinity;
  aborted: OutriggerError | undefined;
  onAbort: ((reason: Error) => void) | undefined;

  // For metrics, traces and logs.
  readonly startedAt = performance.now();
  datasource: Datasource | undefined;
  server: Server | undefined;
  /** Time spent waiting for connections; undefined if it asked for none. */
  acquireMs: number | undefined;
  reruns = 0;
  /** The name of the profile statement. */
  statementName: string | undefined;
  /** The caller's text, which can hold values. Telemetry must not emit it as it is. */
  sql: string | undefined;
  /** What it does, where it runs no statement of the caller's, as in `COMMIT`. */
  step: string | undefined;
  /** Of a batch: its statements, counting one for each set of parameters. */
  batchSize: number | undefined;

  /** The caller has only the `read` scope here. */
  readOnlyCaller = false;
  /** The connection that it is attached to. */
  pooled: PooledConnection | undefined;
  readonly memory: Account;
  /** The rows of its latest attempt. */
  rows: { discard(): void } | undefined;
  /** Links in Admission's list of the calls in flight. */
  previous: Call | undefined;
  next: Call | undefined;
  private timer: NodeJS.Timeout | undefined;
  private timeoutMs = Infinity;

  constructor(
    readonly operation: Operation,
    readonly transport: Transport,
    budget = UNCOUNTED,
  ) {
    this.memory = new Account(budget);
  }

  /** Checks that the caller may use the datasource, and starts the clock. */
  admit(datasource: Datasource, timeoutMs = datasource.settings.timeoutMs): AdmittedCall {
    const admitted = this.admitUntimed(datasource);
    this.setTimeout(timeoutMs);
    return admitted;
  }

  /** `admit` for work that needs a clock only if it has to wait. */
  admitUntimed(datasource: Datasource): AdmittedCall {
    this.readOnlyCaller = !hasScope(this.caller, datasource.name, 'write');
    if (this.readOnlyCaller && !hasScope(this.caller, datasource.name, 'read')) {
      throw new OutriggerError('forbidden', `This token may not use the datasource ${datasource.name}.`);
    }
    this.datasource = datasource;
    return this as AdmittedCall;
  }

  /** `source` is what the caller is told to raise. */
  setTimeout(timeoutMs: number, source = 'timeoutMs'): void {
    const { transportTimeoutMs } = this;
    const left =
      transportTimeoutMs === Infinity ? Infinity : transportTimeoutMs - (performance.now() - this.startedAt);
    this.timeoutMs = timeoutMs;
    clearTimeout(this.timer);
    this.timer =
      timeoutMs <= left
        ? setTimeout(expire, timeoutMs, this, timeoutMs, source)
        : setTimeout(
            expire,
            Math.max(1, Math.ceil(left)),
            this,
            transportTimeoutMs,
            "the call's own deadline",
          );
  }

  /** Starts the clock again. For streams, whose limit is on time without progress. */
  renew(): void {
    if (this.aborted || !this.timer) return;
    if (this.transportTimeoutMs === Infinity) this.timer.refresh();
    else this.setTimeout(this.timeoutMs);
  }

  /** The server has `extraGraceMs` more than `cancelGraceMs` to confirm the cancel. */
  abort(reason: OutriggerError, extraGraceMs = 0): void {
    if (this.aborted) return;
    this.aborted = reason;
    this.memory.abort(reason);
    this.onAbort?.(reason);
    if (this.datasource) this.pooled?.cancel(this.datasource.settings.cancelGraceMs + extraGraceMs);
  }

  /** Aborts work whose caller still waits. The cancel has until the deadline, since unconfirmed it leaves a doubt. */
  stopEarly(reason: OutriggerError): void {
    const deadline = this.startedAt + Math.min(this.timeoutMs, this.transportTimeoutMs);
    this.abort(reason, Math.max(0, deadline - performance.now()));
  }

  hangUp(): void {
    this.abort(timedOut('The caller hung up.'));
  }

  throwIfAborted(): void {
    if (this.aborted) throw this.aborted;
  }

  /** From here until `detach`, an abort cancels whatever runs on the connection. */
  attach(pooled: PooledConnection): void {
    this.pooled = pooled;
    this.server = pooled.server;
  }

  detach(): void {
    this.pooled = undefined;
  }

  stopClock(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}

function expire(call: Call, ms: number, source: string): void {
  if (call.memory.isWaiting) return call.abort(call.memory.budget.spent());
  call.abort(timedOut(`The deadline of ${Math.round(ms)} ms passed. For longer work, raise ${source}.`));
}
