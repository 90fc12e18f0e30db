// What a caller can ask of a cursor.
import type { Column, Result, Statement } from '#engines/contract.js';
import { invalidRequest, OutriggerError, unsupported } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import { singleTable } from '#engines/sql/classify.js';
import { readTokens } from '#engines/sql/tokens.js';
import type { JsonObject } from '#engines/values/json.js';
import { RowWriter } from '#engines/values/row-writer.js';
import { serverOf, type FetchAnswer, type Origin } from '../answers.js';
import type { AdmittedCall, Call } from '../admission/call.js';
import { mayNotWrite } from '../admission/caller.js';
import { OpenCursor, type CursorSettings } from './open-cursor.js';
import type { SessionStep } from '../once.js';
import * as requests from '../requests.js';
import { RowBuffer } from '../statements/rows.js';
import type { Session } from '../sessions/session.js';
import { admitToSession, newId, type Sessions } from '../sessions/sessions.js';
import { accessFor, profileOf, refuseIfProfileOnly, templateFor } from '../statements/lookup.js';
import { validate } from '../validate.js';

export type Change = Pick<Result, 'rowCount' | 'generatedKeys'>;

export class CursorService {
  private readonly byId = new Map<string, OpenCursor>();

  constructor(private readonly sessions: Sessions) {}

  async open(
    incoming: Call,
    body: unknown,
  ): Promise<Origin & { cursor: string; columns: readonly Column[] }> {
    const request = validate(requests.openCursorRequest, body);
    const { scroll = false, hold = false, updatable = false, rowFormat } = request;
    const { call, session: given } = this.sessions.admitToTarget(incoming, request);
    const { engine } = call.datasource;
    if (!engine.cursors) throw unsupported(engine.name, 'cursors');
    const profile = profileOf(call.datasource, request);
    const template = await paced(templateFor(call, request), call);
    const statement = template.bind(request, profile !== undefined);
    if (statement.verb !== 'select')
      throw invalidRequest('A cursor needs a query that only reads, such as a SELECT.');
    const access = accessFor(request, profile);
    if (profile?.access === 'read' && given && !given.options.readOnly) {
      // Its rows are made as they are fetched, in a transaction that would let it write.
      throw invalidRequest('A cursor on a statement declared read needs a read-only session, or none.');
    }
    const updatableTable = updatable ? await tableToUpdate(call, statement) : undefined;
    if (updatable && (given ? given.options.readOnly : access === 'read')) {
      throw new OutriggerError('read_only', 'An updatable cursor cannot be read-only.');
    }

    // With no session to commit it, only an updatable cursor may write.
    const own = { access, after: request.after, readOnly: !updatable };
    const session = given ?? (await this.sessions.open(call, own)).session;
    const settings = { scroll, hold, updatableTable, rowFormat, ownsSession: !given };
    try {
      return await session.run(call, () => this.declare(call, session, statement, settings));
    } catch (error) {
      if (!given) session.end('closed');
      throw template.locate(error, statement);
    }
  }

  async fetch(incoming: Call, id: string, body: unknown): Promise<FetchAnswer> {
    incoming.step = 'FETCH';
    const request = validate(requests.fetchRequest, body);
    const { call, open } = this.admit(incoming, id, request);
    open.moves.check(request);
    const facts: SessionStep = {
      get cursor() {
        return open.isOpen ? undefined : 'closed';
      },
    };
    try {
      return await this.inTurn(call, open, () => read(call, open, request), facts);
    } catch (error) {
      if (!open.isOpen && open.settings.ownsSession) open.session.end('closed');
      throw error;
    }
  }

  async update(incoming: Call, id: string, body: unknown): Promise<Change> {
    incoming.step = 'UPDATE';
    const request = validate(requests.cursorValuesRequest, body);
    if (Object.keys(request.values).length === 0)
      throw invalidRequest('The field values must name a column.');
    const { call, open } = this.admit(incoming, id, request);
    return this.change(call, open, true, async () => ({
      rowCount: await open.cursor.update(request.values as JsonObject),
    }));
  }

  async delete(incoming: Call, id: string, body: unknown): Promise<Change> {
    incoming.step = 'DELETE';
    const { call, open } = this.admit(incoming, id, validate(requests.plainRequest, body));
    return this.change(call, open, true, async () => {
      const rowCount = await open.cursor.delete();
      open.rowDeleted = true;
      return { rowCount };
    });
  }

  async insert(incoming: Call, id: string, body: unknown): Promise<Change> {
    incoming.step = 'INSERT';
    const request = validate(requests.cursorValuesRequest, body);
    const { call, open } = this.admit(incoming, id, request);
    return this.change(call, open, false, async () => {
      const { rowCount, generatedKeys } = await open.cursor.insert(request.values as JsonObject);
      return { rowCount, generatedKeys };
    });
  }

  /** A cursor that has no session of the caller's commits its changes here. */
  async close(incoming: Call, id: string): Promise<void> {
    incoming.step = 'CLOSE CURSOR';
    const { call, open } = this.admit(incoming, id, {});
    const { session, settings } = open;
    const step = (): Promise<void> =>
      settings.ownsSession && settings.updatableTable ? session.commit() : open.close();
    try {
      await this.inTurn(call, open, step, { cursor: settings.ownsSession ? 'closing' : undefined });
    } finally {
      if (settings.ownsSession) session.end('closed');
    }
  }

  private async declare(
    call: AdmittedCall,
    session: Session,
    statement: Statement,
    wanted: CursorSettings,
  ): ReturnType<CursorService['open']> {
    const { engine, settings } = session.datasource;
    if (session.cursors.size >= settings.sessions.maxCursors) {
      throw invalidRequest(
        `A session can have ${settings.sessions.maxCursors} open cursors (sessions.maxCursors).`,
      );
    }
    const { commitsAtOnce } = session;
    if (commitsAtOnce && wanted.updatableTable) {
      throw invalidRequest('An updatable cursor needs a transaction, and this session auto-commits.');
    }
    const options = { ...wanted, hold: wanted.ownsSession ? false : wanted.hold || commitsAtOnce };
    const id = newId('c');
    const declare = async (): Promise<OpenCursor> => {
      const cursor = await engine.cursors!.open(session.connection, statement, options);
      const open = new OpenCursor(session, cursor, options, () => this.byId.delete(id));
      this.byId.set(id, open);
      return open;
    };
    const { cursor } = await (commitsAtOnce
      ? session.atomically(call, declare)
      : session.work(call, declare));
    return { cursor: id, columns: cursor.columns, server: serverOf(session.pooled) };
  }

  private change(
    call: AdmittedCall,
    open: OpenCursor,
    needsRow: boolean,
    step: () => Promise<Change>,
  ): Promise<Change> {
    if (!open.settings.updatableTable)
      throw invalidRequest('This cursor was not opened with "updatable": true.');
    return this.inTurn(call, open, () => {
      if (needsRow && (!open.moves.onRow || open.rowDeleted)) {
        throw invalidRequest('The cursor has no current row. Fetch one first.');
      }
      return open.session.atomically(call, step);
    });
  }

  private inTurn<T>(
    call: AdmittedCall,
    open: OpenCursor,
    step: () => Promise<T>,
    facts?: SessionStep,
  ): Promise<T> {
    const ifStillOpen = (): Promise<T> => {
      // A call that was ahead in the queue may have closed it.
      if (!open.isOpen) throw noSuchCursor();
      return step();
    };
    return open.session.run(call, ifStillOpen, facts);
  }

  private admit(
    incoming: Call,
    id: string,
    request: { timeoutMs?: number },
  ): { call: AdmittedCall; open: OpenCursor } {
    const open = this.byId.get(id);
    if (open?.session.owner !== incoming.caller.name) throw noSuchCursor();
    return { call: admitToSession(incoming, open.session, request), open };
  }
}

async function read(
  call: AdmittedCall,
  open: OpenCursor,
  request: requests.FetchRequest,
): Promise<FetchAnswer> {
  const { moves, session, settings } = open;
  const buffer = new RowBuffer(call, { rowFormat: request.rowFormat ?? settings.rowFormat }, false);
  const rows = new RowWriter(buffer);
  const before = moves.position;
  const fetch = async (): Promise<number> => {
    const reachesCursor = session.connection.transaction !== 'failed';
    try {
      return await moves.fetch(request, rows);
    } catch (error) {
      // Nobody knows how far the server got, so going on could skip rows.
      if (reachesCursor && error instanceof OutriggerError) await session.closeCursors((one) => one === open);
      throw error;
    }
  };
  // A hold cursor is read as it stands, and begins no transaction.
  const rowCount = await (session.inTransaction ? session.work(call, fetch) : fetch());
  if (buffer.dropped) {
    // The rows that were dropped cannot be had again from a forward-only cursor.
    if (settings.scroll) moves.position = before;
    else await open.close();
    const undone = settings.ownsSession && settings.updatableTable ? ', and its changes rolled back' : '';
    throw new OutriggerError(
      'result_too_large',
      `These rows are too large for one answer, so fetch fewer.${settings.scroll ? '' : ` The cursor has been closed${undone}.`}`,
      { committed: false },
    );
  }
  if (moves.position !== before) open.rowDeleted = false;
  return { columns: open.cursor.columns, rows: rows.finish(), rowCount, position: moves.position };
}

async function tableToUpdate(call: AdmittedCall, statement: Statement): Promise<string> {
  if (call.readOnlyCaller) throw mayNotWrite();
  refuseIfProfileOnly(call);
  const table = singleTable(await readTokens(statement.sql, call.datasource.engine.dialect.syntax, call));
  if (table === undefined)
    throw invalidRequest('An updatable cursor must read one table, with no join or grouping.');
  return table;
}

function noSuchCursor(): OutriggerError {
  return new OutriggerError(
    'not_found',
    'No such cursor. It may have been closed, have ended with its transaction or session, or belong to another caller or sidecar.',
  );
}
