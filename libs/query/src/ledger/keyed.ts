// Idempotency keys: a row with the request's hash and its answer commits together with the write.
import { createHash } from 'node:crypto';
import type { Connection, Ending, Result, TransactionOptions } from '#engines/contract.js';
import { invalidRequest, OutriggerError, unsent, unsupported } from '#errors/errors.js';
import type { LedgerEntry, LedgerRow, PendingClaim } from '#engines/features.js';
import { SMALL_BYTES } from '#memory/budget.js';
import { noteBytesMoved } from '#memory/garbage.js';
import { pace, paced } from '#memory/pace.js';
import type { Spool } from '#memory/spool.js';
import type { Access } from '#topology/router.js';
import type { AdmittedCall } from '../admission/call.js';
import { decodeResults, encodeResults } from './format.js';
import { hashOf } from './request-hash.js';
import type { CurrentAttempt } from '../routed/run-routed.js';
import { ResultPacker } from '../statements/result-packer.js';
import { RowBuffer } from '../statements/rows.js';
import { inTransaction } from '../statements/transaction.js';

/** An idempotency key. The ledger stores hashes of the caller's name with the key, and of the request. */
export interface Key {
  id: string;
  request: unknown[];
  /** Made at the first attempt, since a large request takes a while. */
  requestHash?: string;
}

const MAX_KEY_LENGTH = 255;
const MAX_CLAIMS = 5;
const CONTENDED = new Set(['serialization_failure', 'lock_timeout']);

/** Whether work goes through the ledger. What cannot write needs no key, and any that it has is ignored. */
export function isKeyed(call: AdmittedCall, access: Access, readOnly = false): boolean {
  return call.idempotencyKey !== undefined && access !== 'read' && !call.readOnlyCaller && !readOnly;
}

/** `request` is what must be the same when a key comes again. Its layout is part of the stored format. */
export function keyFor(call: AdmittedCall, request: unknown[]): Key {
  const { engine, settings } = call.datasource;
  const key = call.idempotencyKey!;
  if (!engine.ledger) throw unsupported(engine.name, 'idempotency keys');
  if (!settings.idempotency.enabled) {
    throw invalidRequest('An Idempotency-Key needs the ledger. Set OUTRIGGER_IDEMPOTENCY=true.');
  }
  if (key.length === 0 || key.length > MAX_KEY_LENGTH) {
    throw invalidRequest(`An Idempotency-Key must have 1 to ${MAX_KEY_LENGTH} characters.`);
  }
  return { id: sha256(JSON.stringify([call.caller.name, key])), request };
}

interface KeyedWork {
  key: Key;
  attempt: CurrentAttempt;
  options: TransactionOptions;
  ending: Ending;
}

/**
 * Runs `body` in a transaction, unless the ledger has its answer. Most keys are new, so the first claim goes in
 * front of the body's first statement where the engine can. If it fails, none of the body has run.
 */
export async function runKeyed(
  call: AdmittedCall,
  connection: Connection,
  { key, attempt, options, ending }: KeyedWork,
  body: () => Promise<Result[]>,
): Promise<{ results: Result[]; replayed?: true }> {
  const ledger = call.datasource.engine.ledger!;
  const { ttlMs } = call.datasource.settings.idempotency;
  const requestHash = (key.requestHash ??= await paced(hashOf(key.request), call));
  const row = { id: key.id, requestHash, ttlMs };
  for (let claims = ledger.claimAhead && !attempt.inDoubt ? 0 : 1; ; claims++) {
    const table = await call.datasource.ledgerTable.ensure(connection);
    let ahead: PendingClaim | undefined;
    let claimed = false;
    const claimAndRun = async (): Promise<{ results: Result[]; replayed?: true }> => {
      if (claims === 0) ahead = ledger.claimAhead!(connection, table, row);
      else {
        const buffer = new RowBuffer(call, {}, false);
        const entry = await claim(call, connection, table, row, attempt, buffer);
        claimed = true;
        if (entry) return replay(call, entry, key, attempt, buffer);
        attempt.inDoubt = undefined;
        call.throwIfAborted();
      }
      const results = await body();
      await ahead?.confirm();
      call.throwIfAborted();
      await store(call, connection, table, key.id, results);
      return { results };
    };
    try {
      return await inTransaction(call, connection, options, claimAndRun, ending);
    } catch (error) {
      claimed ||= ahead?.succeeded === true;
      if (claimed || claims === MAX_CLAIMS || !(error instanceof OutriggerError)) throw error;
      // None of the body has run, and the ledger's duplicate key is no fault of the caller's.
      call.throwIfAborted();
      // The table may have been dropped; or a twin of this request has just committed, or is still running.
      if (error.code === 'sql_error' && claims === 1) call.datasource.ledgerTable.forget();
      else if (claims === 0 ? error.code === 'timeout' : !CONTENDED.has(error.code)) throw error;
      await connection.rollback().catch(unsent);
    }
  }
}

async function store(
  call: AdmittedCall,
  connection: Connection,
  table: string,
  id: string,
  results: readonly Result[],
): Promise<void> {
  const ledger = call.datasource.engine.ledger!;
  if (ledger.storePieces) return ledger.storePieces(connection, table, id, piecesOf(call, results));
  let reserved = 0;
  let first: Buffer | undefined;
  let spool: Spool | undefined;
  try {
    for (const piece of piecesOf(call, results)) {
      await call.memory.reserve(piece.length, 'result');
      reserved += piece.length;
      if (!first) first = piece;
      else {
        if (!spool) (spool = call.memory.spool()).append(first);
        spool.append(piece);
        await pace();
      }
    }
    await ledger.store(connection, table, id, spool?.view() ?? first!);
  } finally {
    spool?.free();
    call.memory.release(reserved);
  }
}

function* piecesOf(call: AdmittedCall, results: readonly Result[]): Generator<Buffer, void> {
  for (const piece of encodeResults(results)) {
    call.throwIfAborted();
    if (piece.length >= SMALL_BYTES) noteBytesMoved(piece.length);
    yield piece;
  }
}

/** Reads any stored answer under the memory budget. `limits.resultBytes` was applied when it was made. */
async function claim(
  call: AdmittedCall,
  connection: Connection,
  table: string,
  row: LedgerRow,
  attempt: CurrentAttempt,
  buffer: RowBuffer,
): Promise<LedgerEntry | undefined> {
  buffer.remaining = Infinity;
  try {
    return await call.datasource.engine.ledger!.claim(connection, table, row, buffer);
  } catch (error) {
    if (!buffer.refused) throw error;
    attempt.inDoubt ??= new Error('This key has a stored answer, for which limits.memoryBytes has no room');
    throw call.memory.budget.spent();
  }
}

async function replay(
  call: AdmittedCall,
  entry: LedgerEntry,
  key: Key,
  attempt: CurrentAttempt,
  buffer: RowBuffer,
): Promise<{ results: Result[]; replayed: true }> {
  if (entry.requestHash !== key.requestHash) {
    attempt.inDoubt = undefined;
    throw new OutriggerError(
      'idempotency_conflict',
      'This Idempotency-Key has been used for another request.',
    );
  }
  // Should confirming it fail, the caller must not hear that nothing happened.
  attempt.inDoubt ??= new Error('An earlier request with this key has committed on the primary');
  const packer = new ResultPacker(buffer);
  const keep = (result: Result): Result => {
    const packed = packer.pack(result);
    if (buffer.refused) throw call.memory.budget.spent();
    return packed;
  };
  return { results: await paced(decodeResults(entry.answer, keep)), replayed: true };
}

function sha256(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}
