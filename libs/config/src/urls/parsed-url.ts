import type { EngineName, ServerSettings } from '../settings.js';

/** A setting that a URL gives. It is checked like any other, and loses to the same setting beside the URL. */
export interface Implied {
  /** Below the datasource, such as `pool.max`. */
  key: string;
  value: string;
  /** What the URL calls it. */
  label: string;
  /** Makes it only a default, which any setting beats. The text warns when none does. */
  fallback?: string;
}

export interface ParsedUrl {
  engine: EngineName;
  servers: ServerSettings[];
  implied: Implied[];
  startupSettings: Record<string, string>;
  properties: Record<string, string>;
  warnings: string[];
}

export function emptyUrl(engine: EngineName): ParsedUrl {
  return { engine, servers: [], implied: [], startupSettings: {}, properties: {}, warnings: [] };
}

/** As in libpq, the last mention wins and an empty one says nothing. */
export function imply(url: ParsedUrl, key: string, value: string | undefined, label = key): void {
  if (value) url.implied = [...url.implied.filter((other) => other.key !== key), { key, value, label }];
}
