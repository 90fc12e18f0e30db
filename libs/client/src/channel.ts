import { isOutriggerError, OutriggerError } from './errors.js';
import { stringifyJson } from './json.js';
import type { Sidecar } from './sidecar.js';
import type { CallOptions } from './types.js';

const CLOSE_TIMEOUT_MS = 5000;

export interface ChannelOptions extends CallOptions {
  autoCommit?: boolean;
  readOnly?: boolean;
}

/** The calls to one pinned connection. They go one at a time, in order, and none is ever sent twice. */
export class Channel {
  private last: Promise<unknown> = Promise.resolve();
  /** An answer was missed, so nothing more may run, and least of all a commit. */
  private broken: OutriggerError | undefined;

  constructor(
    readonly sidecar: Sidecar,
    private readonly options: ChannelOptions,
  ) {}

  post(
    path: string,
    fields: object,
    options: CallOptions = {},
    commits = this.options.autoCommit,
  ): Promise<unknown> {
    const {
      signal = this.options.signal,
      timeoutMs = this.options.timeoutMs ?? this.sidecar.options.timeoutMs,
      ...rest
    } = options;
    const body = stringifyJson({ ...rest, ...fields, timeoutMs });
    return this.inTurn(commits, async () => {
      this.options.signal?.throwIfAborted();
      signal?.throwIfAborted();
      try {
        return await this.sidecar.http.json({ path, body, signal });
      } catch (cause) {
        if (isOutriggerError(cause) && cause.status !== undefined) throw cause;
        const detail = 'A call in the session got no answer, so its transaction is given up.';
        this.broken = new OutriggerError(
          commits
            ? {
                code: 'outcome_unknown',
                detail: 'A call in the session got no answer, and may have committed.',
                retryable: false,
              }
            : { code: 'transaction_lost', detail, retryable: true },
          { cause },
        );
        throw isOutriggerError(cause) ? this.broken : cause;
      }
    });
  }

  /** Closes a cursor. One that has a session of its own commits its changes, so this can fail. */
  async delete(path: string): Promise<void> {
    await this.inTurn(true, () => this.sidecar.http.json({ method: 'DELETE', path }));
  }

  /** Never fails: what cannot be closed is rolled back when it expires. */
  async abandon(path: string): Promise<void> {
    await this.last;
    await this.sidecar.http
      .json({ method: 'DELETE', path, signal: AbortSignal.timeout(CLOSE_TIMEOUT_MS) })
      .catch(() => undefined);
  }

  private inTurn(commits: boolean | undefined, call: () => Promise<unknown>): Promise<unknown> {
    const answer = this.last.then(async () => {
      if (this.broken) throw this.broken;
      try {
        return await call();
      } finally {
        if (commits && !this.options.readOnly) this.sidecar.noteWrite();
      }
    });
    this.last = answer.catch(() => undefined);
    return answer;
  }
}
