// What is done in pieces must give what Node gives for the whole.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { binaryParam, decodeAhead, decodedAhead } from '#engines/values/base64.js';
import { JsonCheck } from '#engines/values/json-check.js';
import { utf8InSteps } from '#engines/values/large-text.js';
import { atOnce } from '#memory/pace.js';

function attempt(work) {
  try {
    return work();
  } catch {
    return undefined;
  }
}

test('JsonCheck takes what JSON.parse takes, wherever the bytes are cut', () => {
  const token = fc.constantFrom(
    ...'{}[],:"\\/-+.eE019 \n\t\x01\x7fué',
    '"a"',
    '"a":',
    'true',
    'nul',
    'null',
    '\\u00e9',
  );
  const damaged = fc
    .tuple(fc.json({ maxDepth: 3 }), fc.nat(), fc.nat(2), fc.array(token, { maxLength: 2 }))
    .map(([text, at, cut, more]) => [...text].toSpliced(at % (text.length + 1), cut, ...more).join(''));
  const text = fc.oneof(damaged, fc.string({ unit: token, maxLength: 6 }));
  const verdicts = new Set();
  const property = fc.property(text, fc.nat(), (document, place) => {
    const bytes = Buffer.from(document);
    const check = new JsonCheck();
    check.write(bytes, 0, place % (bytes.length + 1));
    check.write(bytes, place % (bytes.length + 1), bytes.length);
    const isJson = attempt(() => JSON.parse(document)) !== undefined;
    verdicts.add(isJson);
    return check.end() === isJson;
  });
  fc.assert(property, { seed: 1, numRuns: 10_000 });
  expect(verdicts.size).toBe(2);
});

test('a long binary parameter is decoded or refused as a short one is', () => {
  const STEP = 32 * 1024;
  const odd = fc.string({ unit: fc.constantFrom('A', '_', '/', '=', '\n', '\r\n', ' ', 'Ł'), maxLength: 4 });
  const length = fc.integer({ min: STEP - 5, max: STEP + 5 });
  const verdicts = new Set();
  const property = fc.property(length, odd, length, odd, (first, middle, second, end) => {
    const params = [''.padEnd(first, 'Zm9+v') + middle + ''.padEnd(second, 'YmF-y') + end];
    atOnce(decodeAhead(params, () => true));
    const whole = attempt(() => binaryParam(params[0], 0));
    verdicts.add(whole !== undefined);
    return whole ? whole.equals(decodedAhead(params, 0)) : decodedAhead(params, 0) === undefined;
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
  expect(verdicts.size).toBe(2);
});

test('long UTF-8 is cut in no character, and a bad byte is found', () => {
  for (const start of ['', 'a', 'aa', 'aaa', '\ufeff']) {
    const text = start + '😀'.repeat(140_000);
    const bytes = Buffer.from(text);
    expect(atOnce(utf8InSteps(bytes)) === text).toBe(true);
    expect(atOnce(utf8InSteps(bytes.subarray(0, -1)))).toBeUndefined();
    expect(atOnce(utf8InSteps(bytes.fill(0x80, 2 ** 18 - 4, 2 ** 18 + 4)))).toBeUndefined();
  }
});
