// What the user wrote, setting by setting, with where each came from.
import { delimiter, resolve } from 'node:path';
import type { z } from 'zod';
import type { Key } from './catalog.js';
import { SettingsError, within } from './errors.js';
import type { Files } from './files.js';
import { readList } from './values.js';

/** A higher rank wins. */
export const Rank = { yaml: 1, variable: 2, namedVariable: 3, flag: 4 } as const;

export interface Entry {
  key: Key;
  /** The key's path with the user's names filled in. */
  path: string[];
  value: unknown;
  rank: number;
  /** The place, as an error names it. */
  origin: string;
  /** What a relative path starts from. */
  folder: string;
}

/** Datasources and tokens that the YAML file names, even with nothing under them, and where. */
export type Names = { path: string[]; origin: string }[];

export class Entries {
  private readonly winners = new Map<string, Entry>();

  constructor(private readonly names: Names = []) {}

  add(entry: Entry): void {
    // A secret and its file form are one setting.
    const path = entry.key.fromFile ? entry.path.with(-1, entry.path.at(-1)!.slice(0, -4)) : entry.path;
    const id = path.join('\0');
    const rival = this.winners.get(id);
    if (rival?.rank === entry.rank) {
      throw new SettingsError(`${rival.origin} and ${entry.origin} set the same thing. Keep one of them.`);
    }
    if (!rival || rival.rank < entry.rank) this.winners.set(id, { ...entry, path });
  }

  get(...path: string[]): Entry | undefined {
    return this.winners.get(path.join('\0'));
  }

  /** Where the setting or the name at `path` was given, or else its key. */
  origin(...path: string[]): string {
    const id = path.join('\0');
    return (
      (this.get(...path) ?? this.names.find((name) => name.path.join('\0') === id))?.origin ?? path.join('.')
    );
  }

  /** Checks the winning values against `schema`, and reports every fault at once. */
  parse<T>(schema: z.ZodType<T>, files: Files): T {
    const tree = {};
    for (const { path } of this.names) branch(tree, path);
    for (const entry of this.winners.values()) {
      branch(tree, entry.path.slice(0, -1))[entry.path.at(-1)!] = valueOf(entry, files);
    }
    const result = schema.safeParse(tree);
    if (result.success) return result.data;
    const faults = result.error.issues.map(({ path, message }) => {
      const entry = path.map((_, i) => this.get(...path.slice(0, i + 1).map(String))).find(Boolean);
      if (!entry) return `${path.join('.')} ${message}.`;
      const part = entry.path.length < path.length ? 'each value ' : entry.key.fromFile ? 'its content ' : '';
      return `${entry.origin}${part && ':'} ${part}${message}.`;
    });
    throw new SettingsError([...new Set(faults)].join('\n'));
  }
}

function branch(tree: Record<string, unknown>, path: string[]): Record<string, unknown> {
  return path.reduce((node, part) => {
    if (!Object.hasOwn(node, part)) node[part] = {};
    return node[part] as Record<string, unknown>;
  }, tree);
}

/** The entry's value, with its file read or its paths made absolute. */
export function valueOf({ key, value, folder, origin }: Entry, files: Files): unknown {
  if (key.fromFile) {
    if (typeof value !== 'string') throw new SettingsError(`${origin} must be the path of a file.`);
    return within(origin, () => files.secret(resolve(folder, value.trim())));
  }
  if (key.about.paths === 'many')
    return readList(value, delimiter)?.map((one) => resolve(folder, one)) ?? value;
  return key.about.paths && typeof value === 'string' ? resolve(folder, value.trim()) : value;
}
