export interface RedisAddress {
  host: string;
  port: number;
}

export interface RedisTarget {
  mode: 'single' | 'sentinel' | 'cluster';
  tls: boolean;
  addresses: RedisAddress[];
  username?: string;
  password?: string;
  db: number;
  masterName?: string;
  sentinelUsername?: string;
  sentinelPassword?: string;
}

const URL_PARTS = /^redis(s?)(?:\+(sentinel|cluster))?:\/\/(?:(.*)@)?([^/?]*)([^?]*)(?:\?(.*))?$/i;
const ADDRESS = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i;
const SENTINEL_OPTIONS = ['sentinelUsername', 'sentinelPassword'] as const;

/** Errors never quote the URL, since any part of a malformed one may be a password. */
export function parseRedisUrl(url: string): RedisTarget {
  const parts = URL_PARTS.exec(url.trim());
  if (!parts) {
    throw invalid('must start with redis://, redis+sentinel:// or redis+cluster:// (rediss for TLS)');
  }
  const [, secure, variant = 'single', credentials = '', hosts = '', path = '', query = ''] = parts;
  const mode = variant.toLowerCase() as RedisTarget['mode'];
  const addresses = hosts.split(',').map((host) => parseAddress(host, mode === 'sentinel' ? 26379 : 6379));
  if (mode === 'single' && addresses.length > 1) {
    throw invalid('lists several hosts, which needs redis+sentinel:// or redis+cluster://');
  }
  const [username = '', ...password] = credentials.split(':');
  return {
    mode,
    tls: secure !== '',
    addresses,
    username: decode(username) || undefined,
    password: decode(password.join(':')) || undefined,
    ...parsePath(path, mode),
    ...parseOptions(query, mode),
  };
}

function parseAddress(text: string, defaultPort: number): RedisAddress {
  const parts = ADDRESS.exec(text.trim());
  const port = Number(parts?.[3] ?? defaultPort);
  if (!parts || port < 1 || port > 65535)
    throw invalid('has a host that is not host, host:port or [IPv6]:port');
  return { host: parts[1] ?? parts[2]!, port };
}

function parsePath(path: string, mode: RedisTarget['mode']): Pick<RedisTarget, 'db' | 'masterName'> {
  const segments = path.split('/').filter(Boolean).map(decode);
  const masterName = mode === 'sentinel' ? segments.shift() : undefined;
  if (mode === 'sentinel' && !masterName) {
    throw invalid('must name the master, as in redis+sentinel://host:26379/mymaster');
  }
  const db = segments.join('/') || '0';
  if (!/^\d{1,9}$/.test(db)) throw invalid('has a path that is not a database number');
  if (mode === 'cluster' && Number(db) !== 0) throw invalid('names a database, but a cluster has only 0');
  return { db: Number(db), masterName };
}

function parseOptions(query: string, mode: RedisTarget['mode']): Partial<RedisTarget> {
  const options: Partial<RedisTarget> = {};
  for (const pair of query.split('&').filter(Boolean)) {
    const [name = '', ...value] = pair.split('=');
    const option = SENTINEL_OPTIONS.find((known) => known.toLowerCase() === name.toLowerCase());
    if (!option || mode !== 'sentinel') {
      throw invalid(`has an unknown option; only Sentinel URLs take any: ${SENTINEL_OPTIONS.join(', ')}`);
    }
    options[option] = decode(value.join('='));
  }
  return options;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw invalid('has a % that starts no escape; write it as %25');
  }
}

function invalid(problem: string): Error {
  return new Error(`The Redis URL ${problem}.`);
}
