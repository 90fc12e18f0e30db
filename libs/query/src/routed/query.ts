// One statement on a borrowed connection.
import type { Connection, Result, Statement } from '#engines/contract.js';
import { invalidRequest } from '#errors/errors.js';
import { isLong } from '#engines/sql/long-text.js';
import { RowWriter, type RowStream } from '#engines/values/row-writer.js';
import type { PooledConnection } from '#topology/pooled-connection.js';
import type { Access } from '#topology/router.js';
import { serverOf, type QueryAnswer } from '../answers.js';
import type { AdmittedCall, Call } from '../admission/call.js';
import type { Datasources } from '../datasources/datasources.js';
import { noteBytesMoved } from '#memory/garbage.js';
import { atOnce, paced } from '#memory/pace.js';
import { isKeyed, keyFor, runKeyed, type Key } from '../ledger/keyed.js';
import { queryRequest, type QueryRequest } from '../requests.js';
import type { Effect } from '../once.js';
import { checkRouting } from './acquire.js';
import { runRouted, type CurrentAttempt, type Work } from './run-routed.js';
import { executeStatement } from '../statements/execute.js';
import { RowBuffer, RowRelay } from '../statements/rows.js';
import { accessFor, profileOf, templateFor } from '../statements/lookup.js';
import type { ProfileStatement, Template } from '../statements/template.js';
import { lastCommit, needsSession, positionOf, refuseIfItCommits } from '../statements/transaction.js';
import { validate } from '../validate.js';

export interface QueryOptions {
  /** Rows go here as they come, and not into the answer. */
  stream?: RowStream;
  /** Parameters and cells are the server's own text. */
  rawText?: boolean;
}

export function runQuery(
  datasources: Datasources,
  incoming: Call,
  body: unknown,
  options?: QueryOptions,
): Promise<QueryAnswer> {
  const request = validate(queryRequest, body);
  const datasource = datasources.get(request.datasource);
  const profile = profileOf(datasource, request);
  const call = incoming.admit(datasource, request.timeoutMs ?? profile?.timeoutMs);
  checkRouting(call, request);
  const run = (template: Template): Promise<QueryAnswer> =>
    runRouted(call, new Query(call, request, template, profile, options));
  const steps = templateFor(call, request);
  return isLong(request.sql ?? '') ? paced(steps, call).then(run) : run(atOnce(steps));
}

class Query implements Work<QueryAnswer> {
  readonly access: Access;
  readonly after: string | undefined;
  readonly effect: Effect;
  readonly keyed: boolean;
  readonly statement: Statement;
  private readonly relay: RowRelay | undefined;
  private readonly rawText: boolean | undefined;
  private readonly key: Key | undefined;

  constructor(
    private readonly call: AdmittedCall,
    readonly request: QueryRequest,
    readonly template: Template,
    profile: ProfileStatement | undefined,
    options: QueryOptions | undefined,
  ) {
    if (template.controlsTransaction || template.compiled.verb === 'savepoint') throw needsSession();
    this.statement = template.bind(request, profile !== undefined);
    this.access = accessFor(request, profile);
    this.after = request.after;
    this.effect = template.effect;
    this.relay = options?.stream && new RowRelay(call, request, options.stream);
    this.rawText = options?.rawText;
    this.keyed = isKeyed(call, this.access);
    if (!this.keyed) return;
    if (this.relay)
      throw invalidRequest('A stream cannot have an Idempotency-Key, since its rows are not kept.');
    refuseIfItCommits(call, template, 'a request with an Idempotency-Key');
    const { sql, statement, params, types, maxRows, rowFormat = 'array' } = request;
    const form = this.rawText ? `${rowFormat} text` : rowFormat;
    this.key = keyFor(call, ['query', sql, statement, params, types, maxRows, form]);
  }

  get started(): boolean {
    return this.relay?.started === true;
  }

  get shareable(): this | undefined {
    const { call, relay, keyed, rawText, after, request, statement } = this;
    const plain = !relay && !keyed && !rawText && after === undefined && !request.returnPosition;
    return plain && statement.verb === 'select' && call.datasource.engine.shareReads ? this : undefined;
  }

  answer(result: Result, from: PooledConnection): QueryAnswer {
    const buffer = new RowBuffer(this.call, this.request, true);
    buffer.hold(result.rows.length);
    buffer.check(false);
    return { result, server: serverOf(from) };
  }

  async run(pooled: PooledConnection, attempt: CurrentAttempt): Promise<QueryAnswer> {
    const { call, request, effect } = this;
    const { connection } = pooled;
    const { readOnly } = attempt;
    let answer: QueryAnswer;
    try {
      if (this.key) answer = await this.runWithKey(pooled, attempt, this.key);
      else {
        const target =
          this.relay ?? new RowBuffer(call, request, readOnly || effect === 'read' || effect === 'select');
        const positionFollows = request.returnPosition;
        const scrubFollows = !positionFollows || call.datasource.engine.positions!.sentAlong === true;
        const rows = new RowWriter(target);
        const options = { rows, readOnly, scrubFollows, positionFollows, rawText: this.rawText };
        const result = await executeStatement(
          call,
          connection,
          this.template,
          this.statement,
          options,
          target,
        );
        if (connection.transaction !== 'none') throw needsSession();
        target.check(!readOnly && effect !== 'read');
        answer = { result, server: serverOf(pooled) };
      }
    } catch (error) {
      throw this.template.locate(error, this.statement);
    }
    noteBytesMoved(answer.result.rows.length);
    if (request.returnPosition) answer.position = await positionOf(call, connection);
    return answer;
  }

  private async runWithKey(
    pooled: PooledConnection,
    attempt: CurrentAttempt,
    key: Key,
  ): Promise<QueryAnswer> {
    const { call } = this;
    const { results, replayed } = await runKeyed(
      call,
      pooled.connection,
      {
        key,
        attempt,
        options: { forbidImplicitCommit: this.template.compiled.mayCommit },
        ending: lastCommit(this.request),
      },
      async () => [await this.executeUncommitted(pooled.connection)],
    );
    return { result: results[0]!, server: serverOf(pooled), replayed };
  }

  private async executeUncommitted(connection: Connection): Promise<Result> {
    const buffer = new RowBuffer(this.call, this.request, true);
    const options = { rows: new RowWriter(buffer), rawText: this.rawText };
    const result = await executeStatement(
      this.call,
      connection,
      this.template,
      this.statement,
      options,
      buffer,
    );
    buffer.check(false);
    return result;
  }
}
