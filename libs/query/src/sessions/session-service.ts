// What a caller can ask of a session.
import type { Result } from '#engines/contract.js';
import type { Verb } from '#engines/sql/classify.js';
import { invalidRequest, OutriggerError } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import { RowWriter, type RowStream } from '#engines/values/row-writer.js';
import { PartialBatchError, serverOf, type BatchAnswer, type Origin, type QueryAnswer } from '../answers.js';
import { BatchPlan } from '../statements/batch-plan.js';
import type { AdmittedCall, Call } from '../admission/call.js';
import { withoutWriting } from '../statements/read-guard.js';
import * as requests from '../requests.js';
import { checkRouting } from '../routed/acquire.js';
import { executeStatement } from '../statements/execute.js';
import { RowBuffer, RowRelay } from '../statements/rows.js';
import { rolledBackByServer, type Session } from './session.js';
import type { Sessions } from './sessions.js';
import { profileOf, templateFor } from '../statements/lookup.js';
import type { Template } from '../statements/template.js';
import { positionOf, refuseIfItCommits, savepoint } from '../statements/transaction.js';
import { validate, validateBatch } from '../validate.js';

const SAVEPOINT_STEPS = { set: 'SAVEPOINT', rollback: 'ROLLBACK TO SAVEPOINT', release: 'RELEASE SAVEPOINT' };
const NO_ROWS = { columns: [], rows: Buffer.alloc(0), rowCount: 0 };

export class SessionService {
  constructor(private readonly sessions: Sessions) {}

  async open(incoming: Call, body: unknown): Promise<Origin & { session: string }> {
    incoming.step = 'OPEN SESSION';
    const request = validate(requests.openSessionRequest, body);
    const { call } = this.sessions.admitToTarget(incoming, request);
    const { id, session } = await this.sessions.open(call, request);
    return { session: id, server: serverOf(session.pooled) };
  }

  async query(incoming: Call, id: string, body: unknown, stream?: RowStream): Promise<QueryAnswer> {
    const request = validate(requests.sessionQueryRequest, body);
    const { call, session } = this.sessions.admit(incoming, id, request);
    const profile = profileOf(session.datasource, request);
    if (request.timeoutMs === undefined && profile?.timeoutMs) call.setTimeout(profile.timeoutMs);
    checkRouting(call, request);
    const template = await paced(templateFor(call, request), call);
    const statement = template.bind(request, profile !== undefined);
    const { verb } = statement;
    const positionFollows = request.returnPosition;
    if (verb !== 'commit' && verb !== 'rollback') refuseTransactionControl(session, template);

    const execute = async (): Promise<Result> => {
      const { connection, inTransaction } = session;
      const readOnly = session.options.readOnly || profile?.access === 'read';
      const harmless = readOnly || template.effect === 'read';
      // In a transaction a cancel would abort it, so a result that is too large is read to its end.
      const target = stream
        ? new RowRelay(call, request, stream)
        : new RowBuffer(call, request, harmless && !inTransaction);
      // PostgreSQL would answer COMMIT AND CHAIN with a rollback, and no error.
      if (verb === 'transaction' && connection.transaction === 'failed')
        throw rolledBackByServer('Send a plain ROLLBACK before you go on.');
      if (commitsByItself(session, template.compiled.verb)) session.mayCommit = true;
      const commitsAtOnce = !inTransaction && verb !== 'transaction';
      const options = {
        rows: new RowWriter(target),
        readOnly,
        positionFollows: commitsAtOnce && positionFollows,
      };
      const run = (): Promise<Result> =>
        executeStatement(call, connection, template, statement, options, target);
      const amongWrites = inTransaction && readOnly && !session.options.readOnly;
      const result = await (amongWrites ? withoutWriting(call, connection, verb, run) : run());
      if (verb === 'savepoint' || verb === 'transaction') await session.forgetClosedCursors();
      target.check(!inTransaction && !harmless);
      return result;
    };
    const step = async (): Promise<QueryAnswer> => {
      let result: Result = NO_ROWS;
      try {
        if (verb === 'commit') await session.commit({ positionFollows });
        else if (verb === 'rollback') await session.rollback();
        else if (session.needsOwnTransaction('statement')) result = await session.atomically(call, execute);
        else result = await session.work(call, execute, template.effect === 'read');
      } catch (error) {
        throw template.locate(error, statement);
      }
      if (result === NO_ROWS) stream?.start([]);
      return { result, ...(await originOf(call, session, request)) };
    };
    return session.run(
      call,
      step,
      { commitsInParts: template.effect === 'other' && verb !== 'commit' },
      verb === 'commit',
    );
  }

  async batch(incoming: Call, id: string, body: unknown): Promise<BatchAnswer> {
    const request = await paced(validateBatch(requests.sessionBatchRequest, body), incoming);
    const { call, session } = this.sessions.admit(incoming, id, request);
    const { atomic = true } = request;
    const plan = await BatchPlan.of(call, request, (template) => {
      if (atomic) refuseIfItCommits(call, template, 'an atomic batch');
      else if (template.controlsTransaction)
        throw invalidRequest('A transaction cannot be begun or ended in a batch.');
    });
    const keepSavepoints = plan.verbs.has('savepoint');
    const forbidImplicitCommit = atomic && plan.mayCommit;
    let done: Result[] = [];
    const facts = { started: false };
    const execute = async (): Promise<Result[]> => {
      const { connection, inTransaction } = session;
      const rows = new RowBuffer(call, request, false);
      if ([...plan.verbs].some((verb) => commitsByItself(session, verb))) session.mayCommit = true;
      const { results, error } = await plan.execute(connection, { rows });
      if (!rows.dropped) done = results;
      facts.started = results.length > 0 || (session.mayCommit && plan.effects.has('other'));
      if (error) throw error;
      if (keepSavepoints) await session.forgetClosedCursors();
      rows.check(!inTransaction);
      return results;
    };
    const step = async (): Promise<BatchAnswer> => {
      const results = await (atomic || session.needsOwnTransaction('batch')
        ? session.atomically(call, execute, { keepSavepoints, forbidImplicitCommit })
        : session.work(call, execute));
      return { results, server: serverOf(session.pooled) };
    };
    try {
      return await session.run(call, step, atomic ? undefined : facts);
    } catch (error) {
      throw atomic || !(error instanceof OutriggerError) ? error : new PartialBatchError(error, done);
    }
  }

  async commit(incoming: Call, id: string, body: unknown): Promise<Origin> {
    incoming.step = 'COMMIT';
    const request = validate(requests.commitRequest, body);
    const { call, session } = this.sessions.admit(incoming, id, request);
    checkRouting(call, request);
    const step = async (): Promise<Origin> => {
      await session.commit({ positionFollows: request.returnPosition });
      return originOf(call, session, request);
    };
    return session.run(call, step, undefined, true);
  }

  async rollback(incoming: Call, id: string, body: unknown): Promise<void> {
    incoming.step = 'ROLLBACK';
    const request = validate(requests.rollbackRequest, body);
    if (request.savepoint !== undefined) return this.atSavepoint(incoming, id, request, 'rollback');
    const { call, session } = this.sessions.admit(incoming, id, request);
    await session.run(call, () => session.rollback());
  }

  savepoint(incoming: Call, id: string, body: unknown): Promise<void> {
    return this.atSavepoint(incoming, id, body, 'set');
  }

  release(incoming: Call, id: string, body: unknown): Promise<void> {
    return this.atSavepoint(incoming, id, body, 'release');
  }

  /** Rolls back, closes the cursors, and leaves the connection as a new borrower would find it. */
  async scrub(incoming: Call, id: string, body: unknown): Promise<void> {
    incoming.step = 'SCRUB';
    const { call, session } = this.sessions.admit(incoming, id, validate(requests.plainRequest, body));
    await session.run(call, async () => {
      const { pooled, options } = session;
      await session.rollback();
      await session.closeCursors(() => true);
      await session.scrub(call, () =>
        this.sessions.borrow(
          call,
          pooled.probe.role === 'primary' ? 'write' : 'read',
          undefined,
          options.lockTimeoutMs,
        ),
      );
    });
  }

  /** Waits for the calls before it, then rolls back. */
  async close(incoming: Call, id: string): Promise<void> {
    incoming.step = 'CLOSE SESSION';
    const { call, session } = this.sessions.admit(incoming, id, {});
    try {
      await session.run(call, () => session.rollback());
    } catch {
      // Whatever kept the rollback from running, the scrub or the server does it.
    }
    session.end('closed');
  }

  private async atSavepoint(
    incoming: Call,
    id: string,
    body: unknown,
    action: 'set' | 'rollback' | 'release',
  ): Promise<void> {
    incoming.step = SAVEPOINT_STEPS[action];
    const request = validate(requests.savepointRequest, body);
    const { call, session } = this.sessions.admit(incoming, id, request);
    await session.run(call, () =>
      session.work(call, async () => {
        if (!session.inTransaction)
          throw invalidRequest('A savepoint needs a transaction, and this session auto-commits.');
        await savepoint(call, session.connection, action, request.savepoint);
        if (action === 'rollback') await session.forgetClosedCursors();
      }),
    );
  }
}

/** Only a session that leaves transactions wholly to its caller lets them send BEGIN. */
function refuseTransactionControl({ options }: Session, template: Template): void {
  if (!template.controlsTransaction || (options.autoCommit && !options.readOnly && !options.isolation))
    return;
  throw invalidRequest(
    'This session begins its transactions by itself. End them with a plain COMMIT or ROLLBACK.',
  );
}

function commitsByItself({ datasource }: Session, verb: Verb): boolean {
  return (
    verb === 'transaction' || (!datasource.engine.transactionalDdl && (verb === 'ddl' || verb === 'other'))
  );
}

async function originOf(
  call: AdmittedCall,
  session: Session,
  request: { returnPosition?: boolean },
): Promise<Origin> {
  const wanted = request.returnPosition && !session.inTransaction;
  return {
    server: serverOf(session.pooled),
    position: wanted ? await positionOf(call, session.connection) : undefined,
  };
}
