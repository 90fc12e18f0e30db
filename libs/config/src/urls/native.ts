// postgres:// and mysql:// URLs. `URL` cannot read them: they can list several hosts.
import { SettingsError } from '../errors.js';
import { nearest } from '../nearest.js';
import { ENCODE_HINT, percentDecode, readPort, server, splitHosts, splitOnce } from './hosts.js';
import { foldName, parametersOf, type Draft } from './parameters.js';
import { emptyUrl, imply, type ParsedUrl } from './parsed-url.js';

const DEFAULT_PORTS = { postgres: 5432, mysql: 3306 };

/** `rest` is what follows `://`. */
export function parseNativeUrl(engine: 'postgres' | 'mysql', rest: string): ParsedUrl {
  const parameters = parametersOf(engine);
  const at = endOfCredentials(rest, (name) => parameters.has(foldName(name)));
  const [, authority = '', database = '', query = ''] = /^([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(
    rest.slice(at + 1),
  )!;
  const hosts = splitHosts(authority);
  const draft: Draft = {
    url: emptyUrl(engine),
    hosts: hosts.map(({ host }) => host),
    ports: hosts.map(({ port }) => port),
  };
  const [user, password] = splitOnce(rest.slice(0, Math.max(at, 0)), ':');
  imply(draft.url, 'user', percentDecode(user));
  imply(draft.url, 'password', password && percentDecode(password));
  imply(draft.url, 'database', percentDecode(database));

  query.split('&').forEach((pair, index) => {
    if (!pair) return;
    const [name, value] = splitOnce(pair, '=');
    const apply = parameters.get(foldName(name))?.apply;
    if (apply && value !== undefined) return apply(draft, percentDecode(value), name);
    if (apply) throw new SettingsError(`the parameter ${name} needs "=" and a value.`);
    // After a password parameter, or before an "@", this may be a piece of the password.
    const mayBeSecret = value === undefined || /password=|@/i.test(query) || !/^[\w-]+$/.test(name);
    const near = nearest(
      name,
      [...parameters.values()].map(({ label }) => label),
    );
    throw new SettingsError(
      `${mayBeSecret ? `parameter ${index + 1}` : `the parameter "${name}"`} is unknown. ` +
        (near.distance <= 2
          ? `Did you mean ${near.name}?`
          : 'Remove it; server settings go in startupSettings.') +
        (mayBeSecret ? ` ${ENCODE_HINT}` : ''),
    );
  });

  const { url, ports } = draft;
  if (ports.length > 1 && ports.length !== draft.hosts.length) {
    throw new SettingsError('give one port for all hosts, or one for each.');
  }
  url.servers = draft.hosts.map((host, index) => {
    const port = ports[ports.length > 1 ? index : 0];
    if (!host && draft.hosts.length > 1)
      throw new SettingsError('a host in the list is empty. Remove the extra comma.');
    return server(host || 'localhost', port ? readPort(port) : DEFAULT_PORTS[engine]);
  });
  return url;
}

/** Passwords get pasted with "@", "/", "?" and "#" unencoded, so the last "@" before the parameters counts. */
function endOfCredentials(rest: string, isParameter: (name: string) => boolean): number {
  const query = [...rest.matchAll(/\?([\w-]+)=/g)].find((match) => isParameter(match[1]!));
  const at = rest.slice(0, query?.index).lastIndexOf('@');
  // Unless what comes before it reads as a server and a database too.
  if (/^[^:]*[/?]|^[^:]*:\d+(,[^/]*)?\/|:.*@[^/]*\/[^@]*$/.test(rest.slice(0, Math.max(at, 0)))) {
    throw new SettingsError(
      `it is unclear where the password ends. Write any other "@" as %40. ${ENCODE_HINT}`,
    );
  }
  return at;
}
