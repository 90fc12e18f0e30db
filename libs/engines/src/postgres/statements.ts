import type { Statement } from '../contract.js';
import { Lru } from '../lru.js';
import type { Messages } from './messages.js';
import type { PgType, Shape } from './types.js';

/** What the server said of a statement. */
export interface Plan {
  /** Set when it is prepared on the server under this name. */
  name?: string;
  params: readonly (PgType | undefined)[];
  /** The types to give at each Parse; 0 leaves one to the server. */
  typeIds?: readonly number[];
  shape?: Shape;
}

interface Entry {
  plan: Plan;
  expiresAt: number;
}

// The server keeps a prepared statement's parameter types through DDL, so none is trusted for long.
const MAX_AGE_MS = 10_000;
const MAX_SQL_LENGTH = 16 * 1024;
// The server reads these as a time when it parses them, so in a prepared statement the clock would stand still.
const CLOCK_LITERAL = /['$]\s*(?:now|today|tomorrow|yesterday)\b/i;

/**
 * The statements that one connection remembers between borrowers. Only reads are prepared on the server:
 * a write bound to an old parameter type could store a rounded value with no error, so each write is parsed
 * again, and only its description is kept.
 */
export class StatementCache {
  private readonly entries: Lru<string, Entry>;
  private toClose: string[] = [];
  private named = 0;

  constructor(private readonly capacity: number) {
    this.entries = new Lru(capacity, ({ plan }) => plan.name && this.toClose.push(plan.name));
  }

  accepts({ sql, verb, types }: Statement): boolean {
    return (
      this.capacity > 0 && (verb === 'select' || verb === 'dml') && !types && sql.length <= MAX_SQL_LENGTH
    );
  }

  get(sql: string): Plan | undefined {
    const entry = this.entries.get(sql);
    return entry && entry.expiresAt > performance.now() ? entry.plan : undefined;
  }

  nextName(): string {
    return `outrigger_s${++this.named}`;
  }

  set(sql: string, plan: Plan): void {
    const expiresAt = plan.name && CLOCK_LITERAL.test(sql) ? 0 : performance.now() + MAX_AGE_MS;
    this.entries.set(sql, { plan, expiresAt });
  }

  evict(sql: string): void {
    this.entries.evict(sql);
  }

  /** For when the server has dropped them all. */
  clear(): void {
    this.entries.clear();
    this.toClose = [];
  }

  /** Frees evicted statements. Goes first in a write, where no failure can skip it. */
  closeEvicted(messages: Messages): Messages {
    while (this.toClose.length > 0) messages.close(this.toClose.pop()!);
    return messages;
  }
}

const TEXT_TYPES = new Set(['text', 'varchar', 'bpchar', 'name']);

/**
 * What of a write's description is safe to reuse. Text parameters are pinned, so that a column which has
 * become binary or JSON gives an error and a second try, never a wrongly encoded value.
 */
export function reusablePlan({ params }: Plan): Plan | undefined {
  if (params.some((type) => type?.kind === 'binary' || type?.kind === 'json')) return undefined;
  return {
    params,
    typeIds: params.map((type) => (type && (type.array || TEXT_TYPES.has(type.type)) ? type.typeId : 0)),
  };
}
