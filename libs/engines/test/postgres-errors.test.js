import { expect, test } from 'vitest';
import { readFields } from '#engines/postgres/server-errors.js';

test('a huge message is cut, and the fields after it are still read', () => {
  const body = Buffer.from(`C01000\0M${'x'.repeat(1e6)}\0Rexec_stmt_raise\0\0`);
  const { code, message, routine } = readFields(body, 0, body.length);
  expect([code, message.length, routine]).toEqual(['01000', 65_536, 'exec_stmt_raise']);
});
