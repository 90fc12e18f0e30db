import { OutriggerError } from '#errors/errors.js';

export interface Token {
  /** `name` is a quoted name. `named` is `:name`, `numbered` is `$1`. A symbol is one character, `::` or `??`. */
  type: 'word' | 'name' | 'string' | 'number' | 'symbol' | 'named' | 'numbered';
  text: string;
  start: number;
  end: number;
}

/** A part of a longer text: from an offset, to the token after which `isLast` says so. It can be read again. */
export interface Part {
  from: number;
  isLast(tokens: readonly Token[]): boolean;
}

// Each token costs a few hundred bytes until the statement is compiled.
export const MAX_TOKENS = 500_000;

export function tooManyTokens(): OutriggerError {
  return new OutriggerError(
    'request_too_large',
    `The SQL has more than ${MAX_TOKENS} words and symbols. Send its values as an array parameter, or as paramSets in a batch.`,
  );
}

export function keywordOf(token: Token | undefined): string | undefined {
  return token?.type === 'word' ? token.text.toUpperCase() : undefined;
}

export function isSymbol(token: Token | undefined, symbol: string): boolean {
  return token?.type === 'symbol' && token.text === symbol;
}

/** A name without its quotes, backticks or square brackets. */
export function unquoted(name: string): string {
  return /^[`"[]/.test(name) ? name.slice(1, -1).replaceAll(name.at(-1)!.repeat(2), name.at(-1)!) : name;
}
