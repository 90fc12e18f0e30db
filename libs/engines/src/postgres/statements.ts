import { createHash, randomBytes } from 'node:crypto';
import type { Statement } from '../contract.js';
import { Lru } from '../lru.js';
import { tokenize } from '../sql/tokens.js';
import type { Json } from '../values/json.js';
import { dialect } from './dialect.js';
import { dependsOnType, isText } from './encode.js';
import type { Messages } from './messages.js';
import { Sentinels, type Sentinel } from './sentinels.js';
import type { PgType, Shape, TypeCatalog } from './types.js';

/** What the server said of a statement. */
export interface Plan {
  /** Set when it is prepared on the server under this name. */
  name?: string;
  params: readonly (PgType | undefined)[];
  /** The types to give at each Parse; 0 leaves one to the server. */
  typeIds?: readonly number[];
  /** Types to parse it with first. That Parse fails if a parameter has become binary or JSON since. */
  guardTypeIds?: readonly number[];
  /** They fail if anything that this description rests on has changed. */
  sentinels?: readonly Sentinel[];
  /**
   * Its sentinels have passed since it was described. Until then they may stand for another state of the catalog,
   * and would pass once that is back.
   */
  isConfirmed?: boolean;
  /** It follows an earlier description, with the same name and sentinels. */
  isRenewed?: boolean;
  shape?: Shape;
}

/** How long an answer from the catalog counts, where nothing tells of a change. */
export const MAX_AGE_MS = 10_000;
/** Once this many reads were prepared anew within `MAX_AGE_MS`, it is cheaper to renew them all together. */
const RENEWALS_BEFORE_ALL = 3;
/** A look-up costs the server about 0.5 ms, which statements that push each other out would never earn back. */
const REPLACE_INTERVAL_MS = 250;
const MAX_SQL_LENGTH = 16 * 1024;
const CLOCK_WORD = /(?<![a-z])(?:now|today|tomorrow|yesterday)(?![a-z])/i;

/**
 * The statements that one connection remembers between borrowers. The server keeps a prepared statement's parameter
 * types through DDL, and its names when new objects hide them, so none is used without its sentinels. Nothing tells of
 * some changes, such as a role's losing a membership that a row policy asks for, so none is used for long either.
 * Only reads are prepared: of a write, only the description is kept.
 */
export class StatementCache {
  readonly sentinels = new Sentinels(
    () => this.nextName(),
    (name) => this.toClose.push(name),
  );
  /** The name of the statement that looks dependencies up, while it is prepared. */
  lookUpName: string | undefined;
  private readonly entries: Lru<string, { plan: Plan; describedAt: number }>;
  /** Random, so that behind a pooler no name can mean another connection's statement. */
  private readonly prefix = `outrigger_s${randomBytes(6).toString('hex')}_`;
  private toClose: string[] = [];
  private named = 0;
  private addedAt = -Infinity;
  private allRenewedAt = -Infinity;
  /** When the last few reads were prepared anew, oldest first. */
  private renewedAt: number[] = [];

  constructor(private readonly capacity: number) {
    this.entries = new Lru(capacity, ({ plan }) => this.discard(plan));
  }

  accepts({ sql, verb, types }: Statement): boolean {
    return (
      this.capacity > 0 && (verb === 'select' || verb === 'dml') && !types && sql.length <= MAX_SQL_LENGTH
    );
  }

  /** A plan that can be used as it is. */
  get(sql: string): Plan | undefined {
    const entry = this.entries.get(sql);
    return entry?.plan.isConfirmed && performance.now() - entry.describedAt < MAX_AGE_MS
      ? entry.plan
      : undefined;
  }

  /** Whether to renew all prepared reads together. It says so at most once in `MAX_AGE_MS`. */
  takeTurnToRenewAll(): boolean {
    if (this.renewedAt.length < RENEWALS_BEFORE_ALL) return false;
    const now = performance.now();
    if (now - this.renewedAt[0]! >= MAX_AGE_MS || now - this.allRenewedAt < MAX_AGE_MS) return false;
    this.allRenewedAt = now;
    this.renewedAt = [];
    return true;
  }

  /** For a read that is to be analysed again. It counts as new if its text still has the parameter types it had. */
  renewIfUnchanged(sql: string, typeIds: readonly number[]): void {
    const entry = this.entries.get(sql)!;
    if (entry.plan.params.every((type, index) => type?.typeId === typeIds[index]))
      entry.describedAt = this.allRenewedAt;
  }

  /** A plan that has sentinels, whatever its age. */
  watched(sql: string): Plan | undefined {
    const plan = this.entries.get(sql)?.plan;
    return plan?.sentinels && plan;
  }

  /** Whether a statement is worth remembering now. */
  admits(sql: string): boolean {
    const entry = this.entries.get(sql);
    if (entry)
      return entry.plan.sentinels !== undefined || performance.now() - entry.describedAt >= MAX_AGE_MS;
    return this.entries.size < this.capacity || performance.now() - this.addedAt >= REPLACE_INTERVAL_MS;
  }

  /** The texts of the reads that are prepared on the server. */
  preparedTexts(): string[] {
    return [...this.entries.pairs()].filter(([, { plan }]) => plan.name).map(([sql]) => sql);
  }

  nextName(): string {
    return `${this.prefix}${++this.named}`;
  }

  set(sql: string, plan: Plan): void {
    this.addedAt = performance.now();
    this.entries.set(sql, { plan, describedAt: this.addedAt });
  }

  /** For a plan that takes over what its `watched` one holds on the server. */
  renew(sql: string, plan: Plan): void {
    const describedAt = performance.now();
    Object.assign(this.entries.get(sql)!, { plan, describedAt });
    if (plan.name) this.renewedAt = [...this.renewedAt, describedAt].slice(-RENEWALS_BEFORE_ALL);
  }

  /** For a statement whose sentinels could not be made. It is not admitted again for a while. */
  leaveOut(sql: string): void {
    this.set(sql, { params: [] });
  }

  evict(sql: string): void {
    this.entries.evict(sql);
  }

  evictAll(): void {
    for (const [sql] of this.entries.pairs()) this.entries.evict(sql);
  }

  /** Gives up what a plan holds on the server. */
  discard({ name, sentinels }: Pick<Plan, 'name' | 'sentinels'>): void {
    if (name) this.toClose.push(name);
    this.sentinels.release(sentinels);
  }

  /** For when the server has dropped them all. */
  clear(): void {
    this.entries.clear();
    this.sentinels.clear();
    this.lookUpName = undefined;
    this.toClose = [];
  }

  /** Frees evicted statements. Goes first in a write, where no failure can skip it. */
  closeEvicted(messages: Messages): Messages {
    while (this.toClose.length > 0) messages.close(this.toClose.pop()!);
    return messages;
  }
}

/** The server reads `'now'` or `'[today,)'` when it parses them, so in a prepared statement time would stand still. */
export function hasClockLiteral(sql: string): boolean {
  return (
    CLOCK_WORD.test(sql) &&
    tokenize(sql, dialect.syntax).some(({ type, text }) => type === 'string' && CLOCK_WORD.test(text))
  );
}

/** The `guardTypeIds` for remembered types. */
export function guardFor(types: Plan['params']): number[] | undefined {
  return types.length > 0 ? types.map((type) => type?.typeId ?? 0) : undefined;
}

/**
 * The `typeIds` for a remembered write. What was encoded as text, bytes, JSON or an array must be read as that, even
 * if a new operator would now give it another type. The rest is left open, so that no old type can round a value.
 */
export function pinsFor(types: Plan['params']): number[] {
  return types.map((type) =>
    type && (type.array || type.kind === 'binary' || type.kind === 'json' || isText(type)) ? type.typeId : 0,
  );
}

const HINTS = 500;
const MAX_KEY_LENGTH = 512;

/** A key of bounded size for a statement's text. */
export function keyOf(sql: string): string {
  return sql.length <= MAX_KEY_LENGTH ? sql : createHash('sha256').update(sql).digest('base64');
}

/**
 * The parameter types that each text had when it last ran here, in any borrowing. They are good enough for
 * numbers, booleans and compact objects, which mean the same for every type that takes them: the type only shows
 * that one is meant for a binary parameter. A parameter that has become binary since would take their text for its
 * bytes, so whoever uses them has to rule that out.
 */
export class TypeHints {
  private readonly recent = new Lru<string, { typeIds: readonly number[]; expiresAt: number }>(HINTS);

  /** `maxAgeMs` is for a connection that does not learn the types each time it runs a statement. */
  constructor(
    private readonly catalog: TypeCatalog,
    private readonly maxAgeMs = Infinity,
  ) {}

  set(sql: string, typeIds: readonly number[] | undefined): void {
    if (typeIds?.length)
      this.recent.set(keyOf(sql), { typeIds, expiresAt: performance.now() + this.maxAgeMs });
  }

  forget(sql: string): void {
    this.recent.evict(keyOf(sql));
  }

  /** The types that it had last, which may be wrong by now. */
  last(sql: string): PgType[] | undefined {
    const { typeIds, expiresAt = 0 } = this.recent.get(keyOf(sql)) ?? {};
    if (expiresAt <= performance.now() || !typeIds?.every((typeId) => this.catalog.knows(typeId)))
      return undefined;
    return typeIds.map((typeId) => this.catalog.get(typeId));
  }

  /** The types to encode these sets by, or undefined if the server has to describe the statement. */
  get(
    sql: string,
    sets: readonly (readonly Json[])[],
    given?: Statement['types'],
  ): Plan['params'] | undefined {
    const has = (test: (value: Json, index: number) => boolean): boolean =>
      sets.some((set) => set.some((value, index) => value !== null && !given?.[index] && test(value, index)));
    if (!has(() => true)) return [];
    const types = has(dependsOnType) ? undefined : this.last(sql);
    return !types || has((_, index) => types[index]?.kind === 'binary') ? undefined : types;
  }
}
