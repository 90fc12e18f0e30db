// Tells whether bytes are one JSON document, as they come and without making its values.

/** What the next byte belongs to. Between tokens, the name says which may follow. */
type State =
  | 'value'
  | 'value or end'
  | 'key'
  | 'key or end'
  | 'colon'
  | 'comma or end'
  | 'string'
  | 'escape'
  | 'hex'
  | 'word'
  | 'sign'
  | 'zero'
  | 'whole'
  | 'point'
  | 'fraction'
  | 'e'
  | 'exponent sign'
  | 'exponent'
  | 'invalid';

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const BLANK = 0x20;
const WORD_ENDS: Record<string, string> = { t: 'rue', f: 'alse', n: 'ull' };
// Deeper than any row that is checked whole.
const MAX_DEPTH = 2 ** 17;

export class JsonCheck {
  private state: State = 'value';
  /** The brackets and braces that are still to come, innermost last. */
  private readonly closers: string[] = [];
  private inKey = false;
  private wordLeft = '';
  private hexLeft = 0;

  write(source: Buffer, start: number, end: number): void {
    let { state } = this;
    for (let at = start; at < end && state !== 'invalid'; at++) {
      const byte = source[at]!;
      if (state !== 'string' || byte < BLANK || byte === QUOTE || byte === BACKSLASH)
        state = this.after(state, String.fromCharCode(byte));
    }
    this.state = state;
  }

  end(): boolean {
    return this.after(this.state, ' ') === 'comma or end' && this.closers.length === 0;
  }

  private after(state: State, char: string): State {
    switch (state) {
      case 'string':
        if (char === '"') return this.inKey ? 'colon' : 'comma or end';
        return char === '\\' ? 'escape' : 'invalid';
      case 'escape':
        this.hexLeft = 4;
        return char === 'u' ? 'hex' : '"\\/bfnrt'.includes(char) ? 'string' : 'invalid';
      case 'hex':
        return !/[\da-fA-F]/.test(char) ? 'invalid' : --this.hexLeft > 0 ? 'hex' : 'string';
      case 'word':
        if (char !== this.wordLeft[0]) return 'invalid';
        this.wordLeft = this.wordLeft.slice(1);
        return this.wordLeft ? 'word' : 'comma or end';
      case 'sign':
        return char === '0' ? 'zero' : isDigit(char) ? 'whole' : 'invalid';
      case 'point':
        return isDigit(char) ? 'fraction' : 'invalid';
      case 'e':
        return char === '+' || char === '-' ? 'exponent sign' : this.after('exponent sign', char);
      case 'exponent sign':
        return isDigit(char) ? 'exponent' : 'invalid';
      case 'zero':
      case 'whole':
      case 'fraction':
      case 'exponent':
        if (isDigit(char) && state !== 'zero') return state;
        if (char === '.' && (state === 'zero' || state === 'whole')) return 'point';
        if ((char === 'e' || char === 'E') && state !== 'exponent') return 'e';
        return this.betweenTokens('comma or end', char);
      default:
        return this.betweenTokens(state, char);
    }
  }

  private betweenTokens(state: State, char: string): State {
    if (char === ' ' || char === '\n' || char === '\r' || char === '\t') return state;
    const closer = this.closers.at(-1);
    if (char === closer && (state === 'comma or end' || state === 'value or end' || state === 'key or end')) {
      this.closers.pop();
      return 'comma or end';
    }
    if (state === 'comma or end')
      return char !== ',' || !closer ? 'invalid' : closer === '}' ? 'key' : 'value';
    if (state === 'colon') return char === ':' ? 'value' : 'invalid';
    this.inKey = state === 'key' || state === 'key or end';
    if (char === '"') return 'string';
    if (this.inKey) return 'invalid';
    if (char === '[' || char === '{') {
      if (this.closers.push(char === '[' ? ']' : '}') > MAX_DEPTH) return 'invalid';
      return char === '[' ? 'value or end' : 'key or end';
    }
    if (char === '-') return 'sign';
    if (isDigit(char)) return this.after('sign', char);
    this.wordLeft = WORD_ENDS[char] ?? '';
    return this.wordLeft ? 'word' : 'invalid';
  }
}

function isDigit(char: string): boolean {
  return char >= '0' && char <= '9';
}
