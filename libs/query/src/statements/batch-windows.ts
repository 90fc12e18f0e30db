// Runs a batch a window at a time, so that an engine never encodes, or gets the answers to, more than a little of it.
import type { BatchItem, Connection, Result } from '#engines/contract.js';
import { LargeJson } from '#engines/values/json.js';
import { ConnectionLostError, OutriggerError } from '#errors/errors.js';
import { pace } from '#memory/pace.js';
import type { AdmittedCall } from '../admission/call.js';
import { BatchResults } from './batch-results.js';
import { executeMixedBatch } from './read-guard.js';
import type { RowBuffer } from './rows.js';
import type { Template } from './template.js';

/** A statement with all of its parameter sets, or with some of them. */
export interface Part {
  item: BatchItem;
  template: Template;
  statementIndex: number;
  /** The caller gave `paramSets`, and so gets a count for each. */
  hasSets: boolean;
  /** The index of its first set among the statement's. */
  firstSet: number;
  /** It must be kept from writing. */
  guarded: boolean;
}

export interface WindowOptions {
  rows: RowBuffer;
  rawText?: boolean;
}

export interface WindowsOutcome {
  /** One for each statement that has a part, up to the one that failed. */
  results: Result[];
  /** Its indexes are those of the whole batch. */
  error?: Error;
  failed?: Part;
}

export const WINDOW_SETS = 2000;
const WINDOW_BYTES = 512 * 1024;
// How wide results are is known only once some have come.
const WINDOW_STATEMENTS = { first: 100, least: 10, most: 1000 };
// A text that differs from the one before has to be read and described.
const WINDOW_TEXTS = 200;
const WINDOW_COLUMNS = 4000;

export async function runInWindows(
  call: AdmittedCall,
  connection: Connection,
  parts: Iterator<Part, void>,
  { rows, rawText }: WindowOptions,
): Promise<WindowsOutcome> {
  const gathered = new BatchResults(rows);
  const results = gathered.list;
  let mostStatements = WINDOW_STATEMENTS.first;
  for (let next = parts.next().value; next;) {
    const window: Part[] = [];
    // A later part of a statement goes alone, since it has a row limit of its own.
    for (
      let sets = 0, bytes = 0, texts = 0;
      next && (window.length === 0 || (next.firstSet === 0 && window[0]!.firstSet === 0));
    ) {
      if (window.length === mostStatements || sets >= WINDOW_SETS || bytes >= WINDOW_BYTES) break;
      if (next.template !== window.at(-1)?.template && ++texts > WINDOW_TEXTS) break;
      window.push(next);
      sets += next.item.paramSets.length;
      bytes += sizeOf(next.item);
      next = parts.next().value;
    }
    const isLater = results.length > 0;
    if (isLater) await (rows.wait() ?? pace());
    if (isLater && call.aborted) return failure(results, window, cancelled());

    const { format, maxRows, budget } = rows;
    const before = window[0]!.firstSet > 0 ? results.at(-1)!.rowCount : 0;
    const options = {
      rows: { format, budget, maxRows: maxRows && Math.max(0, maxRows - before) },
      rawText,
      nextSql: next?.item.sql,
    };
    const items = window.map(({ item }) => item);
    const guarded = window.map((part) => part.guarded);
    const outcome = await (guarded.includes(true)
      ? executeMixedBatch(call, connection, items, guarded, options)
      : connection.executeBatch(items, options));

    let widest = 1;
    for (const [index, result] of outcome.results.entries()) {
      if (!window[index]!.hasSets && result.rowCounts) result.rowCounts = undefined;
      if (window[index]!.firstSet > 0) gathered.extend(result);
      else gathered.add(result);
      widest = Math.max(widest, result.columns.length);
    }
    const { least, most } = WINDOW_STATEMENTS;
    mostStatements = Math.max(least, Math.min(most, Math.floor(WINDOW_COLUMNS / widest)));
    const { error } = outcome;
    // Whatever became of this window, the earlier ones were sent and have run.
    if (isLater && error instanceof ConnectionLostError && !error.sent)
      return { results, error: new ConnectionLostError(error.message, true) };
    if (error) return failure(results, window, error);
  }
  return { results };
}

function failure(results: Result[], window: readonly Part[], error: Error): WindowsOutcome {
  if (!(error instanceof OutriggerError) || error.fields.statementIndex === undefined)
    return { results, error };
  const { fields } = error;
  const failed = window[fields.statementIndex!]!;
  fields.statementIndex = failed.statementIndex;
  if (fields.paramSetIndex !== undefined) fields.paramSetIndex += failed.firstSet;
  return { results, error, failed };
}

/** As an engine tells of a cancel, which here found nothing running. */
function cancelled(): OutriggerError {
  return new OutriggerError('timeout', 'The statement was cancelled.', {
    statementIndex: 0,
    paramSetIndex: 0,
  });
}

function sizeOf({ sql, paramSets }: BatchItem): number {
  let bytes = sql.length;
  for (const set of paramSets) {
    for (const value of set)
      bytes += typeof value === 'string' ? value.length : value instanceof LargeJson ? value.size : 16;
  }
  return bytes;
}
