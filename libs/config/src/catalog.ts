// The schema as a flat list, with the names that each setting has in each source.
import { z } from 'zod';
import { about, schema, type About } from './schema.js';

/** Stands in a path for a name that the user chooses. */
export const ANY_NAME = '*';
export const PREFIX = 'OUTRIGGER_';

export interface Key {
  /** The YAML key, as its parts. */
  path: string[];
  about: About;
  /** The `…File` form of a secret. */
  fromFile: boolean;
  /** Both are missing for the keys of named tokens, which only YAML can set. */
  variable?: string;
  flag?: string;
}

export function upperSnake(parts: string[]): string {
  return parts
    .join('_')
    .replace(/([a-z0-9])([A-Z])/g, '$1_$2')
    .replace(/\W/g, '_')
    .toUpperCase();
}

function key(path: string[], details: About, fromFile: boolean): Key {
  const written = fromFile ? path.with(-1, `${path.at(-1)}File`) : path;
  const short = path[0] === 'datasources' ? path.slice(2) : path;
  if (short.includes(ANY_NAME)) return { path: written, about: details, fromFile };
  const name = (details.variable ?? upperSnake(short)) + (fromFile ? '_FILE' : '');
  const flag = name.toLowerCase().replaceAll('_', '-');
  return { path: written, about: details, fromFile, variable: PREFIX + name, flag };
}

function walk(node: z.core.$ZodType, path: string[]): Key[] {
  const details = about.get(node);
  if (details) return (details.secret ? [false, true] : [false]).map((file) => key(path, details, file));
  if (node instanceof z.ZodPrefault) return walk(node.unwrap(), path);
  if (node instanceof z.ZodRecord) return walk(node.valueType, [...path, ANY_NAME]);
  const { shape } = node as z.core.$ZodObject['_zod']['def'] & z.core.$ZodType;
  return Object.entries(shape).flatMap(([name, child]) => walk(child, [...path, name]));
}

export const KEYS: readonly Key[] = walk(schema, []);

/** The key at `path`, or all the keys below it. */
export function keysAt(path: string[]): Key[] {
  return KEYS.filter((one) => path.every((part, i) => one.path[i] === part || one.path[i] === ANY_NAME));
}
