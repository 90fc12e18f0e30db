import { invalidRequest } from '#errors/errors.js';
import type { Steps } from '#memory/pace.js';
import { dialect } from '../../postgres/dialect.js';
import { countCharacters } from '../../sql/compile.js';
import { endsStep } from '../../sql/long-text.js';
import { isSymbol, keywordOf, tokensOf, type Token } from '../../sql/tokens.js';

export interface DriverSql {
  sql: string;
  /** For each `?`: the index of the statement's parameter. */
  slots: number[];
  /** From a position in the text that the server sees, to one in the statement. Both count from 1. */
  position: (position: number) => number;
}

/**
 * Rewrites `$n` for pgjdbc, which turns each `?` into the next `$n` and `??` into `?`, and leaves `$n` alone.
 * So only the first use of a parameter becomes `?`, and the server still sees one parameter of one type.
 * `casts` are type names, by parameter, that are safe to put in SQL.
 */
export function* forPgjdbc(sql: string, casts: readonly (string | undefined)[] = []): Steps<DriverSql> {
  const tokens = yield* tokensOf(sql, dialect.syntax, true);
  refuseSeveralStatements(tokens);
  const numberOfSlot = new Map<number, number>();
  /** Each changed token, and how much longer the server sees it. */
  const changes: { token: Token; growth: number }[] = [];
  let output = '';
  let copied = 0;
  for (const [index, token] of tokens.entries()) {
    if (endsStep(index)) yield;
    let written: string;
    if (isSymbol(token, '?') || isSymbol(token, '??')) written = token.text.repeat(2);
    else if (token.type === 'numbered' && casts.length > 0) {
      const slot = Number(token.text.slice(1)) - 1;
      const isFirst = !numberOfSlot.has(slot);
      if (isFirst) numberOfSlot.set(slot, numberOfSlot.size + 1);
      const mark = `$${numberOfSlot.get(slot)}`;
      const seen = casts[slot] ? `(${mark}::${casts[slot]})` : mark;
      // The blank keeps a `?` operator before it from pairing with it.
      const gap = isFirst && sql[token.start - 1] === '?' ? ' ' : '';
      written = isFirst ? gap + seen.replace(mark, '?') : seen;
      changes.push({ token, growth: gap.length + seen.length - token.text.length });
    } else continue;
    output += sql.slice(copied, token.start) + written;
    copied = token.end;
  }

  const position = (seen: number): number => {
    let [shift, start, counted] = [0, 1, 0];
    for (const { token, growth } of changes) {
      start += countCharacters(sql.slice(counted, (counted = token.start)));
      if (seen - shift < start) break;
      if (seen - shift < start + token.text.length + growth) return start;
      shift += growth;
    }
    return seen - shift;
  };
  return { sql: output + sql.slice(copied), slots: [...numberOfSlot.keys()], position };
}

/** The server would refuse them, but pgjdbc splits them and runs each. */
function refuseSeveralStatements(tokens: readonly Token[]): void {
  let depth = 0;
  for (const [index, token] of tokens.entries()) {
    if (keywordOf(token) === 'ATOMIC' && keywordOf(tokens[index - 1]) === 'BEGIN') return;
    depth += Number(isSymbol(token, '(')) - Number(isSymbol(token, ')'));
    if (depth === 0 && isSymbol(token, ';') && index < tokens.length - 1) {
      throw invalidRequest(
        'The SQL holds several statements. Send one statement per request, or use a batch.',
      );
    }
  }
}
