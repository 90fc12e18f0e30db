// An array that is the whole of an IN list stands for that list. Bound as one value it would be JSON text that
// equals nothing, so that NOT IN would match every row. Only for a JSON or array type is it one value.
import { invalidRequest } from '#errors/errors.js';
import { atOnce, type Steps } from '#memory/pace.js';
import type { ArrayReading, BatchItem, Statement, ValueType, WrittenLists } from '../contract.js';
import { isJsonArray, itemsOf, type Json } from '../values/json.js';
import { formOf, separateForms } from '../values/text-forms.js';
import { countCharacters, offsetOf } from './compile.js';
import type { Dialect } from './dialect.js';
import { guardOf, plainItemsOf, type GuardedList } from './list-guards.js';
import { findMarks, HOLDS_ARRAYS, type InList, type LeftSide, type Mark } from './list-marks.js';
import { reading } from './long-text.js';

type Sets = BatchItem['paramSets'];
/** PostgreSQL also tells the type behind a domain, and a range type of the user's own. On MariaDB, JSON `mayBeText`. */
export type ParamType = ValueType & { base?: string; isRange?: boolean; mayBeText?: boolean };
type ParamTypes = readonly (ParamType | undefined)[];
type Guess = WrittenLists['guesses'][number];

/** A statement whose lists have been written out. */
export interface Expanded extends Pick<BatchItem, 'sql' | 'paramSets' | 'types' | 'lists'> {
  /** From a position in its text to one in the compiled SQL. Both count characters from 1. */
  compiledPosition(position: number): number;
}

const MAX_PARAMS = 65_535;
const MAX_REWRITES = 4;
/** PostgreSQL's types that are written in square brackets, so that `[1, 5]` is one value. */
const BRACKETED = /\b((int4|int8|num|ts|tstz|date)range|vector|halfvec)\b/i;

/** Whether a list was written in a way that does not suit the type of its placeholder. */
export function listsMisfit(lists: WrittenLists | undefined, types: ParamTypes): boolean {
  return lists?.guesses.some((guess) => guess.reading !== readingFor(guess, types[guess.at])) ?? false;
}

/** The statement as these types need it written, or undefined if it is. The new text has types of its own. */
export function relisted<T extends Statement | BatchItem>(statement: T, types: ParamTypes): T | undefined {
  const { lists } = statement;
  if (!lists || !listsMisfit(lists, types)) return undefined;
  const { paramSets, ...rest } = lists.rewrite(
    lists.guesses.map((guess) => readingFor(guess, types[guess.at])),
  );
  const values = 'params' in statement ? { params: paramSets[0] } : { paramSets };
  return separateForms({ ...statement, textForms: undefined, ...rest, ...values });
}

/** For an array that would be compared as JSON text. */
export function arrayInList(index: number): Error {
  return invalidRequest(
    `Parameter ${index + 1} is an array among the items of a list, where it would be compared as JSON text. ` +
      'Give all the items in one flat array, as in IN (?), or send the JSON text as a string.',
  );
}

export function holdsArrays(type: ValueType | undefined): boolean {
  return type?.array === true || type?.kind === 'json';
}

function readingFor({ flat, left }: Guess, type: ParamType | undefined): ArrayReading {
  if (type?.mayBeText) return 'either';
  if (left?.isField && type?.kind === 'json' && !type.array) return 'guarded';
  const isBracketed = type?.isRange === true || BRACKETED.test(type?.base ?? '');
  return holdsArrays(type) || (flat && isBracketed) ? 'whole' : 'list';
}

/** Whether no item could itself be a range or a vector. */
function isFlat(items: readonly Json[]): boolean {
  const isBracketed = (item: Json): boolean =>
    typeof item === 'string' ? /^\s*([[(]|empty\s*$)/i.test(item) : item === null || isJsonArray(item);
  return items.length > 0 && !items.some(isBracketed);
}

/** The IN lists of one compiled statement. */
export class InLists {
  private marks: Mark[] | undefined;
  /** How each list was read when an engine last had to say so. It is the first guess. */
  private readonly lastReadings = new Map<Mark, ArrayReading>();

  constructor(
    private readonly sql: string,
    private readonly dialect: Dialect,
  ) {}

  /** Does ahead of time the part of `expand` that takes as long as the text is. */
  *read(): Steps {
    this.marks ??= yield* reading(this.sql, findMarks(this.sql, this.dialect));
  }

  /** Undefined when no set has an array in a list. */
  expand(sets: Sets, types: BatchItem['types']): Expanded | undefined {
    if (!sets.some((set) => set.some(isJsonArray))) return undefined;
    const marks = (this.marks ??= atOnce(findMarks(this.sql, this.dialect)));
    if (!marks.some(({ list, compared, slot }) => (list ?? compared) && hasArray(sets, slot)))
      return undefined;
    return this.write(marks, sets, types, new Map());
  }

  /** Shorter lists repeat their last element to fill the text. `told` has an engine's word on the readings. */
  private write(
    marks: readonly Mark[],
    sets: Sets,
    types: BatchItem['types'],
    told: ReadonlyMap<Mark, ArrayReading>,
    rewrites = 0,
  ): Expanded {
    const paramSets = sets.map((): Json[] => []);
    const newTypes: (string | null | undefined)[] = [];
    const guesses: (Guess & { mark: Mark })[] = [];
    const compared: number[] = [];
    let provisional = false;
    const numbered = this.dialect.syntax.placeholders === 'numbered';
    const placeholder = (at: number): string => (numbered ? `$${at + 1}` : '?');
    const append = (type: string | null | undefined, valueIn: (set: number) => Json): number => {
      if (newTypes.push(type) > MAX_PARAMS)
        throw invalidRequest(
          `A statement takes at most ${MAX_PARAMS} parameters, counting the items of its lists.`,
        );
      for (let set = 0; set < sets.length; set++) paramSets[set]!.push(valueIn(set));
      return newTypes.length - 1;
    };
    const add = (type: string | null | undefined, valueIn: (set: number) => Json): string => {
      compared.push(append(type, valueIn));
      return placeholder(newTypes.length - 1);
    };
    const kept = new Map<number, number>();
    const keep = (mark: Mark): string => {
      const { slot } = mark;
      const at = kept.get(slot) ?? append(types?.[slot], (set) => sets[set]![slot]!);
      kept.set(slot, at);
      if (mark.compared) compared.push(at);
      return placeholder(at);
    };
    const copy = ({ start, end }: LeftSide, index: number): string => {
      let first = index;
      while (first > 0 && marks[first - 1]!.start >= start) first--;
      let text = '';
      for (const mark of marks.slice(first, index)) {
        const again = numbered
          ? keep(mark)
          : placeholder(append(types?.[mark.slot], (set) => sets[set]![mark.slot]!));
        text += this.sql.slice(start, mark.start) + again;
        start = mark.end;
      }
      return text + this.sql.slice(start, end);
    };
    const write = (mark: Mark, index: number): string => {
      const { slot, list } = mark;
      if (!list) return keep(mark);
      const operator = list.negated ? 'NOT IN' : 'IN';
      const type = types?.[slot];
      const asItIs = (): string => `${operator} (${list.before}${keep(mark)}${list.after})`;
      if (!hasArray(sets, slot) || HOLDS_ARRAYS.test(type ?? '')) return asItIs();
      const items = sets.map((set) =>
        isJsonArray(set[slot]) ? itemsOf(set[slot], MAX_PARAMS + 1) : [set[slot]!],
      );
      const flat = items.every(isFlat);
      if (flat && BRACKETED.test(list.after)) return asItIs();
      const count = items.reduce((most, { length }) => Math.max(most, length), 0);
      const hasEmpty = items.some(({ length }) => length === 0);
      if (list.width === 1 && this.dialect.checksLists) {
        // Written out, these would leave the server nothing to describe, or too much.
        const indescribable =
          hasEmpty ||
          newTypes.length + count + marks.length > MAX_PARAMS ||
          items.every((each) => each.every((item) => item === null));
        const reading = told.get(mark) ?? (indescribable ? 'whole' : (this.lastReadings.get(mark) ?? 'list'));
        provisional ||= indescribable && !told.has(mark);
        const { listGuard } = this.dialect;
        if (reading !== 'list' || !indescribable)
          guesses.push({ at: newTypes.length, reading, flat, left: listGuard && list.left, mark });
        if (reading !== 'list') {
          const whole = list.before + add(type, (set) => sets[set]![slot]!) + list.after;
          if (reading === 'whole') return `${operator} (${whole})`;
          const guarded: GuardedList = {
            values: sets.map((set) => set[slot]!),
            items,
            count,
            add: (valueIn) => placeholder(append(undefined, valueIn)),
            left: () => copy(list.left!, index),
          };
          const plain = reading === 'either' ? plainItemsOf(guarded) : '';
          return `${operator} (${whole}${plain})${guardOf(guarded, listGuard!, reading === 'either')}`;
        }
      }
      if (hasEmpty) return this.empty(list, count, () => placeholder(append(undefined, () => null)));
      const written = Array.from({ length: count }, (_, place) => {
        const item = (set: number): Json => items[set]![Math.min(place, items[set]!.length - 1)]!;
        if (list.width === 1) return list.before + add(type, item) + list.after;
        const cells = Array.from({ length: list.width }, (_, at) =>
          add(formOf(type) && type, (set) => rowOf(item(set), list)[at]!),
        );
        return `(${cells.join(', ')})`;
      });
      return `${operator} (${written.join(', ')})`;
    };

    const texts = marks.map(write);
    const between = (index: number): string =>
      this.sql.slice(marks[index - 1]?.end ?? 0, marks[index]?.start);
    const sql = texts.map((text, index) => between(index) + text).join('') + between(marks.length);
    const compiledPosition = (position: number): number => {
      let offset = offsetOf(sql, position);
      for (const [index, { start, end }] of marks.entries()) {
        if (offset < start) break;
        const inside = offset < start + texts[index]!.length;
        offset = inside ? start : offset - texts[index]!.length + end - start;
        if (inside) break;
      }
      return countCharacters(this.sql.slice(0, offset)) + 1;
    };
    const rewrite = (readings: readonly ArrayReading[]): Expanded => {
      if (rewrites === MAX_REWRITES)
        throw invalidRequest('The type of an IN list keeps changing. Name it in types.');
      const known = new Map(told);
      for (const [index, { mark }] of guesses.entries()) {
        known.set(mark, readings[index]!);
        this.lastReadings.set(mark, readings[index]!);
      }
      return this.write(marks, sets, types, known, rewrites + 1);
    };
    const comparedArrays = compared.filter((at) => hasArray(paramSets, at));
    const lists = { comparedArrays, guesses, provisional, rewrite };
    return { sql, paramSets, types: types && newTypes, lists, compiledPosition };
  }

  /** SQL has no empty list, so it takes another form, which cannot be shared with lists that have items. */
  private empty({ negated, width }: InList, longest: number, bindNull: () => string): string {
    if (longest > 0)
      throw invalidRequest(
        'An IN list is empty in some parameter sets only. Send those as a statement of their own.',
      );
    const written = this.dialect.emptyList?.(negated, width, bindNull);
    if (written === undefined)
      throw invalidRequest('The array for an IN list is empty, which this SQL cannot express.');
    return written;
  }
}

function hasArray(sets: Sets, at: number): boolean {
  return sets.some((set) => isJsonArray(set[at]));
}

function rowOf(item: Json, { width }: InList): Json[] {
  if (isJsonArray(item) && item.length === width) return itemsOf(item, width);
  throw invalidRequest(
    `The IN list compares ${width} columns, so each of its items must be an array of ${width} values.`,
  );
}
