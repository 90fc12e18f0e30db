// A long statement mostly says one thing many times: the rows of an INSERT, an IN list, a CASE, a chain of ORs.
// Only the first two and the last of a run of copies are analysed, which saves most of the time.
import type { Steps } from '#memory/pace.js';
import { endsStep } from '../../sql/long-text.js';
import { isDue, type Use } from './values.js';

// No comment, CASE or tricky string, so that a copy is whole wherever it stands, and each `?` is a placeholder.
const STRING = String.raw`'[^'\\?\n]{0,2000}'`;
const ATOM = String.raw`(?!\b(?:case|end|select)\b|--)[\w\s?.=<>!+*-]|\x60[\w ]{1,64}\x60|${STRING}`;
const GROUP = String.raw`\((?:${ATOM}|,|\((?:${ATOM}|,){0,200}\)){0,2000}\)`;
const ITEM = String.raw`\s{0,99}(?:\?|(?:row\s?)?${GROUP})\s{0,99}`;
const link = (word: string): string =>
  String.raw`\b${word}\b(?:(?!\b${word}\b)(?:${ATOM}|${GROUP})){1,200}(?=\b${word}\b)`;

const KINDS = [
  { lead: String.raw`\b(?:values?|in\s{0,99}\()${ITEM}`, piece: `,${ITEM}` },
  { lead: '', piece: link('when') },
  { lead: '', piece: link('or') },
];
const FIRST = new RegExp(KINDS.map(({ lead, piece }) => `${lead}(${piece})`).join('|'), 'iy');
const NEXT = KINDS.map(({ piece }) => new RegExp(piece, 'iy'));
/** Copies may differ in a literal that is a whole item, or the whole of a WHEN. */
const LITERAL = new RegExp(
  String.raw`([(,]|\bwhen)\s{0,99}(?:-?[\d.]+|${STRING}|null|true|false|default)(?=\s{0,99}(?:[,)]|then\b))`,
  'gi',
);
const MIN_LENGTH = 4096;

/** Copies that were left out at `at` in the shortened text. The one before them starts at `model`. */
interface Cut {
  model: number;
  at: number;
  text: string;
}

export interface Shortened {
  sql: string;
  cuts: readonly Cut[];
}

export function* withoutRepeats(sql: string): Steps<Shortened> {
  const cuts: Cut[] = [];
  let [kept, from] = ['', 0];
  const starts = /\b(?:values?|in|when|or)\b/gi;
  for (let start; sql.length >= MIN_LENGTH && (start = starts.exec(sql));) {
    if (isDue()) yield;
    FIRST.lastIndex = start.index;
    const match = FIRST.exec(sql);
    if (!match) continue;
    const kind = match.slice(1).findIndex(Boolean);
    const ends = yield* endsOfCopies(sql, FIRST.lastIndex, match[kind + 1]!, NEXT[kind]!);
    starts.lastIndex = ends.at(-1)!;
    if (ends.length < 4) continue;
    // The second is the model, since the first may start inside a comment that ends with its line.
    const [second, third, last] = [ends[0]!, ends[1]!, ends.at(-2)!];
    kept += sql.slice(from, third);
    cuts.push({ model: kept.length - (third - second), at: kept.length, text: sql.slice(third, last) });
    from = last;
  }
  return { sql: kept + sql.slice(from), cuts };
}

/** Where `first` ends, and each of the copies that follow it. */
function* endsOfCopies(sql: string, end: number, first: string, next: RegExp): Steps<number[]> {
  const shapeOf = (piece: string): string => piece.replace(LITERAL, '$1 0');
  const shape = shapeOf(first);
  const ends = [end];
  for (;;) {
    if (isDue()) yield;
    next.lastIndex = ends.at(-1)!;
    const piece = next.exec(sql)?.[0];
    if (!piece || (piece !== first && shapeOf(piece) !== shape)) return ends;
    ends.push(next.lastIndex);
  }
}

/** The uses in the whole text. A copy that was left out has those of its model. */
export function* withRepeats(uses: readonly Use[], { cuts }: Shortened): Steps<readonly Use[]> {
  if (cuts.length === 0) return uses;
  const all: Use[] = [];
  let [next, shift] = [0, 0];
  const keep = (use: Use): void => void all.push({ ...use, offset: use.offset + shift });
  for (const { model, at, text } of cuts) {
    const inModel: Use[] = [];
    for (let use; (use = uses[next]) && use.offset < at; next++) {
      keep(use);
      if (endsStep(next)) yield;
      if (use.offset >= model) inModel.push(use);
    }
    for (let mark = -1, count = 0; inModel.length > 0 && (mark = text.indexOf('?', mark + 1)) >= 0; count++) {
      all.push({ ...inModel[count % inModel.length]!, offset: at + shift + mark });
      if (endsStep(all.length)) yield;
    }
    shift += text.length;
  }
  uses.slice(next).forEach(keep);
  return all;
}
