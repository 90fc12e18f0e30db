// Turns the rows of an answer into objects of JavaScript values.
import { Buffer } from 'node:buffer';
import type { Column, Parser, Result, Row } from './types.js';

export type Parsers = Readonly<Record<string, Parser>>;
type RawResult = Result<unknown[]>;

const BY_TYPE_NAME: [RegExp, Parser][] = [
  [/^(int8|bigint( unsigned)?|bigserial|serial8)$/, BigInt],
  [/^(float[48]?|smallfloat|real|double( precision)?)$/, Number],
  [/^(bytea?|(long)?(var)?binary|(tiny|medium|long)?blob)$/, (text: string) => Buffer.from(text, 'base64')],
];

function parserFor(type: string, own: Parsers): ((value: unknown) => unknown) | undefined {
  const base = type.replace(/\[\]$/, '');
  const parser = Object.hasOwn(own, base) ? own[base] : BY_TYPE_NAME.find(([names]) => names.test(base))?.[1];
  if (!parser) return undefined;
  const parse = (value: unknown): unknown => {
    if (value === null) return null;
    return base !== type && Array.isArray(value) ? value.map(parse) : parser(value as never);
  };
  return parse;
}

/** A repeated name gets `_2`, `_3`…, as with the sidecar's `object` format. */
function keysOf(columns: Column[]): string[] {
  const taken = new Set(columns.map(({ name }) => name));
  return columns.map(({ name }, index) => {
    if (columns.findIndex((column) => column.name === name) === index) return name;
    let suffix = 2;
    while (taken.has(`${name}_${suffix}`)) suffix++;
    taken.add(`${name}_${suffix}`);
    return `${name}_${suffix}`;
  });
}

export function rowReader<R = Row>(columns: Column[], own: Parsers): (cells: unknown[]) => R {
  const keys = keysOf(columns);
  const parsers = columns.map(({ type }) => parserFor(type, own));
  // A copy of this already owns every key, so a column named __proto__ is set like any other.
  const blank: Row = Object.fromEntries(keys.map((key) => [key, null]));
  return (cells) => {
    const row = { ...blank };
    for (let index = 0; index < keys.length; index++) {
      const parse = parsers[index];
      row[keys[index]!] = parse ? parse(cells[index]) : cells[index];
    }
    return row as R;
  };
}

export function readResult<T extends Result<unknown>>(answer: unknown, own: Parsers): T {
  const result = answer as RawResult;
  return { ...result, rows: result.rows.map(rowReader(result.columns, own)) } as Result<unknown> as T;
}
