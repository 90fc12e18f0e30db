// Cuts SQL into tokens, a stretch at a time. Every statement passes through here, so it goes by character codes.
import type { Syntax } from './dialect.js';
import { isSymbol, keywordOf, MAX_TOKENS, tooManyTokens, type Part, type Token } from './token.js';

/** What a colon can mean within an open bracket: a slice, or the end of a key. */
type Bracket = 'subscript' | 'pairs' | 'plain';

const TAKES_PAIRS = new Set(['JSON_OBJECT', 'JSON_OBJECTAGG']);
const WORD = /[\w$\u0080-\uffff]*/y;
const NUMBER = /\d+/y;
const NUMBERED = /\$\d+/y;
const NAMED = /:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*/y;
const DOLLAR_TAG = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;
const BLANKS = /[ \t\r\n\f\v]+/y;
const LINE = /[^\r\n]*/y;
const MYSQL_LINE = /[^\n]*/y;
const EXECUTABLE_COMMENT = /\/\*M?!\d*/y;
const ESCAPE_START = /\{\s*(?:\?|(?:d|t|ts|escape)\s*'|(?:fn|oj|call)\s)/iy;
// PostgreSQL continues a string, escapes and all, after a line break.
const CONTINUATION =
  /[ \t\f]*(?:--[^\r\n]*)?[\r\n][ \t\r\n\f\v]*(?:--[^\r\n]*[\r\n][ \t\r\n\f\v]*){0,10000}'/y;
const LITERAL = String.raw`\s*(?:-?\d+(?:\.\d+)?|(?:'[^'\\]*'){1,100}|null|true|false|default)\s*`;
/** A comma, and the literal or the row of literals after it. */
const NEXT_LITERAL = new RegExp(
  String.raw`\s*,(?:${LITERAL}(?=[,)\]])|\s*\(${LITERAL}(?:,${LITERAL}){0,200}\))`,
  'iy',
);
/** By quote, without and with backslash escapes. The bound keeps the engine's stack small. */
const INSIDE_QUOTES = Object.fromEntries(
  ["'", '"', '`'].map((q) => [
    q,
    [`[^${q}]+|${q}${q}`, String.raw`[^${q}\\]+|${q}${q}|\\[^]`].map(
      (part) => new RegExp(`(?:${part}){0,1000}`, 'y'),
    ),
  ]),
);

const FOLD_AFTER_TOKENS = 1000;
const STRETCH = 16 * 1024;
const [SLASH, STAR] = [0x2f, 0x2a];

const isBlank = (code: number): boolean => code === 0x20 || (code >= 0x09 && code <= 0x0d);
const startsWord = (code: number): boolean =>
  ((code | 0x20) >= 0x61 && (code | 0x20) <= 0x7a) || code === 0x5f || code >= 0x80;

export class Scanner {
  readonly tokens: Token[] = [];
  private readonly brackets: Bracket[] = [];
  private inExecutableComment = false;
  private openEscapes = 0;
  /** The last SET or UPDATE among the first `upTo` tokens. */
  private readonly assigning = { upTo: 0, word: '' };
  private at: number;

  /** Inside `escapedQuotes` a backslash is an escape. */
  constructor(
    private readonly escapedQuotes: string,
    private readonly sql: string,
    private readonly syntax: Syntax,
    private readonly foldLists: boolean,
    private readonly part?: Part,
  ) {
    this.at = part?.from ?? 0;
  }

  /** Reads the next stretch. False once the text is at its end. */
  advance(): boolean {
    const { sql } = this;
    const limit = Math.min(sql.length, this.at + STRETCH);
    while (this.at < limit) {
      const code = sql.charCodeAt(this.at);
      if (isBlank(code)) this.at = isBlank(sql.charCodeAt(this.at + 1)) ? this.match(BLANKS) : this.at + 1;
      else if (startsWord(code)) this.word();
      else if (code >= 0x30 && code <= 0x39) this.push('number', this.match(NUMBER));
      else if (!this.special(sql[this.at]!, limit)) this.push('symbol', this.at + 1);
    }
    return this.at < sql.length;
  }

  private word(): void {
    const { sql, at } = this;
    if (!this.syntax.dollarQuotes || sql[at + 1] !== "'" || (sql[at] !== 'e' && sql[at] !== 'E'))
      return this.push('word', this.match(WORD));
    let end = quotedEnd(sql, at + 1, true);
    for (let next; (next = this.match(CONTINUATION, end));) end = quotedEnd(sql, next - 1, true);
    this.push('string', end);
  }

  /** False if the character is a symbol by itself. */
  private special(char: string, limit: number): boolean {
    const { sql, at, syntax, brackets, tokens } = this;
    const next = sql[at + 1];
    switch (char) {
      case ',':
        return (
          this.foldLists && tokens.length > FOLD_AFTER_TOKENS && this.openEscapes === 0 && this.fold(limit)
        );
      case '(':
        brackets.push(TAKES_PAIRS.has(keywordOf(tokens.at(-1)) ?? '') ? 'pairs' : 'plain');
        return false;
      case '[':
        brackets.push(opensSubscript(tokens.at(-1), brackets.at(-1)) ? 'subscript' : 'plain');
        return false;
      case ')':
      case ']':
        brackets.pop();
        return false;
      case '?':
        return next === '?' && this.take('symbol', at + 2);
      case "'":
        return this.take('string', quotedEnd(sql, at, this.escapedQuotes.includes(char)));
      case '"':
        return this.take(
          syntax.mysql ? 'string' : 'name',
          quotedEnd(sql, at, this.escapedQuotes.includes(char)),
        );
      case '`':
        return Boolean(syntax.mysql ?? syntax.h2) && this.take('name', quotedEnd(sql, at));
      case '$':
        return this.dollar();
      case ':':
        if (next === ':') return this.take('symbol', at + 2);
        return (
          colonStartsName(tokens.at(-1), at, brackets.at(-1), syntax) && this.take('named', this.match(NAMED))
        );
      case '{':
        if (syntax.braceComments && !this.match(ESCAPE_START) && !this.opensCollection())
          return this.skip(after(sql, '}', at));
        this.openEscapes++;
        return false;
      case '}':
        this.openEscapes--;
        return false;
      case '-':
        return next === '-' && !(syntax.mysql && sql.charCodeAt(at + 2) > 0x20) && this.skipLine();
      case '#':
        return syntax.mysql === true && this.skipLine();
      case '/':
        return next === '*' ? this.comment() : next === '/' && syntax.h2 === true && this.skipLine();
      case '*':
        if (next !== '/' || !this.inExecutableComment) return false;
        this.inExecutableComment = false;
        return this.skip(at + 2);
      default:
        return false;
    }
  }

  private fold(limit: number): boolean {
    let end = this.match(NEXT_LITERAL);
    for (let next; end > 0 && end < limit && (next = this.match(NEXT_LITERAL, end));) end = next;
    return this.take('string', end);
  }

  private dollar(): boolean {
    const { sql, at, syntax } = this;
    if (syntax.h2 && sql[at + 1] === '$') return this.take('string', after(sql, '$$', at + 2));
    if (syntax.placeholders === 'numbered' && this.take('numbered', this.match(NUMBERED))) return true;
    const end = syntax.dollarQuotes ? this.match(DOLLAR_TAG) : 0;
    return end > 0 && this.take('string', after(sql, sql.slice(at, end), end));
  }

  private comment(): boolean {
    const { sql, at, syntax } = this;
    if (syntax.mysql && this.skip(this.match(EXECUTABLE_COMMENT))) return (this.inExecutableComment = true);
    return this.skip(syntax.nestedComments ? nestedCommentEnd(sql, at) : after(sql, '*/', at + 2));
  }

  /** Whether a brace starts one of Informix's `SET{…}`, `MULTISET{…}` and `LIST{…}`. */
  private opensCollection(): boolean {
    const { tokens, assigning } = this;
    const word = keywordOf(tokens.at(-1));
    if (word !== 'SET') return word === 'MULTISET' || word === 'LIST';
    for (; assigning.upTo < tokens.length - 1; assigning.upTo++) {
      const earlier = keywordOf(tokens[assigning.upTo]);
      if (earlier === 'SET' || earlier === 'UPDATE') assigning.word = earlier;
    }
    // A SET that starts a statement, or is the first after UPDATE, is no constructor.
    return assigning.word ? assigning.word === 'SET' : tokens.length > 1;
  }

  /** Where a match ends, or 0. */
  private match(pattern: RegExp, from = this.at): number {
    pattern.lastIndex = from;
    return pattern.test(this.sql) ? pattern.lastIndex : 0;
  }

  private skipLine(): boolean {
    return this.skip(this.match(this.syntax.mysql ? MYSQL_LINE : LINE));
  }

  private skip(end: number): boolean {
    if (end > 0) this.at = end;
    return end > 0;
  }

  private take(type: Token['type'], end: number): boolean {
    if (end > 0) this.push(type, end);
    return end > 0;
  }

  private push(type: Token['type'], end: number): void {
    const { tokens, sql, at } = this;
    if (tokens.length === MAX_TOKENS) throw tooManyTokens();
    tokens.push({ type, text: sql.slice(at, end), start: at, end });
    this.at = this.part?.isLast(tokens) ? sql.length : end;
  }
}

function endsOperand(token: Token | undefined): boolean {
  return token !== undefined && (token.type !== 'symbol' || ')]?'.includes(token.text));
}

function opensSubscript(previous: Token | undefined, within: Bracket | undefined): boolean {
  if (keywordOf(previous) === 'ARRAY') return false;
  return endsOperand(previous) || within === 'subscript';
}

/** In `a[1:n]` and `a[:n]` the colon is a slice; `a[(:n)]` holds a parameter. */
function colonStartsName(
  previous: Token | undefined,
  at: number,
  within: Bracket | undefined,
  syntax: Syntax,
): boolean {
  if (within === 'subscript' && syntax.dollarQuotes)
    return !endsOperand(previous) && !isSymbol(previous, '[');
  // In `json_object('k':v)` it follows a key. A word may be a keyword instead, as in `'k' value :v`.
  if (within === 'pairs' && previous?.type !== 'word') return !endsOperand(previous);
  // Touching a word, it is Informix's `db:table` or a `label:begin`.
  return !(previous?.end === at && (previous.type === 'word' || previous.type === 'name'));
}

function after(sql: string, closer: string, from: number): number {
  const found = sql.indexOf(closer, from);
  return found < 0 ? sql.length : found + closer.length;
}

export function quotedEnd(sql: string, start: number, backslashEscapes = false): number {
  const quote = sql[start]!;
  const inside = INSIDE_QUOTES[quote]![Number(backslashEscapes)]!;
  for (inside.lastIndex = start + 1; inside.test(sql);) {
    const at = inside.lastIndex;
    if (sql[at] === quote && sql[at + 1] !== quote) return at + 1;
    if (at >= sql.length - 1) break;
  }
  return sql.length;
}

function nestedCommentEnd(sql: string, start: number): number {
  let at = start + 2;
  for (let depth = 1, { length } = sql; at < length && depth > 0;) {
    const code = sql.charCodeAt(at++);
    if ((code !== SLASH && code !== STAR) || sql.charCodeAt(at) !== SLASH + STAR - code) continue;
    depth += code === SLASH ? 1 : -1;
    at++;
  }
  return at;
}
