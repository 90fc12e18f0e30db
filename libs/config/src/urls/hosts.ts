// No complaint quotes a URL: in a malformed one, any part may be the password.
import { isIPv6 } from 'node:net';
import { SettingsError } from '../errors.js';
import type { ServerSettings } from '../settings.js';

export const ENCODE_HINT =
  'If the password has symbols, percent-encode them or give it in the password setting.';

/** A "%" that starts no escape stands for itself, as in a password pasted unencoded. */
export function percentDecode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

export function readPort(text: string): number {
  const port = /^\d+$/.test(text) ? Number(text) : 0;
  if (port >= 1 && port <= 65535) return port;
  throw new SettingsError(`a port must be a number from 1 to 65535. ${ENCODE_HINT}`);
}

export function isHost(text: string): boolean {
  return /^[\p{L}\p{N}_][\p{L}\p{N}_.-]*$/u.test(text) || isIPv6(text);
}

export function hostAndPort(host: string, port: number): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export function server(host: string, port: number): ServerSettings {
  if (!isHost(host) && !/^\/[^\0]*$/.test(host)) {
    throw new SettingsError(`a host must be a name, an address or the path of a socket. ${ENCODE_HINT}`);
  }
  return { name: hostAndPort(host, port), host, port };
}

/** Splits `a:5432,[::1],b`. Either half of an item can be empty. */
export function splitHosts(authority: string): { host: string; port: string }[] {
  return authority.split(',').map((item) => {
    const [, bracketed, name, port = ''] = /^(?:\[([^\]]+)\]|([^:]*))(?::([^:]*))?$/.exec(item.trim()) ?? [];
    const host = bracketed ?? name;
    if (host === undefined) {
      throw new SettingsError(
        `write each server as host:port, and an IPv6 address in brackets. ${ENCODE_HINT}`,
      );
    }
    return { host: percentDecode(host), port };
  });
}

export function splitOnce(text: string, separator: string): [string, string?] {
  const at = text.indexOf(separator);
  return at === -1 ? [text] : [text.slice(0, at), text.slice(at + 1)];
}
