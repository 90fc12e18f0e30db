import type { Channel } from './channel.js';
import { readResult } from './rows.js';
import type { CallOptions, Column, CursorOptions, FetchOptions, Page, Row } from './types.js';

const PAGE_ROWS = 500;

/** The rows of a SELECT, kept on the server. */
export class Cursor<R = Row> implements AsyncIterable<R> {
  readonly columns: Column[];
  private readonly path: string;
  private readonly updatable: boolean;
  private readonly defaults: CallOptions;
  private closed: Promise<void> | undefined;

  constructor(
    private readonly channel: Channel,
    opened: { cursor: string; columns: Column[] },
    { updatable = false, signal, timeoutMs }: CursorOptions = {},
  ) {
    this.columns = opened.columns;
    this.updatable = updatable;
    this.defaults = { signal, timeoutMs };
    this.path = `/v1/cursors/${opened.cursor}`;
  }

  async fetch(options?: FetchOptions): Promise<Page<R>> {
    const page = await this.channel.post(`${this.path}/fetch`, {}, { ...this.defaults, ...options }, false);
    return readResult(page, this.channel.sidecar.http.parsers);
  }

  /** Changes the current row. */
  update(values: Row, options?: CallOptions): Promise<{ rowCount: number }> {
    return this.change('update', { values }, options);
  }

  insert(values: Row, options?: CallOptions): Promise<{ rowCount: number }> {
    return this.change('insert', { values }, options);
  }

  /** Deletes the current row. */
  delete(options?: CallOptions): Promise<{ rowCount: number }> {
    return this.change('delete', {}, options);
  }

  /** Outside a session, this commits the cursor's changes. */
  close(): Promise<void> {
    return (this.closed ??= this.updatable
      ? this.channel.delete(this.path)
      : this.channel.abandon(this.path));
  }

  /** The rest of the rows. An updatable cursor is on each row as it is given, and is left for `close`. */
  async *[Symbol.asyncIterator](): AsyncGenerator<R, void> {
    const count = this.updatable ? 1 : PAGE_ROWS;
    try {
      for (let more = true; more;) {
        const { rows } = await this.fetch({ count });
        yield* rows;
        more = rows.length === count;
      }
    } finally {
      if (!this.updatable) await this.close();
    }
  }

  private async change(action: string, fields: object, options?: CallOptions): Promise<{ rowCount: number }> {
    return (await this.channel.post(`${this.path}/${action}`, fields, { ...this.defaults, ...options })) as {
      rowCount: number;
    };
  }
}
