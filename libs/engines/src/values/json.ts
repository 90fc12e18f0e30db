import { invalidRequest, OutriggerError } from '#errors/errors.js';
import { atOnce, type Steps } from '#memory/pace.js';

/** A JSON number whose digits a double would change, such as 1.10 or a 64-bit id. */
export class ExactNumber {
  constructor(readonly text: string) {}
}

/** An array or an object that is too large to hold as values. It has been checked, and is parsed as it is read. */
export abstract class LargeJson {
  /** Its items or members. */
  length = 0;
  /** The values in those that are not large themselves, at any depth. */
  values = 0;
  /** The length of its source. */
  size = 0;
  /** Its source, if that is JSON. */
  written: string | undefined;
  /** What `stringifyJson` gives, once that is known. */
  compact: string | undefined;

  constructor(readonly isArray: boolean) {}

  /** Its members in order, some at a time. The keys of an array's are empty. */
  abstract windows(): Iterable<[key: string, value: Json][]>;
}

export type Json = null | boolean | number | string | ExactNumber | LargeJson | Json[] | JsonObject;

export interface JsonObject {
  [key: string]: Json;
}

export const MAX_NESTING = 128;

export function isJsonObject(value: unknown): value is JsonObject {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false;
  return !(value instanceof ExactNumber) && !(value instanceof LargeJson);
}

/** For parameters, where a large array is no JavaScript array. */
export function isJsonArray(value: unknown): value is Json[] | LargeJson {
  return Array.isArray(value) || (value instanceof LargeJson && value.isArray);
}

/** The first `most` items of an array. */
export function itemsOf(array: Json[] | LargeJson, most: number): Json[] {
  if (Array.isArray(array)) return array;
  const items: Json[] = [];
  for (const window of array.windows())
    for (const [, item] of window) if (items.push(item) >= most) return items;
  return items;
}

export function setMember(members: JsonObject, key: string, value: Json): void {
  if (key !== '__proto__') members[key] = value;
  else Object.defineProperty(members, key, { value, enumerable: true, writable: true, configurable: true });
}

/**
 * The members of parsed objects that JavaScript holds otherwise than they were written: it moves keys such
 * as "2" to the front, and keeps one of two equal keys.
 */
const WRITTEN_MEMBERS = new WeakMap<JsonObject, [string, Json][]>();
/** The text of parsed objects and arrays that has blanks or escapes. */
const WRITTEN_TEXT = new WeakMap<object, string>();

/** Compact, with the members of a parsed object in the order that they were written. */
export function stringifyJson(value: Json): string {
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  if (value instanceof ExactNumber) return value.text;
  if (value instanceof LargeJson) return (value.compact ??= atOnce(compactOf(value)));
  if (Array.isArray(value)) return `[${value.map(stringifyJson).join(',')}]`;
  const members = (WRITTEN_MEMBERS.get(value) ?? Object.entries(value)).map(
    ([key, member]) => `${JSON.stringify(key)}:${stringifyJson(member)}`,
  );
  return `{${members.join(',')}}`;
}

export function* compactOf(value: LargeJson): Steps<string> {
  const windows: string[] = [];
  for (const window of value.windows()) {
    const texts: string[] = [];
    for (const [key, member] of window) {
      const text =
        member instanceof LargeJson ? (member.compact ?? (yield* compactOf(member))) : stringifyJson(member);
      texts.push(value.isArray ? text : `${JSON.stringify(key)}:${text}`);
    }
    windows.push(texts.join());
    yield;
  }
  return value.isArray ? `[${windows.join()}]` : `{${windows.join()}}`;
}

/** A parsed object or array exactly as it was written, for a type that stores the text. */
export function documentOf(value: Json): string {
  if (value instanceof LargeJson) return value.written ?? stringifyJson(value);
  return (typeof value === 'object' && value !== null && WRITTEN_TEXT.get(value)) || stringifyJson(value);
}

/** Whether `documentOf` can differ from `stringifyJson`. */
export function hasWrittenText(value: Json): boolean {
  if (value instanceof LargeJson) return value.written !== undefined;
  return typeof value === 'object' && value !== null && WRITTEN_TEXT.has(value);
}

/** A parameter as plain text: a string as it is, anything else as JSON. */
export function textOf(value: Json): string {
  return typeof value === 'string' ? value : stringifyJson(value);
}

// Matches any text that might hold an inexact number or half a surrogate pair.
const NEEDS_CARE = /\d[.eE]|\d{16}|-0|\\u/;
// Matches any text that is too deep to be a request whose parameters are all scalars.
const MAY_HOLD_DOCUMENT = /\{.*\{|\[.*\[/s;
// Past this many in one text, objects and arrays lose their blanks, since remembering each costs memory.
const MAX_WRITTEN_TEXTS = 100_000;

/** Like JSON.parse, but keeps every digit and how documents were written, bounds nesting, and never quotes the text. */
export function parseJson(text: string): Json {
  return new ExactParser(text).document();
}

/** As `parseJson`, and quicker for a small request, which is no document itself. */
export function parseRequestJson(text: string): Json {
  if (text.length <= 2 * MAX_NESTING && !NEEDS_CARE.test(text) && !MAY_HOLD_DOCUMENT.test(text)) {
    try {
      return JSON.parse(text) as Json;
    } catch {
      // The exact parser says where the fault is.
    }
  }
  return parseJson(text);
}

const NUMBER = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;
const LITERALS = [
  ['true', true],
  ['false', false],
  ['null', null],
] as const;

const isDigit = (code: number): boolean => code >= 0x30 && code <= 0x39;

/** Thrown where a value goes on past the parser's `limit`. */
export const PAST_LIMIT = new Error('The value is large');

export class ExactParser {
  protected at = 0;
  protected limit = Infinity;
  /** How many values have been read. */
  protected values = 0;
  /** Where the last blank or escape was met. */
  protected lastIrregular = -1;
  protected writtenTexts = 0;

  constructor(protected readonly text: string) {}

  document(): Json {
    const value = this.value(0);
    if (this.peek() !== undefined) throw this.fault('text follows the value');
    return value;
  }

  protected value(depth: number): Json {
    const next = this.peek();
    if (this.at > this.limit) throw PAST_LIMIT;
    this.values++;
    if (next === '"') return this.string();
    if (next === '[' || next === '{') {
      if (depth === MAX_NESTING) {
        throw new OutriggerError('request_too_large', `JSON nesting is deeper than ${MAX_NESTING} levels.`);
      }
      const start = this.at++;
      const value = next === '[' ? this.array(depth + 1) : this.object(depth + 1);
      if (this.lastIrregular > start && this.writtenTexts++ < MAX_WRITTEN_TEXTS)
        WRITTEN_TEXT.set(value, this.text.slice(start, this.at));
      return value;
    }
    NUMBER.lastIndex = this.at;
    const digits = NUMBER.exec(this.text)?.[0];
    if (digits !== undefined) {
      this.at += digits.length;
      const number = Number(digits);
      return String(number) === digits ? number : new ExactNumber(digits);
    }
    for (const [word, value] of LITERALS) {
      if (!this.text.startsWith(word, this.at)) continue;
      this.at += word.length;
      return value;
    }
    throw this.fault('a value is missing');
  }

  private array(depth: number): Json[] {
    const items: Json[] = [];
    if (this.take(']')) return items;
    do items.push(this.value(depth));
    while (this.take(','));
    if (!this.take(']')) throw this.fault('a comma or ] is missing');
    return items;
  }

  private object(depth: number): JsonObject {
    const members: JsonObject = {};
    let written: [string, Json][] | undefined;
    if (this.take('}')) return members;
    do {
      const key = this.key();
      const value = this.value(depth);
      if (!written && (isDigit(key.charCodeAt(0)) || Object.hasOwn(members, key)))
        WRITTEN_MEMBERS.set(members, (written = Object.entries(members)));
      written?.push([key, value]);
      setMember(members, key, value);
    } while (this.take(','));
    if (!this.take('}')) throw this.fault('a comma or } is missing');
    return members;
  }

  protected key(): string {
    if (this.peek() !== '"') throw this.fault('a name in double quotes is missing');
    const key = this.string();
    if (!this.take(':')) throw this.fault('a colon is missing');
    return key;
  }

  private string(): string {
    const { text } = this;
    const stop = Math.min(text.length, this.limit);
    let end = this.at + 1;
    for (let code; (code = text.charCodeAt(end)) !== 0x22; end += code === 0x5c ? 2 : 1) {
      if (end >= stop) throw end >= text.length ? this.fault('a string is not closed') : PAST_LIMIT;
    }
    return this.endString(this.unescape(text.slice(this.at, end + 1)), end);
  }

  /** This also copies: a slice kept in a cache would keep the whole body alive. */
  protected unescape(quoted: string): string {
    try {
      return JSON.parse(quoted) as string;
    } catch {
      throw this.fault('a string has a bad escape or a raw control character');
    }
  }

  /** `end` is at the closing quote. */
  protected endString(value: string, end: number): string {
    if (!value.isWellFormed()) throw this.fault('a string has half of a surrogate pair');
    if (value.length !== end - this.at - 1) this.lastIrregular = end;
    this.at = end + 1;
    return value;
  }

  protected peek(): string | undefined {
    let next = this.text[this.at];
    while (next === ' ' || next === '\n' || next === '\r' || next === '\t') {
      this.lastIrregular = this.at;
      next = this.text[++this.at];
    }
    return next;
  }

  protected take(expected: string): boolean {
    if (this.peek() !== expected) return false;
    this.at++;
    return true;
  }

  protected fault(what: string): OutriggerError {
    return invalidRequest(`Malformed JSON at character ${this.at + 1}: ${what}.`);
  }
}
