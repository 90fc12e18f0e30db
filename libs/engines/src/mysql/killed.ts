// What became of a statement that was sent a kill. The server's answer alone does not say: a kill ends the wait
// for a replica without a word, and makes GET_LOCK and the like return as if they had finished.
import { OutriggerError, UncommittedDoubt } from '#errors/errors.js';
import type { Verb } from '../sql/classify.js';
import { cancelled, Errno, errnoOf } from './server-errors.js';
import { ask, UNLIMITED } from './session.js';
import type { Text } from './text.js';
import type { Wire } from './wire.js';

interface Killed {
  text: Text;
  verb: Verb;
  /** Whether what it wrote may have been committed. */
  commits: boolean;
  readOnly: boolean;
  error?: Error;
}

const CUT_SHORT =
  'The statement was cancelled, and the server ran it to its end with a wait cut short. What it wrote has not been undone.';
const SEMI_SYNC = `${UNLIMITED} show global status
  where variable_name in ('Rpl_semi_sync_master_status', 'Rpl_semi_sync_source_status') and value = 'ON'`;
// These count from the last scrub.
const WRITES = `${UNLIMITED} show session status
  where variable_name in ('Handler_write', 'Handler_update', 'Handler_delete') and value <> '0'`;

/** The error to report. Undefined if the statement's success stands. */
export async function judgeKilled(wire: Wire, killed: Killed): Promise<Error | undefined> {
  const { text, verb, commits, readOnly, error } = killed;
  if (error) {
    // A procedure's earlier statement may have been the one that was cut short.
    const mayHaveCommitted = commits && !readOnly && verb === 'other' && errnoOf(error) !== undefined;
    const doubt =
      mayHaveCommitted && (await hasRows(wire, WRITES)) ? await doubtAboutReplica(wire) : undefined;
    return doubt ?? (errnoOf(error) === Errno.SortAborted ? cancelled() : error);
  }
  // A procedure, a block or a prepared statement does not show what it calls.
  const mayBeCutShort = text.waits || (verb === 'other' && /\b(call|execute|begin)\b/i.test(text.sql));
  const onlyWaited = text.waits && verb !== 'dml' && verb !== 'ddl' && (await text.callsOnlyBuiltIns());
  if (text.isQuery || mayBeCutShort) {
    if (readOnly || onlyWaited || (verb !== 'ddl' && !(await hasRows(wire, WRITES)))) return cancelled();
  }
  const doubt = commits && !readOnly ? await doubtAboutReplica(wire) : undefined;
  if (doubt || !mayBeCutShort) return doubt;
  return commits || (await outlivesRollback(wire))
    ? new OutriggerError('outcome_unknown', CUT_SHORT)
    : new UncommittedDoubt(CUT_SHORT, cancelled());
}

/**
 * Whether a kill could hit a wait for a replica, after which a script would go on. A statement that has run for long
 * and is not in that wait is taken to stay out of it.
 */
export async function mayWaitForReplica(wire: Wire, id: string): Promise<boolean> {
  if ((await ask(wire, SEMI_SYNC)).length === 0) return false;
  const sql = `select 1 from information_schema.processlist
    where id = ${id} and command <> 'Sleep' and (state like '%semi-sync%' or time_ms < 50) limit 1`;
  return (await ask(wire, sql)).length > 0;
}

/** For a commit that succeeded although it was killed. */
export async function doubtAboutReplica(wire: Wire): Promise<Error | undefined> {
  if (!(await hasRows(wire, SEMI_SYNC))) return undefined;
  return new OutriggerError(
    'outcome_unknown',
    'The write was cancelled as it committed, perhaps before a replica had it. The primary has it, and a failover could still lose it.',
  );
}

/** Whether the transaction has written to a table such as MyISAM's, of which only a rollback warns. */
async function outlivesRollback(wire: Wire): Promise<boolean> {
  try {
    await ask(wire, 'SAVEPOINT outrigger_killed');
    await ask(wire, 'ROLLBACK TO outrigger_killed');
  } catch {
    return true;
  }
  return hasRows(wire, 'SHOW WARNINGS LIMIT 1');
}

/** True also if the server cannot be asked. */
function hasRows(wire: Wire, sql: string): Promise<boolean> {
  return ask(wire, sql).then(
    (rows) => rows.length > 0,
    () => true,
  );
}
