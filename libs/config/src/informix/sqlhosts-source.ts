import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { SettingsError } from '../errors.js';
import { readBytes, type Files } from '../files.js';
import type { Environment } from '../overrides.js';
import { decodeText } from '../text-file.js';
import type { SqlhostsReader } from './url.js';

export function sqlhostsReader(files: Files, env: Environment, folder: string): SqlhostsReader {
  return (given) => {
    const location =
      given ?? (env.INFORMIXSQLHOSTS || (env.INFORMIXDIR && join(env.INFORMIXDIR, 'etc/sqlhosts')));
    if (!location) throw new SettingsError('SQLH_TYPE=FILE needs SQLH_FILE, the path of sqlhosts.');
    if (/^https?:\/\//i.test(location)) return files.downloaded(location);
    const path = resolve(folder, /^\w{2,}:\//.test(location) ? pathOf(location) : location);
    // In a URL that lacks a ";", the password can end up in here.
    return { text: decodeText(readBytes(path, path.includes('=') ? 'SQLH_FILE' : path)), shown: path };
  };
}

function pathOf(url: string): string {
  try {
    return fileURLToPath(url);
  } catch {
    throw new SettingsError('SQLH_FILE must be a path, or a file:, http: or https: URL.');
  }
}
