// The transcoder against protobufjs: for any rows, the very bytes that it would write from typed values.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encoderFor } from '../../dist/apps/sidecar/src/grpc/encode.js';
import { RowTranscoder } from '../../dist/apps/sidecar/src/grpc/row-transcoder.js';
import { messageType } from '../../dist/apps/sidecar/src/grpc/schema.js';

const Result = messageType('Result');
const ROWS_TAG = 0x12;

const anyText = fc.oneof(
  fc.string({ unit: 'grapheme' }),
  fc.string({ unit: fc.constantFrom(...'"\\,[]{}\nn\0é') }),
  fc.constantFrom(123, 124, 125, 126, 127, 128, 16_379, 16_384).map((length) => 'x'.repeat(length)),
);
const quoted = (member, texts) => texts.map((text) => [JSON.stringify(text), { [member]: text }]);
const floatText = fc.oneof(
  fc.double().map((value) => (Object.is(value, -0) ? '-0' : String(value))),
  fc.stringMatching(/^-?(0|[1-9]\d{0,9})(\.\d{1,10})?$/),
);

// For each kind, pairs of an engine's JSON and the Value that it means.
const CELLS = {
  boolean: fc.boolean().map((value) => [String(value), { boolValue: value }]),
  integer: fc.integer().map((value) => [String(value), { intValue: value }]),
  bigint: fc
    .oneof(
      fc.bigInt(-(2n ** 63n), 2n ** 64n - 1n),
      fc.maxSafeInteger().map(BigInt),
      fc.bigInt(-(10n ** 15n), 10n ** 15n),
    )
    .map((value) => [`"${value}"`, { [value < 2n ** 63n ? 'intValue' : 'decimalValue']: String(value) }]),
  float: floatText.map((text) => [/\d$/.test(text) ? text : `"${text}"`, { doubleValue: Number(text) }]),
  decimal: quoted('decimalValue', fc.oneof(floatText, fc.constant('1.10'))),
  text: quoted('stringValue', anyText),
  date: quoted('dateValue', fc.constantFrom('1975-05-11', 'infinity')),
  time: quoted('timeValue', fc.constant('23:59:59.000001')),
  timestamp: quoted('timestampValue', fc.constant('2023-12-31T22:30:00.5Z')),
  binary: fc
    .uint8Array({ maxLength: 300, size: 'max' })
    .map((bytes) => [`"${Buffer.from(bytes).toString('base64')}"`, { bytesValue: bytes }]),
  json: fc
    .tuple(
      fc.constantFrom('', ' '),
      fc.oneof(fc.json({ maxDepth: 3 }), anyText.map(JSON.stringify)),
      fc.constantFrom('', ' '),
    )
    .map((parts) => parts.join(''))
    .filter((text) => text !== 'null')
    .map((text) => [text, { jsonValue: text }]),
};

function listOf(cells) {
  return [`[${cells.map(([json]) => json)}]`, { values: cells.map(([, value]) => value) }];
}

function cellOf(kind, dimensions) {
  const present =
    dimensions === 0
      ? CELLS[kind]
      : fc
          .array(cellOf(kind, dimensions - 1), { maxLength: 3 })
          .map(listOf)
          .map(([json, list]) => [json, { arrayValue: list }]);
  return fc.option(present, { nil: ['null', { nullValue: 0 }] });
}

const column = fc
  .tuple(fc.constantFrom(...Object.keys(CELLS)), fc.constantFrom(0, 0, 1, 2))
  .map(([kind, dimensions]) => ({
    kind,
    array: dimensions > 0,
    cell: cellOf(kind, kind === 'json' ? Math.min(dimensions, 1) : dimensions),
  }));
const table = fc.array(column, { maxLength: 5 }).chain((columns) =>
  fc.record({
    columns: fc.constant(columns),
    rows: fc.array(fc.tuple(...columns.map(({ cell }) => cell)).map(listOf), { maxLength: 4 }),
  }),
);

function transcode(columns, json) {
  const out = new RowTranscoder();
  out.rows(ROWS_TAG, columns, Buffer.from(json));
  return out.take();
}

test('rows become the bytes that protobufjs writes, whether buffered or streamed', () => {
  const property = fc.property(table, ({ columns, rows }) => {
    const expected = Result.encode(Result.fromObject({ rows: rows.map(([, row]) => row) }))
      .finish()
      .toString('hex');
    const lines = rows.map(([json]) => json);
    expect(transcode(columns, lines.join(',')).toString('hex')).toBe(expected);
    expect(transcode(columns, lines.map((line) => `${line}\n`).join('')).toString('hex')).toBe(expected);
  });
  fc.assert(property, { seed: 4, numRuns: 600 });
});

test('bytes that are not UTF-8 do not make the message unreadable', () => {
  const bytes = transcode([{ kind: 'text' }], Buffer.from('["a\xe9"]', 'latin1'));
  expect(bytes.subarray(-4)).toEqual(Buffer.from('a\ufffd'));
});

test('the fields around the rows are written as protobufjs reads them', () => {
  const answer = {
    columns: [{ name: 'é', type: 'int4[]', kind: 'integer', array: true }],
    rowCount: 2 ** 40,
    truncated: true,
    generatedKeys: ['18446744073709551615'],
    warnings: [{ message: 'x'.repeat(200), vendorCode: -243, sqlState: '' }],
    rowCounts: [0, 300, -2],
  };
  const decoded = Result.toObject(Result.decode(encoderFor(Result)(answer)), {
    longs: Number,
    enums: String,
  });
  expect(decoded).toEqual({ ...answer, columns: [{ ...answer.columns[0], kind: 'VALUE_KIND_INTEGER' }] });
});
