import { existsSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { DownloadNeeded, withoutSecrets, type Downloads } from './download.js';
import { SettingsError } from './errors.js';
import { decodeText, detectEncoding } from './text-file.js';

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file. Check the path, and that its volume is mounted',
  EISDIR: 'it is a folder. Name a file inside it',
  EACCES: 'this user may not read it. Change its mode or its group',
};

/** `shown` is what an error calls the file. */
export function readBytes(path: string, shown = path): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    const { code = 'unknown error' } = error as NodeJS.ErrnoException;
    throw new SettingsError(`cannot read ${shown}: ${REASONS[code] ?? code}.`);
  }
}

/** Reads the files that settings point to, and remembers which. */
export class Files {
  private readonly secrets = new Map<string, string>();

  readonly warnings: string[] = [];

  constructor(private readonly downloads: Downloads = {}) {}

  get secretPaths(): string[] {
    return [...this.secrets.keys()];
  }

  downloaded(url: string): { text: string; shown: string } {
    const text = this.downloads[url];
    if (text === undefined) throw new DownloadNeeded(url);
    return { text, shown: withoutSecrets(url) };
  }

  /** Read once in a load, so that a rotation cannot give two answers. */
  secret(path: string): string {
    const known = this.secrets.get(path);
    if (known) return known;
    // A "path" that leads nowhere may be the secret itself, given to the wrong variable.
    const folder = dirname(path);
    const shown = existsSync(path)
      ? path
      : existsSync(folder)
        ? `the file it names in ${folder}`
        : 'the file it names';
    const bytes = readBytes(path, shown);
    const text = decodeText(bytes).replace(/\n+$/, '');
    if (!text.trim())
      throw new SettingsError(`${path} is empty. Put the value in it, or remove the setting.`);
    if (detectEncoding(bytes) === 'windows-1252') this.warnings.push(legacyEncoding(path));
    this.secrets.set(path, text);
    return text;
  }
}

export function legacyEncoding(place: string): string {
  return `${place} is not Unicode, and was read as Windows-1252. If that is wrong, save the file as UTF-8.`;
}
