// Any other jdbc: URL. It stays the driver's to read; Outrigger takes out the secrets and splits the servers.
import { SettingsError } from '../errors.js';
import { hostAndPort, percentDecode, readPort, server, splitHosts, splitOnce } from './hosts.js';
import { emptyUrl, imply, type ParsedUrl } from './parsed-url.js';

const DEFAULT_PORTS = new Map([
  ['postgresql', 5432],
  ['mysql', 3306],
  ['mariadb', 3306],
  ['db2', 50000],
  ['sqlserver', 1433],
  ['oracle', 1521],
  ['hsqldb', 9001],
  ['h2', 9092],
  ['derby', 1527],
]);

/** With these a driver would refuse a server for its role, which is for the monitor to judge. */
const ROUTING = /^(targetServerType|loadBalanceHosts|hostRecheckSeconds)$/i;
const FAILOVER_MODE =
  /(?<=^jdbc:(?:mariadb|mysql):)(?:replication|sequential|load-?balance|failover|aurora):/i;

export function isSecretProperty(name: string): boolean {
  return /pass(word|wd|phrase)|pwd|secret|token|credential|key$/i.test(name);
}

export function parseJdbcUrl(text: string): ParsedUrl {
  const [, driver] = /^jdbc:([\w-]+):./is.exec(text) ?? [];
  if (!driver) throw new SettingsError('a JDBC URL looks like jdbc:driver://host:port/database.');
  const url = emptyUrl('jdbc');
  const bare = takeProperties(takeCredentials(text.replace(FAILOVER_MODE, ''), url), url);
  const defaultPort = DEFAULT_PORTS.get(driver.toLowerCase()) ?? 0;
  const [, head, authority, tail = ''] =
    /^(jdbc:[\w:-]+:(?:@?\/\/|@(?:tcps?:\/\/)?))([^/?;\\()]+)([/?;\\].*)?$/is.exec(bare) ?? [];
  // Oracle's host:port:sid.
  const [, hosts, sid = ''] = (head?.endsWith('@') ? /^(.*:\d+)(:.*)$/.exec(authority!) : null) ?? [
    '',
    authority,
  ];
  if (!hosts) {
    // An embedded database, or an address in a form that only the driver knows.
    const host = /\(\s*host\s*=\s*([\w.-]+)/i.exec(bare)?.[1] ?? '';
    const port = Number(/\(\s*port\s*=\s*(\d+)/i.exec(bare)?.[1] ?? (host ? defaultPort : 0));
    url.servers = [{ name: host ? hostAndPort(host, port) : driver, host, port, jdbcUrl: bare }];
    return url;
  }
  const written = hosts.split(',');
  url.servers = splitHosts(hosts).map(({ host, port }, index) => ({
    ...server(host, port ? readPort(port) : defaultPort),
    jdbcUrl: head + written[index]!.trim() + sid + tail,
  }));
  const database = /^\/([^?;:]+)|;\s*database(?:Name)?=([^;]+)/i.exec(tail);
  imply(url, 'database', percentDecode(database?.[1] ?? database?.[2] ?? sid.slice(1)));
  return url;
}

/** Oracle's `user/password@`, and `//user:password@`. */
function takeCredentials(text: string, url: ParsedUrl): string {
  const oracle = /^(jdbc:oracle:\w+:)([^/@]+)\/(?:"(.*)"|(.*))(@.*)$/is.exec(text);
  if (oracle) {
    imply(url, 'user', oracle[2]);
    imply(url, 'password', oracle[3] ?? oracle[4]);
    return oracle[1]! + oracle[5]!;
  }
  const [, head, credentials, tail] =
    /^(jdbc:[\w:-]+:\/\/)((?:(?![?;:][\w.]+=|:\d+[/;]).)*)@(.*)$/is.exec(text) ?? [];
  if (!credentials) return text;
  const [user, password = ''] = splitOnce(credentials, ':');
  imply(url, 'user', percentDecode(user));
  imply(url, 'password', percentDecode(password));
  return head! + tail!;
}

/** Reads a value as its driver would have: pgjdbc takes "+" for a blank, and MariaDB's decodes nothing. */
function decodeQueryValue(jdbcUrl: string, raw: string): string {
  if (/^jdbc:mariadb:/i.test(jdbcUrl)) return raw;
  return percentDecode(/^jdbc:postgresql:/i.test(jdbcUrl) ? raw.replaceAll('+', ' ') : raw);
}

function unbrace(raw: string): string {
  return raw.replace(/^\s*\{(.*)\}$/s, (_, inner: string) => inner.replaceAll('}}', '}'));
}

/** Drivers write properties as `?a=1&b=2`, as `;a=1;b={2;3}`, or, in Db2, as `/database:a=1;b=2;`. */
function takeProperties(text: string, url: ParsedUrl): string {
  const start = /[?;]|(?<=\/\/[^/]+\/[^:]*):(?=\s*\w+=)/.exec(text);
  if (!start) return text;
  const isQuery = start[0] === '?';
  const pairs =
    text.slice(start.index + 1).match(isQuery ? /[^&]+/g : /[^;=]+=\s*\{(?:\}\}|[^}])*\}|[^;]+/g) ?? [];
  const kept = pairs.filter((pair) => {
    const [written, raw = ''] = splitOnce(pair, '=');
    const name = written.trim();
    const value = isQuery ? decodeQueryValue(text, raw) : unbrace(raw);
    if (/^(user|username|uid)$/i.test(name)) imply(url, 'user', value, name);
    else if (/^(password|pwd)$/i.test(name)) imply(url, 'password', value, name);
    else if (isSecretProperty(name)) url.properties[name] = value;
    else if (ROUTING.test(name)) url.warnings.push(`${name} is ignored: Outrigger picks the server.`);
    else return name !== '';
    return false;
  });
  const base = text.slice(0, start.index);
  if (kept.length === 0) return base;
  return base + start[0] + kept.join(isQuery ? '&' : ';') + (start[0] === ':' ? ';' : '');
}
