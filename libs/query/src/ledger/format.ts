// How answers are stored in the ledger. Every later release must read what this one wrote.
import { isUtf8 } from 'node:buffer';
import type { Result } from '#engines/contract.js';
import { ByteWriter } from '#engines/values/byte-writer.js';
import { endOfPiece, PIECE_BYTES } from '#engines/values/large-text.js';
import { OutriggerError } from '#errors/errors.js';
import type { Steps } from '#memory/pace.js';
import { quickCopy } from '#memory/spool.js';

const OPENING = '{"version":1,';

interface Stored {
  version: number;
  /** Rows are kept as JSON text, so that no digit is lost. */
  results: (Omit<Result, 'rows'> & { rows: string })[];
}

const QUOTE = 0x22;
// Quotes inside a string have backslashes, so this can only be the key.
const ROWS_KEY = Buffer.from('"rows":"');

/** The JSON of a `Stored`, in pieces. A small one is one piece. */
export function* encodeResults(results: readonly Result[]): Generator<Buffer, void> {
  const out = new ByteWriter();
  out.text(`${OPENING}"results":[`);
  for (const [index, { rows, ...rest }] of results.entries()) {
    out.text(`${index > 0 ? ',' : ''}${JSON.stringify(rest).slice(0, -1)},`);
    out.bytes(ROWS_KEY);
    for (let at = 0; at < rows.length; at += PIECE_BYTES) {
      if (out.length >= PIECE_BYTES) yield out.take();
      const piece = quickCopy(rows, at, at + PIECE_BYTES);
      out.escaped(piece, 0, piece.length);
    }
    out.text('"}');
    if (out.length >= PIECE_BYTES) yield out.take();
  }
  out.text(']}');
  yield out.take();
}

/** The rows are written over their stored form in `answer`, so they take no more memory. `keep` gets each result. */
export function* decodeResults(answer: Buffer, keep: (result: Result) => Result): Steps<Result[]> {
  if (answer.toString('latin1', 0, OPENING.length) !== OPENING) {
    throw new OutriggerError(
      'outcome_unknown',
      'A newer release has stored the answer to this key. Ask through that one.',
    );
  }
  const results: Result[] = [];
  const allRows: Buffer[] = [];
  let text = '';
  let begun: Stored['results'][number] | undefined;
  // The text is parsed in windows, which are cut inside a result's rows. Its two halves are joined again.
  const endWindow = (isLast: boolean): void => {
    const some = (JSON.parse(isLast ? text : `${text}"}]}`) as Stored).results;
    if (begun) some[0] = { ...begun, ...some[0]! };
    begun = isLast ? undefined : some.pop();
    for (const [index, rows] of allRows.splice(0, some.length).entries())
      results.push(keep({ ...some[index]!, rows }));
    text = '{"results":[{"rows":"';
  };
  let at = 0;
  for (let key; (key = answer.indexOf(ROWS_KEY, at)) >= 0; yield) {
    const start = key + ROWS_KEY.length;
    text += answer.toString('utf8', at, start);
    let end = (at = start);
    for (; answer[at] !== QUOTE; yield) {
      const from = at;
      at = endOfPiece(answer, from);
      // MariaDB's text can hold surrogates, which are no UTF-8. Replacing them would overwrite unread bytes.
      const encoding = isUtf8(answer.subarray(from, at)) ? 'utf8' : 'latin1';
      end += answer.write(JSON.parse(`"${answer.toString(encoding, from, at)}"`) as string, end, encoding);
    }
    allRows.push(answer.subarray(start, end));
    if (text.length >= PIECE_BYTES) endWindow(false);
  }
  text += answer.toString('utf8', at);
  endWindow(true);
  return results;
}
