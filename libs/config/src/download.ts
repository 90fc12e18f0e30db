import { SettingsError } from './errors.js';
import { decodeText } from './text-file.js';

const TIMEOUT_MS = 10_000;
const MAX_BYTES = 2 ** 20;

/** The text of each file that settings name by URL. */
export type Downloads = Record<string, string>;

/** Loading stops with this when it needs a file that it has not been given. */
export class DownloadNeeded extends SettingsError {
  readonly #url: string;

  constructor(url: string) {
    super(`cannot download ${withoutSecrets(url)}`);
    this.#url = url;
  }

  async download(): Promise<Downloads> {
    try {
      return { [this.#url]: decodeText(await get(new URL(this.#url))) };
    } catch (error) {
      const { name, message, cause } = error as Error & { cause?: { code?: string } };
      const reason = error instanceof SettingsError ? message : (cause?.code ?? name);
      throw new SettingsError(
        `${this.message} (${reason}). Check the URL, or mount the file and give its path.`,
      );
    }
  }
}

export function withoutSecrets(url: string): string {
  return url.replace(/\/\/.*@/, '//').replace(/[?#\s].*/s, '');
}

async function get(url: URL): Promise<Buffer> {
  // fetch refuses a URL that holds credentials.
  const credentials = Buffer.from(decodeURIComponent(`${url.username}:${url.password}`)).toString('base64');
  const headers: Record<string, string> = url.username ? { authorization: `Basic ${credentials}` } : {};
  url.username = url.password = '';
  const response = await fetch(url, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) {
    await response.body?.cancel();
    throw new SettingsError(`status ${response.status}`);
  }
  const chunks: Uint8Array[] = [];
  let length = 0;
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    length += chunk.length;
    if (length > MAX_BYTES) throw new SettingsError('larger than 1 MiB');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
