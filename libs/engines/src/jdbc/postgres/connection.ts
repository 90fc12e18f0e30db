import type {
  BatchItem,
  ConnectOptions,
  Description,
  Probe,
  Statement,
  TransactionOptions,
  ValueType,
} from '../../contract.js';
import { invalidRequest, OutriggerError, unsent } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import { ownQuery } from '../../own-query.js';
import { decoderFor } from '../../postgres/decode.js';
import { Effects, unconfirmedCommit } from '../../postgres/effects.js';
import { encodeLargeParams, encodeParams } from '../../postgres/encode.js';
import { backendPid, onlyOnBackend } from '../../postgres/pooler.js';
import { Prober } from '../../postgres/probe.js';
import { READ_ONLY_CHECK, refusalFor, type Verdict } from '../../postgres/read-only.js';
import { connectionLoss, errorCodeOf, notesOf } from '../../postgres/server-errors.js';
import {
  establishBaseline,
  moneyFormat,
  type Baseline,
  type Querier,
} from '../../postgres/session-settings.js';
import { MAX_AGE_MS, TypeHints } from '../../postgres/statements.js';
import { publicType, TypeCatalog, type PgType } from '../../postgres/types.js';
import { doubleQuoted } from '../../sql/dialect.js';
import { listsMisfit, relisted } from '../../sql/lists.js';
import { reading } from '../../sql/long-text.js';
import type { Json } from '../../values/json.js';
import type { RowWriter } from '../../values/row-writer.js';
import type { DriverColumn, DriverType, Failure, Frame } from '../bridge/protocol.js';
import { JdbcConnection, type ItemOutcome, type Plan } from '../connection.js';
import { toError } from '../failures.js';
import type { Shape } from '../output.js';
import { overriddenByDriver } from './overridden.js';
import { forPgjdbc, type DriverSql } from './placeholders.js';
import { builtInType, pgTypeOf } from './types.js';

const MAY_RETURN_ROWS = /\breturning\b|^\s*with\b/i;

/** PostgreSQL behind pgjdbc. Values travel as the server's text, so they equal the native engine's. */
export class PgjdbcConnection extends JdbcConnection {
  private readonly prober = new Prober();
  private readonly catalog = new TypeCatalog((sql, param, type) => ownQuery(this, sql, [param], [type]));
  readonly querier: Querier = { query: (...args) => ownQuery(this, ...args) };
  private readonly effects = new Effects(this.querier);
  private readonly hints = new TypeHints(this.catalog, MAX_AGE_MS);
  private baseline: Baseline = { restore: undefined, reusable: true };
  private pid = 0;

  /** Goes before `setUp`. A pooler gives out cancel keys of its own, with other process ids. */
  async isPooled(keyProcessId: number | undefined): Promise<boolean> {
    this.pid = await backendPid(this.querier);
    return this.pid !== keyProcessId;
  }

  async setUp(purpose: ConnectOptions['purpose']): Promise<void> {
    this.channel.readGoodbye = connectionLoss;
    if (purpose === 'work') {
      const { querier, settings } = this;
      this.baseline = await establishBaseline(querier, settings, await overriddenByDriver(querier, settings));
      this.catalog.money = await moneyFormat(querier, settings);
    }
    // The first borrower is to be like the others.
    if (this.baseline.restore) await this.scrub();
    else for (const sql of this.settings.jdbc.resetStatements ?? []) await this.own(sql);
  }

  override async commit(): Promise<void> {
    const { cancels, readOnly } = this;
    await super.commit().catch((error: Error) => {
      // A time limit can strike just after the commit.
      error.cause = undefined;
      throw error;
    });
    if (this.cancels !== cancels && !readOnly && (await this.effects.mayBeUnconfirmed()))
      throw unconfirmedCommit();
  }

  async setLockTimeout(ms: number): Promise<void> {
    // To the server, 0 means no limit.
    await this.own(`SET lock_timeout = ${Math.max(1, Math.trunc(ms))}`);
  }

  override async describe(statement: Statement): Promise<Description> {
    const { params, columns } = await this.describeStatement(statement);
    return {
      params: params.map((type) => (type ? known(type) : { type: 'unknown', kind: 'text' })),
      columns: this.shapeOf(columns).columns,
    };
  }

  async describeStatement(
    statement: Statement,
  ): Promise<{ params: (PgType | undefined)[]; columns: DriverColumn[] }> {
    const count = statement.params.length;
    const driverSql = await this.driverSql(statement, count);
    const reply = await this.describeSql(driverSql, true);
    return { params: await this.paramTypes(driverSql, reply, count), columns: reply.columns! };
  }

  override shapeOf(columns: readonly DriverColumn[]): Shape {
    return {
      ...super.shapeOf(columns),
      decoders: columns.map((column) => decoderFor(this.catalog.localized(pgTypeOf(column)))),
    };
  }

  protected override valueTypeOf(type: DriverType): ValueType {
    return known(pgTypeOf(type));
  }

  protected probeProduct(): Promise<Probe> {
    return this.prober.probe(this);
  }

  protected async mayWrite(select: string): Promise<boolean> {
    return !(await this.effects.isPure(select).catch(unsent));
  }

  protected override async runItem(item: BatchItem, rows: RowWriter, cancels: number): Promise<ItemOutcome> {
    if (item.verb === 'ddl') this.effects.forget();
    const commits =
      this.channel.transaction === 'none' || item.verb === 'commit' || item.verb === 'transaction';
    const outcome = await super.runItem(item, rows, cancels);
    // As in `commit`.
    if (commits && item.verb !== 'select' && outcome.error) outcome.error.cause = undefined;
    // The bridge cannot say which of the sets had been confirmed before the cancel.
    const raced = commits && outcome.result !== undefined && this.cancels !== cancels;
    return raced && (await this.effects.mayBeUnconfirmed([item.sql]))
      ? { error: unconfirmedCommit() }
      : outcome;
  }

  protected async plan(item: BatchItem): Promise<Plan> {
    const { verb, paramSets, types: names } = item;
    const count = paramSets[0]!.length;
    const driverSql = await this.driverSql(item, count);
    const named = Array.from({ length: count }, (_, index) => builtInType(names?.[index] ?? ''));
    let found = this.hints.get(
      item.sql,
      paramSets,
      named.map((type) => type?.type),
    );
    // Nothing here can check remembered types in the same request, so only a query goes by them.
    if (!found || (found.length > 0 && (verb !== 'select' || listsMisfit(item.lists, found)))) {
      found = await this.paramTypes(driverSql, await this.describeSql(driverSql, false), count);
      this.hints.set(
        item.sql,
        found.map((type) => type?.typeId ?? 0),
      );
    }
    const types = named.map((type, index) => (type ??= found[index]) && this.catalog.localized(type));
    const rewritten = relisted(item, types);
    if (rewritten) return this.plan(rewritten);

    const sets: Json[][] = [];
    // pgjdbc holds a whole result in memory unless it is read in a transaction.
    const ownTransaction = verb === 'select' || (verb === 'dml' && MAY_RETURN_ROWS.test(item.sql));
    const plan = { execution: { sql: driverSql.sql, sets, ownTransaction }, position: driverSql.position };
    try {
      for (const set of paramSets) {
        const encoding = encodeLargeParams(set, types, item);
        if (encoding) await encoding;
        const values = encodeParams(set, types, item);
        sets.push(driverSql.slots.map((slot) => asText(values[slot])));
      }
      return plan;
    } catch (error) {
      return { ...plan, unsendable: error as Error };
    }
  }

  protected startTransaction({ isolation, readOnly, deferrable }: TransactionOptions): Promise<unknown> {
    const modes = [
      isolation && `ISOLATION LEVEL ${isolation.replace('_', ' ')}`,
      readOnly && 'READ ONLY',
      deferrable && 'DEFERRABLE',
    ].filter(Boolean);
    // pgjdbc begins with the first statement, and SHOW takes no snapshot. Once a SELECT has, the server
    // refuses SET TRANSACTION READ WRITE.
    const first = modes.length > 0 ? `SET TRANSACTION ${modes.join(' ')}` : 'SHOW transaction_isolation';
    return this.request({ op: 'begin', statements: [readOnly ? `${first}; SELECT` : first] });
  }

  protected async commitReadOnly(): Promise<void> {
    const { verdict } = (await ownQuery<{ verdict: Verdict }>(this, READ_ONLY_CHECK).catch(unsent))[0]!;
    if (verdict === 'clean') return this.endTransaction('commit');
    await this.rollback().catch(unsent);
    throw refusalFor(verdict);
  }

  protected resetStatements(): string[] | undefined {
    const { restore, reusable } = this.baseline;
    if (!reusable) return undefined;
    this.catalog.trim();
    // DISCARD ALL leaves random() where a borrower's setseed put it.
    const reset = `DISCARD ALL; SELECT pg_catalog.setseed(${Math.random() * 2 - 1}), ${onlyOnBackend(this.pid)}`;
    return [restore ? `${reset}; ${restore}` : reset, ...(this.settings.jdbc.resetStatements ?? [])];
  }

  protected toError(failure: Failure): Error {
    const [first] = failure.chain;
    const { sqlState = '' } = first;
    if (!failure.message) return toError(failure, errorCodeOf(sqlState));
    const chain: Failure['chain'] = [{ ...first, message: failure.message }, ...notesOf(sqlState, failure)];
    return toError({ ...failure, chain, cancelled: false }, errorCodeOf(sqlState));
  }

  private async driverSql(
    { sql, types }: Pick<Statement, 'sql' | 'types'>,
    count: number,
  ): Promise<DriverSql> {
    const casts = new Array<string | undefined>(count);
    for (const [index, name] of (types ?? []).entries()) {
      if (name)
        casts[index] = builtInType(name) && !name.startsWith('char') ? name : await this.typeInSql(name);
    }
    return paced(reading(sql, forPgjdbc(sql, casts)));
  }

  /** The server's own spelling, with no length: the caller's text never becomes SQL. */
  private async typeInSql(name: string): Promise<string> {
    const sql = 'select pg_catalog.format_type(pg_catalog.to_regtype($1), -1) as name';
    const [row] = await ownQuery<{ name: string | null }>(this, sql, [name], ['text']).catch(unsent);
    if (row?.name) return row.name;
    throw invalidRequest(`types names ${JSON.stringify(name)}, which is not a type on this server.`);
  }

  private describeSql({ sql, position }: DriverSql, columns: boolean): Promise<Frame> {
    return this.request({ op: 'describe', sql, columns }).catch((error: unknown) => {
      if (error instanceof OutriggerError) error.fields.position &&= position(error.fields.position);
      return unsent(error);
    });
  }

  /** A domain is encoded as its base type, which only the catalog knows. */
  private async paramTypes(
    { slots }: DriverSql,
    reply: Frame,
    count: number,
  ): Promise<(PgType | undefined)[]> {
    const types = new Array<PgType | undefined>(count).fill(undefined);
    for (const [place, described] of reply.params!.entries()) {
      let type = pgTypeOf(described);
      if (type.typeId === 0) {
        const name = described.type.startsWith('"') ? described.type : doubleQuoted(described.type);
        type = this.catalog.get((await this.catalog.resolve([name]).catch(unsent))[0]!);
      }
      types[slots[place]!] = type;
    }
    return types;
  }
}

/** With no `typeId` where the driver did not give it. */
function known(type: PgType): ValueType {
  return { ...publicType(type), typeId: type.typeId || undefined };
}

function asText(value: string | Buffer | null | undefined): string | null {
  return Buffer.isBuffer(value) ? `\\x${value.toString('hex')}` : (value ?? null);
}
