import fc from 'fast-check';
import { expect, test } from 'vitest';
import { OutriggerError } from '#errors/errors.js';
import { dialect } from '#engines/postgres/dialect.js';
import { compileSql, sourcePosition } from '#engines/sql/compile.js';

const SEEDED = { seed: 7432, numRuns: 1000 };
const bait = fc
  .array(fc.constantFrom('?', ':a', '$1', ';', '{d', '}', '--', ' ', 'é', '😀', '::'))
  .map((parts) => parts.join(''));
const opaque = fc.oneof(
  bait.map((text) => `'${text}''x'`),
  bait.map((text) => `E'${text}\\'x'`),
  bait.map((text) => `"${text}""x"`),
  bait.map((text) => `$tag$${text}$$ $tag$`),
  bait.map((text) => `/* ${text} /* ${text} */ */ 1`),
  bait.map((text) => `-- ${text}\n1`),
  fc.constantFrom('x::int', 'a[1:n]', 'a[:n]', 'a[m:n][1:2]'),
);
/** Null stands for a placeholder. */
const terms = fc.array(fc.option(opaque, { freq: 3 }), { minLength: 1 });

test.each([
  ['positional', () => '?'],
  ['named', (number) => `:p${number}`],
])('%s placeholders are rewritten, and nothing else is', (style, placeholder) => {
  const property = fc.property(terms, (parts) => {
    const write = (mark) => {
      let count = 0;
      return `select ${parts.map((part) => part ?? mark(++count)).join(', ')}, missing`;
    };
    const [sql, expected] = [write(placeholder), write((number) => `$${number}`)];
    expect(compileSql(sql, style, dialect).text).toBe(expected);
    const lastWord = (text) => [...text].length - 'missing'.length + 1;
    expect(sourcePosition(sql, compileSql(sql, style, dialect), lastWord(expected))).toBe(lastWord(sql));
  });
  fc.assert(property, SEEDED);
});

test('any text is compiled or refused as a bad request', () => {
  const scraps = fc.array(
    fc.constantFrom(...'\'"$?:;{}()[],\\-/*e1 \n', 'fn ', 'call ', 'select ', 'convert(', 'constructor'),
  );
  const property = fc.property(scraps, fc.constantFrom('none', 'positional', 'named'), (parts, style) => {
    try {
      return typeof compileSql(parts.join(''), style, dialect).text === 'string';
    } catch (error) {
      return error instanceof OutriggerError && error.code === 'invalid_request';
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 5000 });
});

test.each([
  ['(select 1)', 'select'],
  ['with a as (select 1) select replace(x, y, z) from a for update', 'select'],
  ['with a as (delete from t returning *) select * from a', 'dml'],
  ['select 1 into t', 'dml'],
  ['/* insert */ Create table t ()', 'ddl'],
  ['COMMIT WORK;', 'commit'],
  ['commit and chain', 'transaction'],
  ['rollback to savepoint a', 'savepoint'],
  ['create function f() returns int begin atomic select 1; end', 'ddl'],
  ['{call p(?)}', 'other'],
])('%s is a %s', (sql, verb) => {
  expect(compileSql(sql, 'positional', dialect).verb).toBe(verb);
});
