// A field of a document can hold the array of `IN (?)` or one of its items, and no type says which was meant. The
// rows do: both readings give the same for a row that equals no item, and a row that equals one is made an error.
import { isJsonArray, textOf, type Json } from '../values/json.js';
import { isJsonText } from '../values/text-forms.js';
import { singleQuoted, type ListGuard } from './dialect.js';

// MariaDB quotes no more than about this much.
export const AMBIGUOUS_ARRAY =
  'The array of IN (?) could be one document or a list, and a row equals one of its items. Name json in types, or compare with text.';
const JSON_SCALAR = /^\s*(-?\d+(\.\d*)?([eE][-+]?\d+)?|true|false|null)\s*$/;

/** One list of a statement that is being written. Parameters are added in the order of the text. */
export interface GuardedList {
  /** The parameter in each set, and its items. */
  values: readonly Json[];
  items: readonly (readonly Json[])[];
  /** The most items that a set has. */
  count: number;
  /** Adds a parameter, and gives its placeholder. */
  add(valueIn: (set: number) => Json): string;
  /** Writes the left side of IN once more. */
  left(): string;
}

/** What follows the list. It leaves the list's result as it is, null included. */
export function guardOf(list: GuardedList, guard: ListGuard, skipsPlainText: boolean): string {
  if (list.count === 0) return '';
  const left = list.left();
  const suspects = Array.from({ length: 2 * list.count }, (_, index) =>
    list.add((set) => {
      const item = itemAt(list, set, index >> 1);
      const spelling = item === null ? null : guard.spellings(item)[index % 2]!;
      return skipsPlainText && isPlainText(spelling) ? null : spelling;
    }),
  );
  const failure = guard.fail(singleQuoted(AMBIGUOUS_ARRAY), () => list.left());
  return ` = CASE WHEN ${left} IN (${suspects.join(', ')}) THEN ${failure} ELSE true END`;
}

/** Further items for the list, each after a comma. A set that has no such item repeats its whole value. */
export function plainItemsOf(list: GuardedList): string {
  const wholes = list.values.map((value) => (value === null ? null : textOf(value)));
  let written = '';
  for (let index = 0; index < list.count; index++) {
    const items = wholes.map((_, set) => itemAt(list, set, index));
    if (items.some(isPlainText))
      written += `, ${list.add((set) => (isPlainText(items[set]!) ? items[set]! : wholes[set]!))}`;
  }
  return written;
}

function itemAt({ values, items }: GuardedList, set: number, index: number): Json {
  return isJsonArray(values[set]) ? (items[set]![index] ?? null) : null;
}

function isPlainText(value: Json): boolean {
  if (typeof value !== 'string') return false;
  return /^\s*["[{]/.test(value) ? !isJsonText(value) : !JSON_SCALAR.test(value);
}
