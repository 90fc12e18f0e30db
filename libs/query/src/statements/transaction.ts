// Transactions and savepoints that Outrigger puts around a caller's work.
import type { Connection, Ending, TransactionOptions } from '#engines/contract.js';
import { ConnectionLostError, invalidRequest, undone } from '#errors/errors.js';
import { savepointStatement, type SavepointAction } from '#engines/sql/savepoints.js';
import { RowWriter } from '#engines/values/row-writer.js';
import { LATEST } from '#topology/router.js';
import type { AdmittedCall } from '../admission/call.js';
import { UncommittedLoss } from '../once.js';
import type { Template } from './template.js';

/**
 * A connection that was idle for longer may have been dropped unnoticed, as by a firewall. A write that cannot be
 * run again then waits for the answer to BEGIN, so that it is still unsent when that shows.
 */
const TRUSTED_IDLE_MS = 2000;

/** Begins, runs `body`, and commits. After a failure the rollback is left to the scrub. */
export async function inTransaction<T>(
  call: AdmittedCall,
  connection: Connection,
  options: TransactionOptions,
  body: () => Promise<T>,
  ending?: Ending,
): Promise<T> {
  let value: T;
  let begun = false;
  try {
    await connection.begin(options);
    if (call.pooled?.use === 'write' && call.pooled.sinceLastUseMs > TRUSTED_IDLE_MS)
      await connection.sendBegin?.();
    begun = true;
    call.throwIfAborted();
    value = await body();
  } catch (error) {
    if (!(error instanceof ConnectionLostError)) throw undone(error);
    throw begun && (error.sent || !connection.beginIsPending)
      ? new UncommittedLoss(error.message, { cause: error.cause })
      : new ConnectionLostError(error.message, false);
  }
  call.throwIfAborted();
  try {
    await connection.commit(ending);
  } catch (error) {
    throw error instanceof ConnectionLostError && !error.sent ? new UncommittedLoss(error.message) : error;
  }
  return value;
}

/** For work whose commit is the last thing that it does with a borrowed connection. */
export function lastCommit({ returnPosition }: { returnPosition?: boolean }): Ending {
  return { scrubFollows: true, positionFollows: returnPosition };
}

export async function savepoint(
  call: AdmittedCall,
  connection: Connection,
  action: SavepointAction,
  name: string,
): Promise<void> {
  const statement = savepointStatement(call.datasource.engine.dialect, action, name);
  await connection.execute(statement, { rows: new RowWriter() });
}

/** Refuses a statement that would end the transaction which Outrigger has put around it. */
export function refuseIfItCommits(call: AdmittedCall, template: Template, where: string): void {
  const { engine } = call.datasource;
  if (template.controlsTransaction)
    throw invalidRequest(`A transaction cannot be begun or ended in ${where}.`);
  if (template.compiled.verb === 'ddl' && !engine.transactionalDdl) {
    throw invalidRequest(
      `On the ${engine.name} engine DDL commits by itself, so it cannot be part of ${where}. Send it alone, or in a batch with atomic: false.`,
    );
  }
}

export function needsSession(): Error {
  return invalidRequest(
    'A transaction cannot outlive its request here, and nothing of it was kept. Use a session (/v1/sessions) or an atomic batch.',
  );
}

/** The position after a commit. That commit stands, so a failure here only keeps later reads on the primary. */
export function positionOf(call: AdmittedCall, connection: Connection): Promise<string> {
  return call.datasource.engine.positions!.current(connection).catch(() => LATEST);
}
