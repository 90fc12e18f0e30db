// Cuts a batch where an item can change what the later ones mean.
import type { BatchItem } from '../contract.js';
import type { Plan } from './statements.js';

/** Items that are described together, and then run together. */
export interface Segment {
  /** The index of its first item in the batch. */
  first: number;
  items: readonly BatchItem[];
  /** For each item, the types to encode it by, where they are known without asking. */
  hinted: readonly (Plan['params'] | undefined)[];
  /** The texts of the others. */
  toDescribe: readonly string[];
  /** Going by its text, it leaves the encoding and the string syntax alone. */
  keepsSettings: boolean;
}

const CHANGES_SETTINGS = /set_config|pg_settings/i;
const SELECT_INTO = /\binto\b(?<!\b(?:insert|merge)\s+into)/i;
const INSERT_TARGET = /\binto\s+[\w$."]+\s*\(/gi;
const CALL = /(?<![\w$"\u0080-\uffff])([\w$"\u0080-\uffff]+)\s*\(/g;
/** Keywords, types and common functions, which a parenthesis can follow with no effect on the session. */
const INERT = new Set(
  `select from where and or not in on as join values exists any all using over cast count sum min max avg coalesce
  nullif greatest least now lower upper length nextval conflict set filter row array returning when then else by
  varchar char numeric decimal unnest gen_random_uuid`.split(/\s+/),
);

export function isPlain({ verb }: BatchItem): boolean {
  return verb === 'select' || verb === 'dml';
}

/**
 * The segment that starts at `first`, and stops before `end`. An item that needs describing starts a new one after
 * any call of a function, which may have set `search_path` or run DDL, and after SELECT INTO. With `commitsEach`
 * it always does, since a wrong encoding could not be undone. An item that names its types is a segment by itself.
 */
export function segmentAt(
  all: readonly BatchItem[],
  first: number,
  end: number,
  commitsEach: boolean,
  hintFor: (item: BatchItem) => Plan['params'] | undefined,
): Segment {
  const items: BatchItem[] = [];
  const hinted: (Plan['params'] | undefined)[] = [];
  let keepsSettings = true;
  // The items before this one are known to leave names as they are.
  let inert = 0;
  for (let index = first; index < end && keepsSettings; index++) {
    const item = all[index]!;
    const hint = item.types ? [] : hintFor(item);
    if (index > first) {
      if (!isPlain(item) || item.types || items[0]!.types) break;
      while (!hint && !commitsEach && inert < items.length && !mayRebind(items[inert]!.sql)) inert++;
      if (!hint && inert < items.length) break;
    }
    items.push(item);
    hinted.push(hint);
    keepsSettings = isPlain(item) && !CHANGES_SETTINGS.test(item.sql);
  }
  const toDescribe = [...new Set(items.filter((_, offset) => !hinted[offset]).map(({ sql }) => sql))];
  return { first, items, hinted, toDescribe, keepsSettings };
}

/** Whether it may change what a name in a later statement means. */
function mayRebind(sql: string): boolean {
  if (SELECT_INTO.test(sql)) return true;
  for (const [, name] of sql.replace(INSERT_TARGET, ' ').matchAll(CALL)) {
    if (!INERT.has(name!.toLowerCase())) return true;
  }
  return false;
}
