// Variables and flags, as entries.
import { ANY_NAME, KEYS, PREFIX, upperSnake, type Key } from './catalog.js';
import { Rank, type Entry } from './entries.js';
import type { Flags } from './flags.js';
import { nearest } from './nearest.js';

export type Environment = Record<string, string | undefined>;

/** What Kubernetes and Docker links inject for a Service whose name starts with "outrigger". */
const INJECTED = /_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT(_\d+_\w+)?)$/;

/** The variable that sets `key` for one datasource, such as OUTRIGGER_DATASOURCES_ORDERS_POOL_MAX. */
export function namedVariable(key: Key, datasource: string): string {
  return `${PREFIX}DATASOURCES_${upperSnake([datasource])}_${key.variable!.slice(PREFIX.length)}`;
}

function flagValue(flags: Flags, name: string): string | undefined {
  if (flags[`no-${name}`]) return 'false';
  return flags[name]?.toString();
}

/** An empty variable counts as unset, because that is what templates leave behind. */
export function overrides(flags: Flags, env: Environment, datasources: string[]): Entry[] {
  const entries: Entry[] = [];
  for (const key of KEYS) {
    const { variable, flag } = key;
    if (!variable || !flag) continue;
    const add = (name: string, value: string | undefined, rank: number, origin: string): void => {
      const path = key.path.map((part) => (part === ANY_NAME ? name : part));
      if (value) entries.push({ key, path, value, rank, origin, folder: '.' });
    };
    const perDatasource = key.path[0] === 'datasources';
    for (const name of perDatasource && !key.about.own ? datasources : ['default']) {
      add(name, env[variable], Rank.variable, variable);
      add(name, flagValue(flags, flag), Rank.flag, `--${flag}`);
    }
    for (const name of perDatasource ? datasources : []) {
      add(name, env[namedVariable(key, name)], Rank.namedVariable, namedVariable(key, name));
    }
  }
  return entries;
}

/** Warns of variables that look like a slip. No other unknown variable is our business. */
export function variableWarnings(env: Environment, datasources: string[]): string[] {
  const known = new Map([[`${PREFIX}CONFIG`, `${PREFIX}CONFIG`]]);
  for (const key of KEYS) {
    if (!key.variable) continue;
    known.set(key.variable, key.variable);
    if (key.path[0] !== 'datasources') known.set(PREFIX + upperSnake(key.path), key.variable);
    else for (const name of datasources) known.set(namedVariable(key, name), namedVariable(key, name));
  }
  return Object.keys(env).flatMap((variable) => {
    if (!variable.toUpperCase().startsWith(PREFIX) || INJECTED.test(variable)) return [];
    if (known.get(variable) === variable) {
      return env[variable] === '' && /_TOKEN(_FILE)?$/.test(variable)
        ? [`${variable} is empty, so it sets no token.`]
        : [];
    }
    const { name, distance } = nearest(variable, known.keys());
    if (distance <= (variable.length > PREFIX.length + 5 ? 2 : 1)) {
      return [`${variable} is not a setting and is ignored. Did you mean ${known.get(name)}?`];
    }
    return variable.startsWith(`${PREFIX}DATASOURCES_`)
      ? [`${variable} is ignored: it names no setting of a datasource in the YAML file.`]
      : [];
  });
}
