// A server that stops sends what is in its buffer along with its last words. A client that got the start of an
// answer from there could not have its read run again.
import { readFields } from '../server-errors.js';
import { FromServer } from './messages.js';

const HEADER = 5;
/** These say nothing of how a statement ended. */
const STARTS_ANSWER = new Set<number>([
  FromServer.ParseComplete,
  FromServer.BindComplete,
  FromServer.CloseComplete,
  FromServer.ParameterDescription,
  FromServer.RowDescription,
  FromServer.NoData,
  FromServer.DataRow,
]);

/** `chunk` starts with a message. If it ends with last words, leaves out the unfinished answer before them. */
export function withoutUnfinishedAnswer(chunk: Buffer): Buffer {
  // An error or a notice ends in a zero, and a ReadyForQuery does not.
  if (chunk[chunk.length - 1] !== 0) return chunk;
  for (let at = 0, answerAt = 0; at + HEADER <= chunk.length;) {
    const end = at + 1 + chunk.readInt32BE(at + 1);
    if (end < at + HEADER) break;
    if (end === chunk.length && isLastWords(chunk, at))
      return Buffer.concat([chunk.subarray(0, answerAt), chunk.subarray(at)]);
    if (!STARTS_ANSWER.has(chunk[at]!)) answerAt = end;
    at = end;
  }
  return chunk;
}

/** After a crash or an immediate shutdown they are only a warning. */
function isLastWords(chunk: Buffer, at: number): boolean {
  if (chunk[at] !== FromServer.Error && chunk[at] !== FromServer.Notice) return false;
  const { severity, routine } = readFields(chunk, at + HEADER, chunk.length);
  return severity === 'FATAL' || severity === 'PANIC' || routine === 'quickdie';
}
