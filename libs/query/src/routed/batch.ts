// Several statements on one borrowed connection.
import type { Connection, Result, TransactionOptions } from '#engines/contract.js';
import { invalidRequest, OutriggerError } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import type { PooledConnection } from '#topology/pooled-connection.js';
import type { Access } from '#topology/router.js';
import { PartialBatchError, serverOf, type BatchAnswer } from '../answers.js';
import { BatchPlan } from '../statements/batch-plan.js';
import type { AdmittedCall, Call } from '../admission/call.js';
import type { Datasources } from '../datasources/datasources.js';
import { isKeyed, keyFor, runKeyed, type Key } from '../ledger/keyed.js';
import type { Effect } from '../once.js';
import { batchRequest, type BatchRequest } from '../requests.js';
import { checkRouting } from './acquire.js';
import { runRouted, type CurrentAttempt, type Work } from './run-routed.js';
import { RowBuffer } from '../statements/rows.js';
import type { Template } from '../statements/template.js';
import {
  inTransaction,
  lastCommit,
  needsSession,
  positionOf,
  refuseIfItCommits,
} from '../statements/transaction.js';
import { validateBatch } from '../validate.js';

export interface BatchOptions extends Pick<TransactionOptions, 'readOnly' | 'deferrable'> {
  /** Parameters and cells are the server's own text. */
  rawText?: boolean;
}

export async function runBatch(
  datasources: Datasources,
  incoming: Call,
  body: unknown,
  options: BatchOptions = {},
): Promise<BatchAnswer> {
  const request = await paced(validateBatch(batchRequest, body), incoming);
  const call = incoming.admit(datasources.get(request.datasource), request.timeoutMs);
  checkRouting(call, request);
  const batch = new Batch(call, request, await planOf(call, request), options);
  try {
    return await runRouted(call, batch);
  } catch (error) {
    throw batch.atomic || !(error instanceof OutriggerError)
      ? error
      : new PartialBatchError(error, batch.done);
  }
}

function planOf(call: AdmittedCall, request: BatchRequest): Promise<BatchPlan> {
  const { atomic = true } = request;
  if (!atomic && request.isolation) throw invalidRequest('Only an atomic batch has an isolation level.');
  const check = (template: Template): void => {
    if (atomic) refuseIfItCommits(call, template, 'an atomic batch');
    else if (template.controlsTransaction || template.compiled.verb === 'savepoint') throw needsSession();
  };
  return BatchPlan.of(call, request, check, atomic);
}

class Batch implements Work<BatchAnswer> {
  readonly access: Access;
  readonly after: string | undefined;
  readonly effect: Effect;
  readonly keyed: boolean;
  readonly atomic: boolean;
  /** Without `atomic`: the results that stand. */
  done: Result[] = [];
  started = false;
  private readonly key: Key | undefined;

  constructor(
    private readonly call: AdmittedCall,
    private readonly request: BatchRequest,
    private readonly plan: BatchPlan,
    private readonly options: BatchOptions,
  ) {
    this.atomic = request.atomic ?? true;
    const { declaredAccess, effects, effect } = this.plan;
    const declared = declaredAccess.size === 1 && declaredAccess.has('read') ? 'read' : undefined;
    this.access = declared ?? request.access ?? (declaredAccess.has('write') ? 'write' : 'auto');
    this.after = request.after;
    // Outside a transaction, a procedure or a block can commit a part of itself.
    const mayCommitPart = !this.atomic && effects.has('other');
    this.effect = mayCommitPart ? 'other' : effect;
    this.keyed = isKeyed(call, this.access, options.readOnly);
    if (!this.keyed) return;
    if (!this.atomic) throw invalidRequest('An Idempotency-Key needs an atomic batch.');
    const { statements, script, isolation, maxRows, rowFormat = 'array' } = request;
    const contents = statements?.map((item) => [
      item.sql,
      item.statement,
      item.params,
      item.paramSets,
      item.types,
    ]);
    const form = options.rawText ? `${rowFormat} text` : rowFormat;
    this.key = keyFor(call, ['batch', contents ?? script, isolation, maxRows, form]);
  }

  async run(pooled: PooledConnection, attempt: CurrentAttempt): Promise<BatchAnswer> {
    const { call, key, request } = this;
    const { connection } = pooled;
    const readOnly = attempt.readOnly || this.options.readOnly;
    this.plan.runsReadOnly = readOnly === true;
    const options = {
      isolation: request.isolation,
      readOnly,
      deferrable: this.options.deferrable,
      forbidImplicitCommit: this.plan.mayCommit,
    };
    const body = (): Promise<Result[]> => this.executeUncommitted(connection);
    const ending = lastCommit(request);
    let outcome: Pick<BatchAnswer, 'results' | 'replayed'>;
    if (key) outcome = await runKeyed(call, connection, { key, attempt, options, ending }, body);
    else if (this.atomic || readOnly)
      outcome = { results: await inTransaction(call, connection, options, body, ending) };
    else outcome = { results: await this.executeCommitting(connection) };
    const position = request.returnPosition ? await positionOf(call, connection) : undefined;
    return { ...outcome, server: serverOf(pooled), position };
  }

  private async executeUncommitted(connection: Connection): Promise<Result[]> {
    const rows = new RowBuffer(this.call, this.request, true);
    const { results, error } = await this.plan.execute(connection, { rows, rawText: this.options.rawText });
    rows.check(false);
    this.done = results;
    if (error) throw error;
    return results;
  }

  private async executeCommitting(connection: Connection): Promise<Result[]> {
    const rows = new RowBuffer(this.call, this.request, this.effect === 'read');
    const { results, error } = await this.plan.execute(connection, { rows, rawText: this.options.rawText });
    this.started = results.length > 0;
    this.done = rows.dropped ? [] : results;
    if (error) throw error;
    if (connection.transaction !== 'none') throw needsSession();
    rows.check(this.effect !== 'read');
    return results;
  }
}
