import { expect, test } from 'vitest';
import { withoutUnfinishedAnswer } from '#engines/postgres/port/last-words.js';
import { message } from '#engines/postgres/port/messages.js';

const MESSAGES = {
  bound: ['2'],
  row: ['D', '\0\0'],
  commit: ['C', 'COMMIT\0'],
  ready: ['Z', 'I'],
  fatal: ['E', 'SFATAL\0VFATAL\0C57P01\0\0'],
  error: ['E', 'SERROR\0VERROR\0C57P01\0\0'],
  crash: ['N', 'SWARNING\0VWARNING\0C57P02\0Rquickdie\0\0'],
  raised: ['N', 'SWARNING\0VWARNING\0C57P02\0Rexec_stmt_raise\0\0'],
};
const chunkOf = (names) =>
  Buffer.concat(names.split(' ').map((name) => message(MESSAGES[name][0].charCodeAt(0), MESSAGES[name][1])));

test.each([
  ['bound row fatal', 'fatal'],
  ['bound row crash', 'crash'],
  ['bound commit fatal', 'bound commit fatal'],
  ['row commit ready bound row fatal', 'row commit ready fatal'],
  ['bound row error', 'bound row error'],
  ['bound row raised', 'bound row raised'],
  ['bound row', 'bound row'],
])('of %s, what is read is %s', (sent, read) => {
  expect(withoutUnfinishedAnswer(chunkOf(sent))).toEqual(chunkOf(read));
});
