// One exchange with the sidecar.
import { OutriggerError, type Problem } from './errors.js';
import { parseJson } from './json.js';
import { readResult, rowReader, type Parsers } from './rows.js';
import type { ClientOptions, Column, Result } from './types.js';

export interface Exchange {
  method?: 'GET' | 'DELETE';
  path: string;
  body?: string;
  headers?: Record<string, string>;
  signal?: AbortSignal;
  /** It cannot have changed anything, so a lost answer leaves no doubt. */
  harmless?: boolean;
}

const DEFAULT_URL = 'http://127.0.0.1:7432';
// Failures that come before a byte is sent, as Node and Bun name them.
const NEVER_SENT =
  /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT|ConnectionRefused)$|CERT|^UNABLE_TO_VERIFY/;

export class Http {
  readonly parsers: Parsers;
  private readonly base: string;

  constructor(private readonly options: ClientOptions) {
    const given = String(options.url ?? DEFAULT_URL);
    const url = URL.canParse(given) ? new URL(given) : undefined;
    if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password)
      throw new TypeError(
        `url must be the sidecar's address, such as ${DEFAULT_URL}, with no user or password.`,
      );
    this.base = url.origin + url.pathname.replace(/\/$/, '');
    this.parsers = options.parsers ?? {};
  }

  async json(exchange: Exchange): Promise<unknown> {
    return this.read(await this.open(exchange), exchange);
  }

  /** Resolves once a successful answer has begun. */
  async open(exchange: Exchange): Promise<Response> {
    const { method = 'POST', path, body, signal } = exchange;
    const headers = {
      'content-type': 'application/json',
      ...exchange.headers,
      ...(await this.authorization()),
    };
    const send = this.options.fetch ?? fetch;
    let response: Response;
    try {
      response = await send(this.base + path, { method, headers, body, signal, redirect: 'manual' });
    } catch (cause) {
      throw this.lost(exchange, cause);
    }
    if (response.ok) return response;
    const problem = (await this.read(response, exchange)) as Partial<Problem> | null;
    // A proxy's error says nothing of what the sidecar did.
    if (typeof problem?.code !== 'string' || typeof problem.retryable !== 'boolean')
      throw this.lost(exchange, new Error(`HTTP status ${response.status}`));
    throw this.errorOf(problem as Problem);
  }

  /** Leaving early closes the connection, which cancels the statement. Returns the closing line. */
  async *rows<R>(response: Response, exchange: Exchange): AsyncGenerator<R, unknown> {
    let read: ((cells: unknown[]) => R) | undefined;
    let end: { error?: Problem } | undefined;
    for await (const lines of this.lines(response, exchange)) {
      for (const line of lines) {
        exchange.signal?.throwIfAborted();
        const parsed = parseJson(line);
        if (!read) read = rowReader<R>((parsed as { columns: Column[] }).columns, this.parsers);
        else if (Array.isArray(parsed)) yield read(parsed);
        else end = parsed as { error?: Problem };
      }
    }
    if (!end) throw this.lost(exchange, new Error('The stream has no closing line.'));
    if (end.error) throw this.errorOf(end.error);
    return end;
  }

  private async *lines(response: Response, exchange: Exchange): AsyncGenerator<string[]> {
    const decoder = new TextDecoder();
    let rest = '';
    try {
      for await (const chunk of response.body as AsyncIterable<Uint8Array>) {
        const lines = decoder.decode(chunk, { stream: true }).split('\n');
        lines[0] = rest + lines[0];
        rest = lines.pop()!;
        yield lines;
      }
    } catch (cause) {
      throw this.lost(exchange, cause);
    }
  }

  private async read(response: Response, exchange: Exchange): Promise<unknown> {
    try {
      return parseJson(await response.text());
    } catch (cause) {
      // The parser's own message would quote the answer.
      const reason =
        cause instanceof SyntaxError ? new Error(`HTTP status ${response.status}, not JSON`) : cause;
      throw this.lost(exchange, reason);
    }
  }

  private async authorization(): Promise<{ authorization?: string }> {
    const { token } = this.options;
    const secret = (typeof token === 'function' ? await token() : token)?.trim();
    if (!secret) return {};
    // Left to fetch, the error would quote it.
    if (!/^[!-~]+$/.test(secret)) throw new TypeError('A token must be printable ASCII, with no blanks.');
    return { authorization: `Bearer ${secret}` };
  }

  private errorOf(problem: Problem): OutriggerError {
    const error = new OutriggerError(problem);
    if (error.results)
      error.results = error.results.map((result) => readResult<Result>(result, this.parsers));
    return error;
  }

  private lost({ signal, harmless }: Exchange, cause: unknown): unknown {
    if (signal?.aborted) return signal.reason;
    const failure = cause as { code?: string; message?: string; cause?: { code?: string } } | undefined;
    const reason = String(failure?.cause?.code ?? failure?.code ?? failure?.message);
    const detail = `No answer came from the sidecar at ${this.base} (${reason}).`;
    const problem: Problem =
      harmless || NEVER_SENT.test(reason)
        ? { code: 'unavailable', detail, retryable: true }
        : { code: 'outcome_unknown', detail: `${detail} The request may have run.`, retryable: false };
    return new OutriggerError(problem, { cause });
  }
}
