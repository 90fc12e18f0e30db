// Prepared statements that fail once a remembered description is out of date. dependencies.ts writes them.
import type { SentinelText } from './dependencies.js';
import { Messages } from './messages.js';

const PORTAL = 'outrigger';

/**
 * It runs after its statement has been bound or parsed, and before that is executed. The statement then holds its
 * locks, so no DDL on its relations can come between, and after a failure nothing of it has run.
 */
export class Sentinel {
  /** The messages that run it. They leave the unnamed portal alone. */
  readonly bytes: Buffer;
  /** Only a statement that was described after this counts on it. */
  isPrepared = false;
  users = 0;
  private passedAt = -Infinity;

  constructor(
    readonly name: string,
    readonly text: SentinelText,
  ) {
    this.bytes = Buffer.from(
      new Messages().bind(name, [], PORTAL).execute(0, PORTAL).closePortal(PORTAL).take(),
    );
  }

  get hasPassed(): boolean {
    return this.passedAt > -Infinity;
  }

  isDue(now: number): boolean {
    return now - this.passedAt >= this.text.intervalMs;
  }

  passed(sentAt: number): void {
    this.passedAt = sentAt;
  }
}

/** One connection's sentinels. Statements that rest on the same things share one. */
export class Sentinels {
  private readonly bySql = new Map<string, Sentinel>();

  constructor(
    private readonly nextName: () => string,
    private readonly onUnused: (name: string) => void,
  ) {}

  acquire(text: SentinelText): Sentinel {
    let sentinel = this.bySql.get(text.sql);
    if (!sentinel) this.bySql.set(text.sql, (sentinel = new Sentinel(this.nextName(), text)));
    sentinel.users++;
    return sentinel;
  }

  release(sentinels: readonly Sentinel[] = []): void {
    for (const sentinel of sentinels) {
      if (--sentinel.users > 0) continue;
      this.bySql.delete(sentinel.text.sql);
      this.onUnused(sentinel.name);
    }
  }

  clear(): void {
    this.bySql.clear();
  }
}
