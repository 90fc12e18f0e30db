// The trailers that end an RPC. An error has a Problem among the details of a google.rpc.Status.
import type { OutgoingHttpHeaders } from 'node:http2';
import { status } from '@grpc/grpc-js';
import type { Result } from '#engines/contract.js';
import { OutriggerError, type ErrorCode } from '#errors/errors.js';
import { PartialBatchError } from '#query/answers.js';
import { encoderFor } from './encode.js';
import { DELIMITED, ProtoWriter, tagOf, VARINT } from './proto-writer.js';
import { messageType, PACKAGE } from './schema.js';

const STATUS: Record<ErrorCode, status> = {
  invalid_request: status.INVALID_ARGUMENT,
  sql_error: status.INVALID_ARGUMENT,
  unauthenticated: status.UNAUTHENTICATED,
  forbidden: status.PERMISSION_DENIED,
  not_found: status.NOT_FOUND,
  constraint_violation: status.FAILED_PRECONDITION,
  read_only: status.FAILED_PRECONDITION,
  idempotency_conflict: status.ALREADY_EXISTS,
  serialization_failure: status.ABORTED,
  lock_timeout: status.ABORTED,
  transaction_lost: status.ABORTED,
  request_too_large: status.OUT_OF_RANGE,
  result_too_large: status.OUT_OF_RANGE,
  pool_exhausted: status.RESOURCE_EXHAUSTED,
  internal: status.UNKNOWN,
  outcome_unknown: status.UNKNOWN,
  no_primary: status.UNAVAILABLE,
  split_brain: status.UNAVAILABLE,
  unavailable: status.UNAVAILABLE,
  shutting_down: status.UNAVAILABLE,
  timeout: status.DEADLINE_EXCEEDED,
};

/** The statuses on which clients and meshes commonly retry, so that only a retryable error may have one. */
const INVITES_RETRY = new Set([
  status.ABORTED,
  status.RESOURCE_EXHAUSTED,
  status.UNAVAILABLE,
  status.DEADLINE_EXCEEDED,
]);

// Many clients drop trailers of over 8 KiB. The message is in them twice, and both encodings make text longer.
const MAX_MESSAGE_BYTES = 500;
const MAX_PROBLEM_BYTES = 3800;
const MAX_DETAIL_BYTES = 1500;
const NO_ROWS = Buffer.alloc(0);

const encodeProblem = encoderFor(messageType('Problem'));

/** A fault in how a message was sent, for which the gRPC protocol prescribes the status. */
export class FramingError extends OutriggerError {
  constructor(
    readonly status: status,
    detail: string,
    code: ErrorCode = 'invalid_request',
  ) {
    super(code, detail);
  }
}

export const OK = plainStatus(status.OK, 'OK');
export const PAST_DEADLINE = plainStatus(status.DEADLINE_EXCEEDED, 'Deadline exceeded');
export const BAD_TIMEOUT = plainStatus(status.INTERNAL, 'Invalid grpc-timeout value');

export function statusOf(error: OutriggerError): OutgoingHttpHeaders {
  const usual = STATUS[error.code];
  const safe = INVITES_RETRY.has(usual) && !error.retryable ? status.FAILED_PRECONDITION : usual;
  const code = error instanceof FramingError ? error.status : safe;
  const details = cut(`${error.code}: ${error.message}`, MAX_MESSAGE_BYTES);
  const trailers = plainStatus(code, details);
  trailers['grpc-status-details-bin'] = richStatus(code, details, problemOf(error)).toString('base64');
  // A negative pushback overrules whatever retry policy a client has.
  if (!error.retryable) trailers['grpc-retry-pushback-ms'] = '-1';
  else if (error.code === 'pool_exhausted') trailers['grpc-retry-pushback-ms'] = '1000';
  return trailers;
}

function plainStatus(code: status, message: string): OutgoingHttpHeaders {
  return { 'grpc-status': String(code), 'grpc-message': encodeURI(message) };
}

/** Gives up what matters least until it fits. The indexes, which tell what a batch has committed, always stay. */
function problemOf(error: OutriggerError): Buffer {
  const { code, message, retryable, fields } = error;
  const results = error instanceof PartialBatchError ? error.results : [];
  const whole = { code, detail: message, retryable, ...fields, results };
  const short = { ...whole, detail: cut(message, MAX_DETAIL_BYTES), shortened: true };
  const counts = results.map(({ rowCount, rows }) => ({ rowCount, truncated: rows.length > 0 }));
  const rowBytes = results.reduce((sum, { rows }) => sum + rows.length, 0);
  const choices = [
    ...(rowBytes > MAX_PROBLEM_BYTES ? [] : [whole]),
    { ...short, results: results.map(withoutRows) },
    { ...short, causes: undefined, results: counts },
  ];
  for (const choice of choices) {
    const bytes = encodeProblem(choice);
    if (bytes.length <= MAX_PROBLEM_BYTES) return bytes;
  }
  return encodeProblem({ ...short, causes: undefined, results: undefined });
}

function withoutRows(result: Result): Result {
  return result.rows.length === 0 ? result : { ...result, rows: NO_ROWS, truncated: true };
}

/** google.rpc.Status {code, message, details: [Any {type_url, value}]} */
function richStatus(code: status, message: string, problem: Buffer): Buffer {
  const out = new ProtoWriter();
  out.byte(tagOf(1, VARINT));
  out.varint(code);
  out.byte(tagOf(2, DELIMITED));
  out.string(message);
  const any = out.open(tagOf(3, DELIMITED));
  out.byte(tagOf(1, DELIMITED));
  out.string(`type.googleapis.com/${PACKAGE}.Problem`);
  out.byte(tagOf(2, DELIMITED));
  out.delimited(problem);
  out.close(any);
  return out.take();
}

/** The result is well formed, which `encodeURI` needs. */
function cut(text: string, maxBytes: number): string {
  const bytes = Buffer.from(text.slice(0, maxBytes + 1));
  if (bytes.length <= maxBytes) return bytes.toString();
  return `${bytes.toString('utf8', 0, maxBytes - 3).replace(/\ufffd$/, '')}…`;
}
