// Finds the types that a statement's parameters are encoded for, and how the server is to confirm them.
import type { BatchItem, Connection, ExecuteOptions, Statement } from '../contract.js';
import { OutriggerError, unsent } from '#errors/errors.js';
import { relisted } from '../sql/lists.js';
import type { Exchange } from './exchange.js';
import { Messages, SCRATCH } from './messages.js';
import type { Prelude } from './prelude.js';
import { lastTypesOf } from './remembered-types.js';
import { guardFor, TypeHints, type Plan, type StatementCache } from './statements.js';
import type { Field, TypeCatalog } from './types.js';

interface Describer extends Pick<Connection, 'transaction'> {
  exchange(messages: Messages, exchange?: Exchange): Promise<Exchange>;
  /** Sent even while a cancel is on its way, and with no prelude. */
  cleanUp(messages: Messages): Promise<void>;
}

/** One connection's descriptions: those that it remembers, and those that it asks for. */
export class Planner {
  readonly hints: TypeHints;

  constructor(
    private readonly connection: Describer,
    private readonly catalog: TypeCatalog,
    private readonly statements: StatementCache,
    private readonly prelude: Prelude,
  ) {
    this.hints = new TypeHints(catalog);
  }

  /**
   * For a transaction's first statements: the parameter types that their texts had last, in place of a round
   * trip that describes them. The server compares them before any of the statements runs; see `retractTypes`.
   */
  assumeTypes(items: readonly BatchItem[]): Map<string, Plan['params']> | undefined {
    const types = this.prelude.isOpening ? lastTypesOf(items, this.hints) : undefined;
    if (types)
      this.prelude.requireTypes(
        new Map([...types].map(([sql, params]) => [sql, params.map(({ typeId }) => typeId)])),
      );
    return types;
  }

  describeScratch(statement: Statement): Promise<Plan & { fields: Field[] }> {
    return this.describeAs(undefined, statement);
  }

  startMessages(): Messages {
    const messages = new Messages();
    messages.reserve(512);
    // A failure of the prelude would skip them.
    return this.prelude.isEmpty ? this.statements.closeEvicted(messages) : messages;
  }

  forget(sql: string): void {
    this.statements.evict(sql);
    this.hints.forget(sql);
  }

  /** Unless the text was only written to be described, what is remembered of either text may be what was wrong. */
  relist(statement: Statement, { params }: Plan): Statement | undefined {
    const rewritten = relisted(statement, params);
    if (rewritten && !statement.lists!.provisional)
      for (const { sql } of [statement, rewritten]) this.forget(sql);
    return rewritten;
  }

  assumedPlan({ params, ...item }: Statement): Plan | undefined {
    if (this.hints.get(item.sql, [params], item.types)) return undefined;
    const assumed = this.assumeTypes([{ ...item, paramSets: [params] }])?.get(item.sql);
    return assumed && { params: assumed };
  }

  /** True if the server has refused assumed types. Nothing of the caller's has run, and the transaction begins again. */
  async retractTypes(error: Error): Promise<boolean> {
    const messages = this.prelude.takeRefusal();
    if (!messages || !(error instanceof OutriggerError)) return false;
    // A wait that was cut short is no reason to wait again.
    const again = !['timeout', 'lock_timeout', 'serialization_failure'].includes(error.code);
    await this.connection.cleanUp(again ? messages.command('ROLLBACK') : messages).catch(unsent);
    if (again) this.prelude.reopen();
    return again;
  }

  async plan(statement: Statement, options: ExecuteOptions, cacheable: boolean): Promise<Plan> {
    const { sql, verb, params, types } = statement;
    const { streaming } = options.rows;
    if (cacheable && verb === 'select') return this.describeAs(this.statements.nextName(), statement);
    const hinted = options.rawText ? [] : this.hints.get(sql, [params], types);
    if (streaming || !hinted) {
      const plan = await this.describeScratch(statement);
      if (cacheable) this.statements.set(sql, { params: plan.params });
      return plan;
    }
    // In a transaction, where a refusal would be the end of it, remembered types are compared afterwards.
    const guards = hinted.length > 0 && this.connection.transaction === 'none';
    if (!types) return { params: hinted, guardTypeIds: guards ? guardFor(hinted) : undefined };
    const typeIds = await this.catalog.resolve(types).catch(unsent);
    const assumed = typeIds.map((typeId, index) => (typeId === 0 ? hinted[index] : this.catalog.get(typeId)));
    return { typeIds, params: assumed, guardTypeIds: guards ? guardFor(assumed) : undefined };
  }

  private async describeAs(
    name: string | undefined,
    { sql, types }: Statement,
  ): Promise<Plan & { fields: Field[] }> {
    try {
      const typeIds = types && (await this.catalog.resolve(types));
      const messages = this.startMessages();
      if (name) messages.parse(name, sql, typeIds);
      else messages.parseScratch(sql, typeIds);
      const { error, described } = await this.connection.exchange(
        messages.describeStatement(name ?? SCRATCH),
      );
      if (error) throw error;
      const { paramTypeIds, fields } = described![0]!;
      await this.catalog.learn([...paramTypeIds, ...fields.map((field) => field.typeId)]);
      const params = paramTypeIds.map((typeId) => this.catalog.get(typeId));
      const plan = { name, typeIds, params, fields, shape: this.catalog.shapeOf(fields) };
      if (name) this.statements.set(sql, plan);
      return plan;
    } catch (error) {
      return unsent(error);
    }
  }
}

/** The statement has been dropped, or its result has changed shape. */
export function mustBeStale(error: Error): boolean {
  const native = (error as OutriggerError).native;
  return native?.code === '26000' || native?.routine === 'RevalidateCachedQuery';
}

/** Errors that an out-of-date parameter type can cause, before anything has run. A dropped one gives XX000. */
export function mayBeStale(error: Error): boolean {
  return mustBeStale(error) || /^(22|23|42|XX000)/.test((error as OutriggerError).native?.code ?? '');
}
