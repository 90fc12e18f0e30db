import { OutriggerError, type ErrorCode } from '#errors/errors.js';
import { AMBIGUOUS_ARRAY } from '../sql/list-guards.js';

export const Errno = {
  SortAborted: 1028,
  UnknownColumn: 1054,
  DuplicateKey: 1062,
  NotOwner: 1095,
  TableDenied: 1142,
  ColumnDenied: 1143,
  NoSuchTable: 1146,
  AccessDenied: 1227,
  NotSupported: 1235,
  ServerOption: 1290,
  NotPreparable: 1295,
  Interrupted: 1317,
  InXaTransaction: 1399,
  TooManyPrepared: 1461,
  TransactionInProgress: 1568,
  OutOfRange: 1690,
  ReadOnlyTransaction: 1792,
} as const;

const BY_CODE: [ErrorCode, number[]][] = [
  ['read_only', [Errno.ReadOnlyTransaction, 1836, 1874]],
  ['serialization_failure', [1020, 1213, 1614, 3101]],
  ['lock_timeout', [1205, 3572]],
  ['timeout', [Errno.Interrupted, 1969, 3024]],
  // A column with no default, and MySQL's CHECK, have the general SQLSTATE.
  ['constraint_violation', [1364, 3819]],
  // An ambiguous column name has the SQLSTATE of a violation.
  ['sql_error', [1052]],
  // Out of disk, memory or prepared statements, or a cluster node that is not ready.
  ['unavailable', [1021, 1037, 1041, 1047, Errno.TooManyPrepared]],
  ['outcome_unknown', [1180]],
];
const CODES = new Map(BY_CODE.flatMap(([code, numbers]) => numbers.map((number) => [number, code])));

// Shutdown, a killed connection, an idle timeout, and faults of the network.
const FATAL = new Set([1053, 1152, 1153, 1154, 1156, 1158, 1159, 1160, 1161, 1184, 1927, 3169, 4031]);

const CONSTRAINT = /for key '(?:[^']*\.)?([^']*)'$|CONSTRAINT `([^`]*)`|^Check constraint '([^']*)'/;

/** Reads an ERR packet. */
export function readError(body: Buffer, start: number, end: number): OutriggerError {
  const vendorCode = body.readUInt16LE(start + 1);
  const text = body.toString('utf8', start + 3, end);
  const [sqlState, said] = text.startsWith('#') ? [text.slice(1, 6), text.slice(6)] : ['HY000', text];
  const code = codeOf(vendorCode, sqlState, said);
  const message = messageFor(vendorCode, said);
  const names = code === 'constraint_violation' ? CONSTRAINT.exec(message) : null;
  return new OutriggerError(code, message, {
    sqlState,
    vendorCode,
    constraint: names?.slice(1).find(Boolean),
  });
}

function messageFor(vendorCode: number, said: string): string {
  if (vendorCode === Errno.OutOfRange && said.includes(AMBIGUOUS_ARRAY)) return AMBIGUOUS_ARRAY;
  // It quotes the value.
  if (vendorCode === Errno.DuplicateKey) return said.replace(/ '.*'(?= for key '[^']*'$)/s, '');
  if (vendorCode !== Errno.TooManyPrepared) return said;
  return `${said}. Outrigger prepares each statement on the server, so raise max_prepared_stmt_count there to at least its number of connections.`;
}

function codeOf(vendorCode: number, sqlState: string, message: string): ErrorCode {
  // The option's name is in the message in every language.
  if (vendorCode === Errno.ServerOption && /read.only/.test(message)) return 'read_only';
  return CODES.get(vendorCode) ?? (sqlState.startsWith('23') ? 'constraint_violation' : 'sql_error');
}

export function errnoOf(error: unknown): number | undefined {
  return error instanceof OutriggerError ? error.fields.vendorCode : undefined;
}

export function mayEndConnection(error: OutriggerError): boolean {
  return FATAL.has(errnoOf(error)!);
}

export function cancelled(): OutriggerError {
  return new OutriggerError('timeout', 'The statement was cancelled.', {
    sqlState: '70100',
    vendorCode: Errno.Interrupted,
  });
}
