import type { ValueType } from '../contract.js';
import { binaryParam } from '../values/base64.js';
import { ExactNumber, stringifyJson, textOf, type Json } from '../values/json.js';
import { toSessionZone, type Zone } from './datetime.js';
import { TypeCode } from './types.js';

/** A parameter, and the type that it is sent as. */
export interface WireValue {
  code: (typeof TypeCode)[keyof typeof TypeCode];
  value: null | number | bigint | string | Buffer;
}

const NULL: WireValue = { code: TypeCode.Null, value: null };
const NUMBER = /^-?\d+(?:\.\d+)?(?:[eE]([+-]?\d+))?$/;
// DECIMAL has at most 65 digits, of which 30 can follow the point.
const MAX_DECIMAL_EXPONENT = 13;

/** Whether a value means different bytes for different types. */
export function dependsOnType(value: Json): boolean {
  return typeof value === 'string' || typeof value === 'boolean';
}

/** A value whose type is not known is sent as what it is in JSON. */
export function encodeParams(
  params: readonly Json[],
  types: readonly (ValueType | undefined)[],
  zone: Zone,
): WireValue[] {
  return params.map((value, index) => {
    if (value === null) return NULL;
    const kind = types[index]?.kind;
    if (kind === 'json') return string(stringifyJson(value));
    if (typeof value === 'number')
      return (value | 0) === value ? { code: TypeCode.Long, value } : number(String(value));
    if (value instanceof ExactNumber) return (NUMBER.test(value.text) ? number : string)(value.text);
    if (kind === 'binary') return { code: TypeCode.Blob, value: binaryParam(value, index) };
    if (typeof value === 'boolean') return { code: TypeCode.Long, value: Number(value) };
    if (typeof value !== 'string') return string(textOf(value));
    if (kind === 'timestamp' || kind === 'date') return string(toSessionZone(value, zone, index));
    // As a string it would be compared as a double, and a BIT would take its characters for bits.
    const numeric =
      kind === 'bigint' ||
      kind === 'decimal' ||
      kind === 'boolean' ||
      (kind === 'integer' && types[index]!.type !== 'year');
    return numeric && NUMBER.test(value) ? number(value) : string(value);
  });
}

function string(value: string): WireValue {
  return { code: TypeCode.String, value };
}

function number(text: string): WireValue {
  if (/^-?\d{1,20}$/.test(text)) {
    const value = BigInt(text);
    if (value >= -(2n ** 63n) && value < 2n ** 64n) return { code: TypeCode.LongLong, value };
  }
  const exponent = Number(NUMBER.exec(text)![1] ?? 0);
  if (Math.abs(exponent) <= MAX_DECIMAL_EXPONENT && text.length <= 67)
    return { code: TypeCode.Decimal, value: text };
  // The server says what is wrong with a number that nothing can hold.
  return Number.isFinite(Number(text)) ? { code: TypeCode.Double, value: Number(text) } : string(text);
}

const PLAIN_TEXT = /^[ -&(-[\]-~]*$/;

/** A string as SQL that means the same under every `sql_mode`: anything but plain ASCII goes as hex. */
export function stringLiteral(text: string): string {
  return PLAIN_TEXT.test(text) ? `'${text}'` : `_utf8mb4 x'${Buffer.from(text).toString('hex')}'`;
}

export function literal({ code, value }: WireValue): string {
  if (Buffer.isBuffer(value)) return `_binary x'${value.toString('hex')}'`;
  if (code === TypeCode.String) return stringLiteral(value as string);
  if (code === TypeCode.Double) return (value as number).toExponential();
  // With an exponent it would be a double.
  return code === TypeCode.Decimal && /e/i.test(value as string)
    ? `cast('${value}' as decimal(65, 30))`
    : String(value);
}
