import { binaryParam } from '../values/base64.js';
import { stringifyJson, textOf, type Json } from '../values/json.js';
import { fromIso } from './datetime.js';
import type { WireValue } from './messages.js';
import type { PgType } from './types.js';

/** Whether a value means different bytes for different types. Numbers, booleans and objects do not. */
export function dependsOnType(value: Json): boolean {
  return typeof value === 'string' || Array.isArray(value);
}

/** A value whose type is not given is sent as its text. */
export function encodeParams(params: readonly Json[], types: readonly (PgType | undefined)[]): WireValue[] {
  return params.map((value, index) => {
    const type = types[index];
    if (value === null) return null;
    if (!type) return textOf(value);
    if (type.array) return Array.isArray(value) ? arrayLiteral(value, type, index) : textOf(value);
    return type.kind === 'binary' ? binaryParam(value, index) : scalarText(value, type);
  });
}

function scalarText(value: Json, { kind }: PgType): string {
  if (kind === 'json') return stringifyJson(value);
  return kind === 'date' || kind === 'timestamp' ? fromIso(textOf(value)) : textOf(value);
}

function arrayLiteral(values: Json[], type: PgType, index: number): string {
  const elements = values.map((value) => {
    if (value === null) return 'NULL';
    // In an array of JSON, an inner array is a document and not a dimension.
    if (Array.isArray(value) && type.kind !== 'json') return arrayLiteral(value, type, index);
    const text =
      type.kind === 'binary' ? `\\x${binaryParam(value, index).toString('hex')}` : scalarText(value, type);
    return `"${text.replace(/["\\]/g, '\\$&')}"`;
  });
  return `{${elements.join(type.delimiter)}}`;
}
