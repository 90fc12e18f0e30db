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

test('an answer in a later format is not guessed at', () => {
  expect(() => read(Buffer.from('{"version":12,"results":[]}'))).toThrow('A newer release');
});
