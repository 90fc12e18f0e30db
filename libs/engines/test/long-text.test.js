import { describe, expect, test } from 'vitest';
import { dialect } from '#engines/mysql/dialect.js';
import { Text } from '#engines/mysql/text.js';
import { compileInSteps } from '#engines/sql/compile.js';
import { findMarks } from '#engines/sql/list-marks.js';
import { reading } from '#engines/sql/long-text.js';
import { splitInSteps } from '#engines/sql/script.js';
import { atOnce, paced } from '#memory/pace.js';

const LONG = ' '.repeat(20_000);
const many = (count, item, separator) => Array.from({ length: count }, (_, n) => item(n)).join(separator);

describe.each([
  ['conditions', `select 1 from t where ${many(10_000, (n) => `a in (? + ${n})`, ' and ')}`],
  ['rows', `insert into t select ? in (1) union values ${many(10_000, (n) => `(lower(?) + ${n})`, ',')}`],
  ['escapes', `select ? in (${many(10_000, (n) => `{fn ucase(a${n})}`, ',')})`],
  ['literals', `select ? in (${many(100_000, (n) => n, ',')})`],
  ['comments', `select ${'/* a */ -- b\n'.repeat(50_000)} ? in (1)`],
])('a text of many %s', (_, sql) => {
  test.each([
    ['compiled', () => compileInSteps(sql, 'positional', dialect)],
    ['split', () => splitInSteps(sql, dialect)],
    ['searched for lists', () => findMarks(sql, dialect)],
    ['analysed for MariaDB', () => new Text(sql).findUses()],
  ])('is %s in many steps', (_, start) => {
    expect([...start()].length).toBeGreaterThan(sql.length / 20_000);
  });
});

test('long texts are read one at a time, and each caller gets its own outcome', async () => {
  const log = [];
  function* steps(name) {
    for (let step = 0; step < 3; step++) yield void log.push(name);
    if (name === 'b') throw new Error('b failed');
    return name;
  }
  const readers = ['a', 'b', 'c'].map((name) => reading(LONG, steps(name)));
  for (const reader of [...readers, ...readers]) reader.next();
  // The first is abandoned, as by an abort.
  await expect(paced(readers[1])).rejects.toThrow('b failed');
  expect([await paced(readers[2]), log.join('')]).toEqual(['c', 'aaabbbccc']);
});

test('a short statement in between does not renew what a long one may spend', () => {
  const long = new Text(`select 1 from (select coalesce(${many(2000, () => '?', ',')}) c) d
    where ${many(2000, () => 'c = x', ' and ')}`);
  const steps = long.findUses();
  while (!steps.next().done) {
    const short = new Text('select 1 from t where a = ?');
    atOnce(short.findUses());
    expect(short.uses[0].lost).toBeUndefined();
  }
  expect(long.uses.every(({ lost }) => lost)).toBe(true);
});
