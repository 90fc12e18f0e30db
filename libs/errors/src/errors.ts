export const ERROR_CODES = [
  'invalid_request',
  'sql_error',
  'unauthenticated',
  'forbidden',
  'not_found',
  'constraint_violation',
  'serialization_failure',
  'lock_timeout',
  'read_only',
  'transaction_lost',
  'idempotency_conflict',
  'request_too_large',
  'result_too_large',
  'pool_exhausted',
  'internal',
  'outcome_unknown',
  'no_primary',
  'split_brain',
  'unavailable',
  'shutting_down',
  'timeout',
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** A message from the server: a warning, or one of the causes of an error. */
export interface ServerMessage {
  message: string;
  sqlState?: string;
  vendorCode?: number;
}

/** What an error tells the caller beside its code and detail. */
export interface ErrorFields {
  sqlState?: string;
  vendorCode?: number;
  /** In characters from 1. Engines count in the text they ran; libs/query maps it to the caller's. */
  position?: number;
  constraint?: string;
  causes?: ServerMessage[];
  statementIndex?: number;
  paramSetIndex?: number;
  /** In a script, from 1: the line of `position`, or else the first of the statement. */
  line?: number;
  /** With `result_too_large`: whether the statement's work was committed all the same. */
  committed?: boolean;
}

const RETRYABLE_BY_DEFAULT: ReadonlySet<ErrorCode> = new Set([
  'serialization_failure',
  'lock_timeout',
  'transaction_lost',
  'pool_exhausted',
  'no_primary',
  'split_brain',
  'unavailable',
  'shutting_down',
]);

/** Every failure that reaches a caller. Its message may quote the server, so logs take only the codes. */
export class OutriggerError extends Error {
  /**
   * True only when the work is known to have had no effect and a later try can succeed. It starts as the code's
   * default, and only `decide` in libs/query knows enough to give an error with another.
   */
  readonly retryable: boolean;
  /** The server's own error fields by its own names, for protocols that relay them. */
  native?: Record<string, string>;

  constructor(
    readonly code: ErrorCode,
    detail: string,
    readonly fields: ErrorFields = {},
  ) {
    super(detail);
    this.retryable = RETRYABLE_BY_DEFAULT.has(code);
  }
}

/** An outcome that is unknown only while the open transaction could still commit. */
export class UncommittedDoubt extends OutriggerError {
  constructor(
    detail: string,
    /** What to report once that transaction is rolled back. */
    readonly ifUndone: OutriggerError,
  ) {
    super('outcome_unknown', detail);
  }
}

/** For the failure of work that is rolled back. */
export function undone(error: unknown): unknown {
  if (!(error instanceof UncommittedDoubt)) return error;
  Object.assign(error.ifUndone.fields, error.fields);
  return error.ifUndone;
}

/** The connection is gone. Only libs/query knows what that means for the caller. */
export class ConnectionLostError extends Error {
  constructor(
    detail: string,
    /** False only when it is certain that the server was never asked to run or commit the work. */
    readonly sent: boolean,
  ) {
    super(detail);
  }
}

/** A connection could not be opened. The message holds no secret. */
export class ConnectError extends Error {
  constructor(
    detail: string,
    /**
     * `unreachable`: nothing answered, or the server is starting or stopping. `busy`: it has no free
     * slot. `rejected`: the login, database, certificate or driver is wrong. Only the first moves a route.
     */
    readonly kind: 'unreachable' | 'busy' | 'rejected',
  ) {
    super(detail);
  }
}

export function invalidRequest(detail: string, fields?: ErrorFields): OutriggerError {
  return new OutriggerError('invalid_request', detail, fields);
}

export function unsupported(engine: string, feature: string): OutriggerError {
  return invalidRequest(`The ${engine} engine does not support ${feature}.`);
}

/** A passed deadline. It may reach the caller as it is only where the work is known to have had no effect. */
export function timedOut(detail: string): OutriggerError {
  return Object.assign(new OutriggerError('timeout', detail), { retryable: true });
}

export function messageOf(error: unknown): string {
  // A failed connect to several addresses gives an AggregateError with no message of its own.
  if (error instanceof AggregateError) return error.errors.map(messageOf).join('; ');
  return error instanceof Error ? error.message : String(error);
}

/** Rethrows a lost connection as not `sent`. For steps that change nothing, and so put no statement in doubt. */
export function unsent(error: unknown): never {
  throw error instanceof ConnectionLostError ? new ConnectionLostError(error.message, false) : error;
}
