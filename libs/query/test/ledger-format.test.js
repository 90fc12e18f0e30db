import { expect, test } from 'vitest';
import { atOnce } from '#memory/pace.js';
import { decodeResults, encodeResults } from '#query/ledger/format.js';

const RESULTS = Array.from({ length: 3000 }, (_, index) => ({
  columns: [{ name: index % 2 ? 'rows' : '"rows":"},{', type: 'text' }],
  rows: JSON.stringify(['é😀"\\\n'.repeat(index === 1500 ? 30_000 : index % 50)]),
  rowCount: index,
  ...(index % 3 === 0 && { warnings: [{ message: `"}]} ${index}` }] }),
}));

const read = (answer) =>
  atOnce(decodeResults(answer, (result) => ({ ...result, rows: result.rows.toString() })));

test('many results are read whole, as the first release wrote them and as they are written now', () => {
  expect(read(Buffer.from(JSON.stringify({ version: 1, results: RESULTS })))).toEqual(RESULTS);
  const results = RESULTS.map((result) => ({ ...result, rows: Buffer.from(result.rows) }));
  const answer = Buffer.concat([...encodeResults(results)]);
  expect(JSON.parse(answer)).toEqual({ version: 1, results: RESULTS });
  expect(read(answer)).toEqual(RESULTS);
});

test.each([1, 100_000])('rows that are not UTF-8 come back as they were, %i times over', (times) => {
  const odd = Buffer.alloc(9 * times, Buffer.from('eda080c3a95c5cff61', 'hex'));
  const all = [Buffer.concat([Buffer.from('["'), odd, Buffer.from('"]')]), Buffer.from('["after"]')];
  const answer = Buffer.concat([...encodeResults(all.map((rows) => ({ columns: [], rows, rowCount: 1 })))]);
  const results = atOnce(decodeResults(answer, (result) => result));
  expect(results.map(({ rows }, index) => rows.equals(all[index]))).toEqual([true, true]);
});

test('an answer in a later format is not guessed at', () => {
  expect(() => read(Buffer.from('{"version":12,"results":[]}'))).toThrow('A newer release');
});
