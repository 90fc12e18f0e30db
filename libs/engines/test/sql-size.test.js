import fc from 'fast-check';
import { expect, test } from 'vitest';
import { dialect } from '#engines/postgres/dialect.js';
import { compileSql, sourcePosition } from '#engines/sql/compile.js';

const compile = (sql, style = 'none') => compileSql(sql, style, dialect);
const TOO_LARGE = expect.objectContaining({ code: 'request_too_large' });

test('the rows of a dump pass unchanged, however many', () => {
  const sql = `insert into t values ${"(-1.5, 'it''s ?', NULL),\n".repeat(100_000)}(?, nope)`;
  const compiled = compile(sql, 'positional');
  const { text, verb } = compiled;
  expect([verb, text === sql.replace('(?', '($$1')]).toEqual(['dml', true]);
  expect(sourcePosition(sql, compiled, text.indexOf('nope') + 1)).toBe(sql.indexOf('nope') + 1);
});

test('a list is rewritten the same in a long statement as in a short one', () => {
  const item = fc.constantFrom(
    '1',
    "'?'",
    "'a'',?'",
    "E'\\',?'",
    '?',
    '(1, 2)',
    '(1,?)',
    'nullif(1,?)',
    '{fn ifnull(1,2)}',
    '1/*,?*/',
  );
  const long = `select ${'a,'.repeat(600)}`;
  const rewritten = (start, list) =>
    compile(start + list, 'positional')
      .text.slice(start.length)
      .replaceAll(' ', '');
  const property = fc.property(fc.array(item, { minLength: 1 }), (items) => {
    expect(rewritten(long, items.join())).toBe(rewritten('select ', items.join()));
  });
  fc.assert(property, { seed: 7432, numRuns: 100 });
});

test('millions of tokens are refused, also where nested escapes would make them', () => {
  expect(() => compile(`select ${'a+'.repeat(4e6)}1`)).toThrow(TOO_LARGE);
  expect(() => compile(`select ${'{fn locate(a,b,'.repeat(30)}1${')}'.repeat(30)}`)).toThrow(TOO_LARGE);
});

test('nested escapes cannot multiply a long string without end', () => {
  const sql = `select ${'{fn locate(a,b,'.repeat(12)}'${'x'.repeat(1e5)}'${')}'.repeat(12)}`;
  expect(() => compile(sql)).toThrow('A JDBC escape expands to too much text.');
});

test('blank lines after a string do not use up the stack', () => {
  expect(compile(`select e'a'${'\n'.repeat(12e6)}`).text).toBe("select e'a'");
});
