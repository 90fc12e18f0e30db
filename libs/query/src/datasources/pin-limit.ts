import type { DatasourceSettings } from '#config/settings.js';
import { OutriggerError } from '#errors/errors.js';
import type { Abortable } from '#pool/types.js';
import { WaitQueue } from '#pool/wait-queue.js';

/** A semaphore over the connections that callers hold at their own pace, so that those cannot take the whole pool. */
export class PinLimit {
  count = 0;
  /** Of `count`: clients of the PostgreSQL port that have a place, and no connection yet. */
  promised = 0;
  private readonly waiters = new WaitQueue<void>(
    () => this.settings().pool.acquireTimeoutMs,
    () => this.exhausted(),
  );

  constructor(private readonly settings: () => DatasourceSettings) {}

  get hasWaiters(): boolean {
    return this.waiters.length > 0;
  }

  get hasFreePlace(): boolean {
    return this.count < this.settings().sessions.max;
  }

  get hasUnusedPlace(): boolean {
    return this.count - this.promised < this.settings().sessions.max;
  }

  async acquire(signal: Abortable & { readonly aborted: Error | undefined }): Promise<void> {
    const { pool } = this.settings();
    if (signal.aborted) throw signal.aborted;
    if (this.hasFreePlace) return void this.count++;
    if (this.waiters.length >= pool.queueLimit) throw this.exhausted();
    try {
      await this.waiters.wait(signal);
    } catch (error) {
      throw error instanceof OutriggerError && error.code === 'timeout' ? this.exhausted() : error;
    }
  }

  release(): void {
    if (this.count > this.settings().sessions.max || !this.waiters.serve()) this.count--;
  }

  private exhausted(): OutriggerError {
    const { max } = this.settings().sessions;
    const places = max === 1 ? 'the one connection' : `all ${max} connections`;
    return new OutriggerError(
      'pool_exhausted',
      `Sessions, cursors and pinned clients hold ${places} that they may (sessions.max). Close those that are done.`,
    );
  }
}
