// The server settings that every borrower starts with: how they are asked for, checked and restored.
import type { ConnectionSettings } from '#config/settings.js';
import { ConnectError, OutriggerError } from '#errors/errors.js';
import type { Json } from '../values/json.js';
import { MONEY_FORMAT, type MoneyFormat } from './money.js';

/** Runs one of the engine's own statements, natively or through pgjdbc. */
export interface Querier {
  query<Row>(sql: string, params?: Json[], types?: string[]): Promise<Row[]>;
}

/** What a scrub must do beyond going back to the start-up message. */
export interface Baseline {
  /** Sets what RESET ALL and DISCARD ALL take away, and every borrower is to have. */
  restore: string | undefined;
  /** False when the login left something that this role cannot set again, so that any scrub would lift it. */
  reusable: boolean;
}

/** The text forms that the decoders and the SQL tokenizer rely on, whatever the server's own defaults. */
export const REQUIRED_SETTINGS = {
  client_encoding: 'UTF8',
  DateStyle: 'ISO',
  standard_conforming_strings: 'on',
};

const DEFAULT_SETTINGS = {
  TimeZone: 'UTC',
  IntervalStyle: 'postgres',
  extra_float_digits: '3',
  bytea_output: 'hex',
  lc_monetary: 'C',
};

/** Outrigger's own, which any role may set. Behind a pooler, a reload would change one that is only the server's too. */
const PINNED_SETTINGS = new Set(
  Object.keys({ ...DEFAULT_SETTINGS, ...REQUIRED_SETTINGS }).map((name) => name.toLowerCase()),
);

/** Options by which a hosted service's proxy picks the database. They never reach the server. */
const ROUTING_OPTIONS = new Set(['endpoint', 'project', 'reference', 'databaseid']);

export const isForRouting = (name: string): boolean => ROUTING_OPTIONS.has(name);

/** The settings that Outrigger asks for, by lower-case name. */
function wantedSettings({ startupSettings }: ConnectionSettings): Map<string, string> {
  const { client_encoding, standard_conforming_strings } = REQUIRED_SETTINGS;
  const wanted = new Map(
    [DEFAULT_SETTINGS, startupSettings, { client_encoding, standard_conforming_strings }]
      .flatMap((group) => Object.entries(group))
      .map(([name, value]) => [name.toLowerCase(), value]),
  );
  // Naming a style at start-up would hide the order of day and month that the database or role has.
  if (wanted.has('datestyle')) wanted.set('datestyle', isoDateStyle(wanted.get('datestyle')!));
  return wanted;
}

/** ISO output, with the order in which `style` reads day and month. */
export function isoDateStyle(style: string): string {
  if (/\bymd\b/i.test(style)) return 'ISO, YMD';
  if (/\b(mdy|us|noneuro\w*)\b/i.test(style)) return 'ISO, MDY';
  return /\b(dmy|euro\w*|german)\b/i.test(style) ? 'ISO, DMY' : 'ISO';
}

/** The `options` of the start-up message, which RESET ALL goes back to. Some poolers take no settings there. */
export function startupOptions(settings: ConnectionSettings, withSettings = true): string {
  return asOptions(
    [...wantedSettings(settings)].filter(([name]) => withSettings || ROUTING_OPTIONS.has(name)),
  );
}

export function asOptions(settings: [name: string, value: string][]): string {
  return settings
    .map(
      ([name, value]) =>
        (ROUTING_OPTIONS.has(name) ? '' : '-c ') + `${name}=${value}`.replace(/[\s\\]/g, '\\$&'),
    )
    .join(' ');
}

/** Whether a login failed because a pooler takes no settings in `options`. */
export function refusesOptions(message: string): boolean {
  return /unsupported startup parameter(: options| in options)/.test(message);
}

// The server lists no custom setting, such as app.tenant, so those of a login trigger are looked for in its text.
const CURRENT_SETTINGS = `
  with triggers as (
    select prosrc from pg_catalog.pg_event_trigger join pg_catalog.pg_proc p on p.oid = evtfoid
    where evtevent = 'login' and evtenabled <> 'D'),
  unlisted as (
    select pg_catalog.lower(found[1]) as name
    from triggers, pg_catalog.regexp_matches(prosrc, '[[:alnum:]_]+(?:[.][[:alnum:]_]+)+', 'g') as found
    union select 'session_authorization' from triggers
    union select 'role'),
  named as (select name from unlisted union select pg_catalog.unnest($1))
  select name, pg_catalog.current_setting(name, true) as value,
    coalesce(source, case when name in (select name from unlisted) then 'session' end) as source
  from (select pg_catalog.lower(name) as name, source from pg_catalog.pg_settings) as listed full join named using (name)
  where source = 'session' or named.name is not null`;

interface CurrentSetting {
  name: string;
  value: string | null;
  source: string | null;
}

/**
 * Checks a new connection's settings, and sets those that a pooler has dropped. What the login itself has set,
 * as a login trigger or a pooler does, becomes a part of the baseline. `overrides` are set in any case.
 */
export async function establishBaseline(
  connection: Querier,
  settings: ConnectionSettings,
  overrides: Record<string, string> = {},
): Promise<Baseline> {
  const wanted = wantedSettings(settings);
  const names = [...wanted.keys(), 'datestyle', 'client_min_messages'];
  const rows = await connection.query<CurrentSetting>(CURRENT_SETTINGS, [names], ['text[]']);
  const current = new Map(rows.map((row) => [row.name, row]));

  const ours = new Map<string, string>();
  for (const [name, value] of wanted) {
    const { value: actual, source } = current.get(name)!;
    if (source === 'client' || ROUTING_OPTIONS.has(name)) continue;
    if (actual !== value || PINNED_SETTINGS.has(name)) ours.set(name, value);
  }
  const dateStyle = current.get('datestyle')!.value!;
  if (!ours.has('datestyle') && !dateStyle.startsWith('ISO')) ours.set('datestyle', isoDateStyle(dateStyle));
  // When an operator cancels a commit's wait for its standby, a warning is all that the server says.
  if (!wanted.has('client_min_messages') && current.get('client_min_messages')!.value === 'error')
    ours.set('client_min_messages', 'warning');

  const fromLogin = new Map(rows.filter(isLeftByLogin).map(({ name, value }) => [name, value!]));
  const all = new Map([...fromLogin, ...Object.entries(overrides), ...ours]);
  const restore = settingStatement(all);
  try {
    if (restore) await connection.query(restore);
    return { restore, reusable: true };
  } catch (error) {
    if (!(error instanceof OutriggerError)) throw error;
  }
  const onlyOurs = settingStatement(new Map([...Object.entries(overrides), ...ours]));
  if (onlyOurs) await connection.query(onlyOurs).catch(refusedSetting);
  return { restore: undefined, reusable: false };
}

/** Asks how money is written, unless that is known. */
export async function moneyFormat(
  connection: Querier,
  settings: ConnectionSettings,
): Promise<MoneyFormat | undefined> {
  if (wantedSettings(settings).get('lc_monetary') === DEFAULT_SETTINGS.lc_monetary) return undefined;
  return (await connection.query<MoneyFormat>(MONEY_FORMAT))[0];
}

function isLeftByLogin({ name, value, source }: CurrentSetting): boolean {
  if (source !== 'session' || value === null) return false;
  return name === 'role' ? value !== 'none' : !/^transaction_(isolation|read_only|deferrable)$/.test(name);
}

function refusedSetting(error: unknown): never {
  if (!(error instanceof OutriggerError)) throw error;
  throw new ConnectError(
    `A start-up setting did not take effect, and cannot be set: ${error.message}`,
    'rejected',
  );
}

/** One SELECT that sets them all. The roles come last, since they can take away the right to set the others. */
function settingStatement(settings: ReadonlyMap<string, string>): string | undefined {
  const rank = ([name]: [string, string]): number => ['session_authorization', 'role'].indexOf(name);
  const calls = [...settings]
    .sort((a, b) => rank(a) - rank(b))
    .map(([name, value]) => `pg_catalog.set_config(${literal(name)}, ${literal(value)}, false)`);
  return calls.length > 0 ? `SELECT ${calls.join(', ')}` : undefined;
}

/** Means the same under any encoding and string syntax, as it must right after a reset. */
function literal(text: string): string {
  if (/^[\w ,./:"$+-]*$/.test(text)) return `'${text}'`;
  return `pg_catalog.convert_from(pg_catalog.decode('${Buffer.from(text).toString('hex')}', 'hex'), 'UTF8')`;
}
