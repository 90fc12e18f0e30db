// Splits a file of SQL into statements, where the database's own client would.
import { invalidRequest, OutriggerError } from '#errors/errors.js';
import { atOnce, type Steps } from '#memory/pace.js';
import { BodyTracker } from './bodies.js';
import { wordsOf } from './classify.js';
import type { Dialect } from './dialect.js';
import { isSymbol, keywordOf, tokensOf, type Token } from './tokens.js';

export interface ScriptStatement {
  sql: string;
  /** Where `sql` begins in the script. */
  start: number;
}

/** A script that cannot be split. `offset` is where in it. */
export class ScriptError extends OutriggerError {
  constructor(
    { code, message }: OutriggerError,
    statementIndex: number,
    readonly offset: number,
  ) {
    super(code, message, { statementIndex });
  }
}

export const MAX_STATEMENTS = 100_000;
const STRETCH = 4096;

/** The byte order mark of each file that was joined into it, and the end-of-file mark of DOS. */
const FILE_MARKS = new Set<string | undefined>(['\ufeff', '\x1a']);
const REST_OF_LINE = /[^\r\n]*/y;
/** With these pg_dump and mariadb-dump forbid client commands, of which none run here. */
const DUMP_GUARD = /^\\((un)?restrict \w+|- enable the sandbox mode \*\/)\s*$/;
const DELIMITER = /^[ \t]+(?:(['"`])([^\s\\]+)\1|([^\s\\'"`]+))(?:\s|$)/;
const OPEN_EXECUTABLE_COMMENT = /\/\*M?!\d*\s*$/;

export function splitScript(script: string, dialect: Dialect): ScriptStatement[] {
  return atOnce(splitInSteps(script, dialect));
}

export function* splitInSteps(script: string, dialect: Dialect): Steps<ScriptStatement[]> {
  const splitter = new Splitter(script, dialect);
  try {
    return yield* splitter.split();
  } catch (error) {
    if (!(error instanceof OutriggerError)) throw error;
    throw new ScriptError(error, splitter.statements.length, splitter.at);
  }
}

/** Whether a statement of a script begins a transaction, and asks nothing more of it. */
export function isPlainBegin(sql: string): boolean {
  return /^(begin(\s+(work|transaction))?|start\s+transaction)$/i.test(sql);
}

class Splitter {
  readonly statements: ScriptStatement[] = [];
  at = 0;
  private delimiter = ';';

  constructor(
    private readonly script: string,
    private readonly dialect: Dialect,
  ) {}

  *split(): Steps<ScriptStatement[]> {
    const { script } = this;
    if (script.includes('\0')) {
      this.at = script.indexOf('\0');
      throw invalidRequest('The script holds a NUL character. If its file is UTF-16, read it as that.');
    }
    // The server would take all that follows such a comment for a part of it.
    if (this.dialect.syntax.mysql && !script.includes('\n') && /--|#/.test(script) && /\r./.test(script))
      throw invalidRequest('The lines of the script end in a bare CR. Save it with LF or CRLF.');
    // Empty statements and commands are bounded too.
    for (let steps = 0, paused = 0; this.at < script.length; steps++) {
      yield* this.readNext();
      if (this.at - paused > STRETCH) {
        paused = this.at;
        yield;
      }
      if (this.statements.length <= MAX_STATEMENTS && steps <= 2 * MAX_STATEMENTS) continue;
      throw new OutriggerError(
        'request_too_large',
        `The script has more than ${MAX_STATEMENTS} statements. Load rows with paramSets.`,
      );
    }
    return this.statements;
  }

  private *readNext(): Steps {
    const { script, at: from } = this;
    const [first] = yield* this.tokensFrom(from, () => true);
    if (!first) return yield* this.finish(from);
    this.at = first.start;
    if (FILE_MARKS.has(script[this.at])) while (FILE_MARKS.has(script[this.at])) this.at++;
    else if (isSymbol(first, '\\') || keywordOf(first) === 'DELIMITER') this.readCommand(first);
    else {
      const opener =
        this.dialect.syntax.mysql && OPEN_EXECUTABLE_COMMENT.exec(script.slice(from, first.start));
      if (opener) this.at = from + opener.index;
      yield* this.readStatement();
    }
  }

  /** A line that is meant for the client, and not the server. */
  private readCommand(first: Token): void {
    REST_OF_LINE.lastIndex = first.start;
    const [line] = REST_OF_LINE.exec(this.script)!;
    if (first.type === 'word') {
      const [, , quoted, bare] = DELIMITER.exec(line.slice(first.text.length)) ?? [];
      if (!(quoted ?? bare))
        throw invalidRequest('DELIMITER must be followed by the delimiter, on its line.');
      this.delimiter = (quoted ?? bare)!;
    } else if (!DUMP_GUARD.test(line)) {
      throw invalidRequest(
        "A backslash starts a command of the database's own client, which a script cannot run.",
      );
    }
    this.at += line.length;
  }

  private *readStatement(): Steps {
    const { script, delimiter, at: start } = this;
    let body: BodyTracker;
    let end: number | undefined;
    const tokens = yield* this.tokensFrom(start, (seen) => {
      if (seen.length === 1) body = new BodyTracker(this.dialect.syntax);
      end = this.delimiterIn(seen.at(-1)!);
      if (end !== undefined && delimiter === ';' && body.holds(seen)) end = undefined;
      return end !== undefined;
    });
    // Now, since what follows COPY FROM STDIN is not SQL.
    const refusal = this.dialect.refuse?.(wordsOf(tokens));
    if (refusal !== undefined) throw invalidRequest(refusal);
    if (end === undefined) yield* this.finish(start);
    else this.at = end + delimiter.length;
    if (end === tokens[0]!.start) return;
    this.statements.push({ sql: script.slice(start, end), start });
  }

  /** A delimiter can begin inside a word, as in `END$$`. */
  private delimiterIn({ type, text, start, end }: Token): number | undefined {
    const { script, delimiter } = this;
    if (delimiter === ';') return type === 'symbol' && text === ';' ? start : undefined;
    // `$$` can also open a string.
    const last = type === 'string' || type === 'name' ? start : end - 1;
    for (let at = start; at <= last; at++) if (script.startsWith(delimiter, at)) return at;
    return undefined;
  }

  /** The rest has no delimiter. A comment that is never closed would hide statements without a word. */
  private *finish(from: number): Steps {
    const rest = `${this.script.slice(from)}\n;`;
    const last = (yield* tokensOf(rest, this.dialect.syntax, true)).at(-1);
    if (last?.start !== rest.length - 1) {
      this.at = from + (last?.end === rest.length ? last.start : rest.search(/\S/));
      throw invalidRequest('A quote or a comment is never closed.');
    }
    this.at = this.script.length;
  }

  private tokensFrom(from: number, isLast: (tokens: readonly Token[]) => boolean): Steps<Token[]> {
    return tokensOf(this.script, this.dialect.syntax, true, { from, isLast });
  }
}
