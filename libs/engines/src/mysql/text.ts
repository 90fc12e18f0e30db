// What is told from the text of a statement. docs/mysql.md says what follows from each wrong guess.
import { invalidRequest } from '#errors/errors.js';
import { atOnce, type Steps } from '#memory/pace.js';
import { Lru } from '../lru.js';
import { reading } from '../sql/long-text.js';
import {
  hasEscapedQuote,
  isSymbol,
  keywordOf,
  readTokens,
  tokenize,
  tokensOf,
  tokensWith,
  type Token,
} from '../sql/tokens.js';
import { parseZone, type Zone } from './datetime.js';
import { dialect } from './dialect.js';
import { isPlainWrite, isQuery } from './heads.js';
import type { Answers } from './params/answers.js';
import { isBuiltIn } from './params/functions.js';
import { withoutRepeats, withRepeats } from './params/repeats.js';
import { isGroup, treeOf } from './params/tree.js';
import { findUses } from './params/uses.js';
import type { Use } from './params/values.js';

const MAX_CACHED_LENGTH = 16 * 1024;
// A kill makes these give up and return a value, where anything else fails.
const WAITS =
  /\b(get_lock|sleep|benchmark|\w+_(pos|gtid)_wait|wait_for_executed_gtid_set)[`"\s]*(\(|\/\*|--|#)/i;

export class Text {
  readonly isQuery: boolean;
  readonly hasInnerQuery: boolean;
  /** The number of placeholders, where the server cannot count them otherwise than Outrigger has. */
  readonly certainParamCount: number | undefined;
  /** Where its strings end depends on `sql_mode`, and was guessed. */
  readonly hasEscapedQuote: boolean;
  /** SHOW PROFILES would still list this borrower's statements after a reset. */
  readonly mayProfile: boolean;
  /** It could stop the server from reporting a change of settings. */
  readonly mayStopTracking: boolean;
  /** It is, or could make up, an XA statement. No keyword can be hidden from this. */
  readonly mayUseXa: boolean;
  /** The zone that SET STATEMENT gives it. */
  readonly own: { zone: Zone } | undefined;
  /** False for a query that reads settings, or that the server has once refused in a read-only session. */
  worthTryingReadOnly: boolean;
  /** What the server last said of the columns that its parameters meet. */
  remembered: Answers | undefined;
  private found: readonly Use[] | undefined;

  constructor(readonly sql: string) {
    this.isQuery = isQuery(sql);
    this.hasInnerQuery = /.\bselect\b|\(\s*values\b/is.test(sql);
    this.certainParamCount = /\\|\/\*M?!/.test(sql) ? undefined : sql.split('?').length - 1;
    this.hasEscapedQuote = hasEscapedQuote(sql);
    this.mayUseXa = !this.isQuery && /(?<![a-z_])(xa|execute|prepare)\b/i.test(sql);
    this.mayProfile = !this.isQuery && /\bprofiling[`"]?\s*:?=/i.test(sql);
    this.mayStopTracking = !this.isQuery && /session_track/i.test(sql);
    this.worthTryingReadOnly = this.isQuery && !/@@|variables/i.test(sql);
    this.own = !this.isQuery && /time_zone|character_set_results/i.test(sql) ? ownSettings(sql) : undefined;
  }

  get uses(): readonly Use[] {
    return (this.found ??= atOnce(usesOf(this.sql)));
  }

  /** So that `uses` has nothing left to do. */
  *findUses(): Steps {
    this.found ??= yield* reading(this.sql, usesOf(this.sql));
  }

  /** It names a function that a kill does not make fail. */
  get waits(): boolean {
    return WAITS.test(this.sql);
  }

  /** It calls nothing but the server's own functions, none of a sequence, and reads no view that could. */
  async callsOnlyBuiltIns(): Promise<boolean> {
    const tokens = await readTokens(this.sql, dialect.syntax);
    return tokens.every((token, index) => {
      const word = keywordOf(token);
      if (/^(NEXT|NEXTVAL|SETVAL|FROM)$/.test(word ?? '')) return false;
      if (token.type === 'symbol' || !isSymbol(tokens[index + 1], '(')) return true;
      return (
        !isSymbol(tokens[index - 1], '.') &&
        (isBuiltIn(word) || /^(SELECT|IN|AND|OR|WHERE)$/.test(word ?? ''))
      );
    });
  }

  /** It is a UNION or the like. */
  get combinesQueries(): boolean {
    let nodes = atOnce(treeOf(this.sql, tokenize(this.sql, dialect.syntax, true)));
    while (nodes.length === 1 && isGroup(nodes[0])) nodes = nodes[0].children;
    return nodes.some((node) => /^(UNION|EXCEPT|INTERSECT)$/.test(keywordOf(node) ?? ''));
  }

  /** The name of the procedure, if it is a plain CALL. */
  get procedure(): readonly string[] | undefined {
    if (/\/\*M?!/.test(this.sql)) return undefined;
    const [verb, name, args, ...rest] = atOnce(treeOf(this.sql, tokenize(this.sql, dialect.syntax)));
    return keywordOf(verb) === 'CALL' && (!args || isGroup(args)) && rest.length === 0
      ? name?.parts
      : undefined;
  }

  /**
   * For a text that `hasEscapedQuote`. The server counts the placeholders itself, so this refuses only a wrong
   * guess that has the right count. `escapedQuotes` is what the session has.
   */
  *refuseIfMisread(escapedQuotes: string): Steps {
    const marks = yield* reading(this.sql, marksOf(this.sql, escapedQuotes));
    if (marks.length !== this.uses.length || marks.every(({ start }, at) => start === this.uses[at]!.offset))
      return;
    throw invalidRequest(
      "A backslash before a quote makes the SQL ambiguous under this session's sql_mode. Send that string as a parameter.",
    );
  }
}

/** The statements that a server's connections have met. A reset drops all that is prepared on the server. */
export class Texts {
  private readonly recent = new Lru<string, Text>(1000);

  get(sql: string): Text {
    if (sql.length > MAX_CACHED_LENGTH) return new Text(sql);
    let text = this.recent.get(sql);
    if (!text) this.recent.set(sql, (text = new Text(sql)));
    return text;
  }
}

function* usesOf(sql: string): Steps<readonly Use[]> {
  const short = yield* withoutRepeats(sql);
  return yield* withRepeats(yield* findUses(short.sql, yield* tokensOf(short.sql, dialect.syntax)), short);
}

function* marksOf(sql: string, escapedQuotes: string): Steps<Token[]> {
  return (yield* tokensWith(escapedQuotes, sql, dialect.syntax, true)).filter((token) =>
    isSymbol(token, '?'),
  );
}

/** The server puts these settings back before it could be asked for them. */
function ownSettings(sql: string): Text['own'] {
  if (isPlainWrite(sql)) return undefined;
  const tokens = tokenize(sql, dialect.syntax, true);
  if (keywordOf(tokens[0]) !== 'SET' || keywordOf(tokens[1]) !== 'STATEMENT') return undefined;
  const end = tokens.findIndex((token) => keywordOf(token) === 'FOR');
  const bare = tokens.slice(0, end).map(({ text }) => text.replace(/^[`'"]|[`'"]$/g, '').toLowerCase());
  const valueOf = (name: string): string | undefined =>
    bare.includes(name) ? bare[bare.lastIndexOf(name) + 2] : undefined;
  if ((valueOf('character_set_results') ?? 'utf8mb4') !== 'utf8mb4')
    throw invalidRequest('Outrigger needs character_set_results to be utf8mb4.');
  const zone = valueOf('time_zone');
  return zone === undefined ? undefined : { zone: parseZone(zone) };
}
