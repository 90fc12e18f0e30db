import type { Json } from '../values/json.js';

/** How an engine's SQL is written, as far as placeholders and escapes need to know. */
export interface Dialect {
  syntax: Syntax;
  quoteName(name: string): string;
  /** Left out where the driver translates JDBC escapes itself; they then pass through. */
  escapes?: Escapes;
  /** Why a statement cannot go through a pool, if it cannot. `words` are its keywords and bare names, in upper case. */
  refuse?(words: readonly string[]): string | undefined;
  /**
   * What takes the place of `IN ()` or `NOT IN ()` after `width` columns. `bindNull` gives a placeholder for a null.
   * Without it an empty list is refused.
   */
  emptyList?(negated: boolean, width: number, bindNull: () => string): string | undefined;
  /** Its engine compares `Statement.lists` with the parameters' types, so an array can stay one value. */
  checksLists?: boolean;
  listGuard?: ListGuard;
  /** Whether a statement might commit by itself. `looksPlain` is false for the verb `other`, which by default might. */
  mayCommit?(sql: string, looksPlain: boolean): boolean;
  /** Whether `ExecuteOptions.rawText` works. */
  rawText?: boolean;
}

/** The parts of a test that fails a statement when a document equals an item of the array it is compared with. */
export interface ListGuard {
  /** A boolean that fails with `message`, a literal, and only on being reached. `left` writes the left side of IN. */
  fail(message: string, left: () => string): string;
  /** The parameters that an item could equal. A number may have been meant as its digits, and the reverse. */
  spellings(item: Json): [Json, Json];
}

export interface Syntax {
  /** What the engine takes: `$1`, `$2`… or `?`. */
  placeholders: 'numbered' | 'positional';
  /** `$tag$…$tag$`, and `E'…'` with backslash escapes. */
  dollarQuotes?: boolean;
  nestedComments?: boolean;
  /** Backslash escapes in all strings, backticks, `#` comments, `-- ` with its blank, and executable comments. */
  mysql?: boolean;
  /** Informix: braces enclose a comment unless they start an escape or a collection, and `db:table` is a name. */
  braceComments?: boolean;
  /** `$$…$$`, backticks and `//` comments. */
  h2?: boolean;
}

/**
 * Translations of JDBC escapes. In a template, `$1`, `$2`… stand for the escape's arguments, and `$*` for
 * all of them with their commas.
 */
export interface Escapes {
  date: string;
  time: string;
  timestamp: string;
  /** By upper-case name, or `NAME/count` for one argument count. Others keep their name and arguments. */
  functions: Record<string, string | ((args: string[]) => string | undefined)>;
}

/** An `emptyList` for a database in which a bare NULL suits any type. */
export function emptySelect(from: string): Dialect['emptyList'] {
  return (negated, width) =>
    `${negated ? 'NOT IN' : 'IN'} (SELECT ${Array(width).fill('NULL').join(', ')}${from} WHERE false)`;
}

export function doubleQuoted(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function backticked(name: string): string {
  return `\`${name.replaceAll('`', '``')}\``;
}

/** A string literal, for a server on which a backslash escapes nothing. */
export function singleQuoted(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}
