import { isUtf8 } from 'node:buffer';
import { atOnce, paced, type Steps } from '#memory/pace.js';
import type { Statement, WrittenLists } from '../contract.js';
import { invalidRequest } from '#errors/errors.js';
import { arrayInList, listsMisfit } from '../sql/lists.js';
import { binaryParam, decodeAhead, decodedAhead, decodeInSteps, isLongString } from '../values/base64.js';
import {
  documentOf,
  ExactNumber,
  hasWrittenText,
  isJsonArray,
  LargeJson,
  stringifyJson,
  textOf,
  type Json,
} from '../values/json.js';
import { PIECE_BYTES } from '../values/large-text.js';
import { isJsonText, type WithForms } from '../values/text-forms.js';
import { fromIso } from './datetime.js';
import type { WireValue } from './messages.js';
import { decimalToMoney } from './money.js';
import type { PgType } from './types.js';

type Options = Pick<Statement, 'lists'> & WithForms;

const NUMBER_KINDS = new Set(['integer', 'bigint', 'float', 'decimal']);

const TEXT_TYPES = new Set(['text', 'varchar', 'bpchar', 'name']);

/** Whether a value means different bytes for different types. Numbers, booleans and compact objects do not. */
export function dependsOnType(value: Json): boolean {
  return typeof value === 'string' || isJsonArray(value) || hasWrittenText(value);
}

/** Whether a value that was encoded for the one type is right for the other too. */
export function encodesAlike(value: Json, assumed: PgType, actual: PgType): boolean {
  const form = ({ kind, array, delimiter }: PgType): string =>
    `${kind === 'binary' || kind === 'json' ? kind : ''}${array && isJsonArray(value) ? delimiter : ''}`;
  if (!dependsOnType(value)) return value === null || actual.kind !== 'binary';
  if (hasWrittenText(value) && (assumed.base === 'json') !== (actual.base === 'json')) return false;
  return form(assumed) === form(actual) && (assumed.array === actual.array || form(actual) === '');
}

/** A value whose type is not given is sent as its text. */
export function encodeParams(
  params: readonly Json[],
  types: readonly (PgType | undefined)[],
  { lists, textForms }: Options = {},
): WireValue[] {
  if (lists) checkLists(params, types, lists);
  return params.map((value, index) => {
    const type = types[index];
    if (value === null) return null;
    if (!type) return textOf(value);
    const form = textForms?.[index];
    if (form === 'bytes') return bytesFor(type, binaryAt(params, index), index);
    if (form === 'local date' && type.kind !== 'date') return scalarText(inUtc(textOf(value)), type);
    const literal = form !== undefined;
    if (literal && isJsonArray(value) && !type.array && isText(type))
      return arrayLiteral(value, type, index, literal);
    if (type.array) return isJsonArray(value) ? arrayLiteral(value, type, index, literal) : textOf(value);
    if (literal && goesAsItIs(value, type)) return value;
    return type.kind === 'binary' ? binaryAt(params, index) : scalarText(value, type);
  });
}

/** Any type but text refuses an array by itself, or reads it as its own, as a range or a vector does. */
function checkLists(
  params: readonly Json[],
  types: readonly (PgType | undefined)[],
  lists: WrittenLists,
): void {
  if (listsMisfit(lists, types)) throw new Error('An IN list was written for another type');
  for (const at of lists.comparedArrays) {
    const type = types[at];
    if (!type || type.array || !isJsonArray(params[at])) continue;
    if (isText(type) || type.base === 'char') throw arrayInList(at);
  }
}

export function isText({ base }: PgType): boolean {
  return TEXT_TYPES.has(base) || base === 'citext';
}

function binaryAt(params: readonly Json[], index: number): Buffer {
  return decodedAhead(params, index) ?? binaryParam(params[index]!, index);
}

function bytesFor(type: PgType, bytes: Buffer, index: number): WireValue {
  if (!type.array && type.kind === 'binary') return bytes;
  if (!type.array && isText(type) && isUtf8(bytes)) return bytes.toString();
  throw invalidRequest(`Parameter ${index + 1} is bytes that are no value of the type ${type.type}.`);
}

/** What is no time is left for the server to refuse. */
function inUtc(text: string): string {
  const moment = new Date(text);
  return Number.isNaN(moment.getTime()) ? text : moment.toISOString();
}

/** For a string that is a literal. One that is no JSON can only be meant as a JSON string. */
function goesAsItIs(value: Json, { kind }: PgType): value is string {
  return typeof value === 'string' && (kind === 'binary' || (kind === 'json' && isJsonText(value)));
}

function scalarText(value: Json, { kind, base, money }: PgType): string {
  if (money) return decimalToMoney(textOf(value), money);
  if (kind === 'json') return base === 'json' ? documentOf(value) : stringifyJson(value);
  return kind === 'date' || kind === 'timestamp' ? fromIso(textOf(value)) : textOf(value);
}

/** The literals that `encodeLargeParams` has made, and for which type. */
const LITERALS = new WeakMap<LargeJson, { type: PgType; literal: boolean; text: string }>();

/** Does the slow part of `encodeParams` ahead of it, in steps. Undefined if there is none. */
export function encodeLargeParams(
  params: readonly Json[],
  types: readonly (PgType | undefined)[],
  { textForms }: Options,
): Promise<void> | undefined {
  if (!params.some(takesSteps)) return undefined;
  function* steps(): Steps {
    yield* decodeAhead(params, (index) => types[index]?.kind === 'binary' && !types[index].array);
    for (const [index, value] of params.entries()) {
      const [type, literal] = [types[index], textForms?.[index] !== undefined];
      if (isLarge(value) && value.isArray && type?.array)
        LITERALS.set(value, { type, literal, text: yield* largeLiteral(value, type, index, literal) });
    }
  }
  // A fault comes again from `encodeParams`, where it is expected.
  return paced(steps()).catch(() => undefined);
}

function takesSteps(value: Json): boolean {
  return isLarge(value) || isLongString(value);
}

function isLarge(value: Json): value is LargeJson {
  return value instanceof LargeJson;
}

function* largeLiteral(array: LargeJson, type: PgType, index: number, literal: boolean): Steps<string> {
  const known = LITERALS.get(array);
  if (known?.type === type && known.literal === literal) return known.text;
  const parts: string[] = [];
  for (const window of array.windows()) {
    const texts: string[] = [];
    for (const [, item] of window) {
      if (isLarge(item) && item.isArray && type.kind !== 'json')
        texts.push(yield* largeLiteral(item, type, index, literal));
      else if (type.kind === 'binary' && !literal && isLongString(item))
        texts.push(yield* binaryElement(item, index));
      else texts.push(elementText(item, type, index, literal));
    }
    parts.push(texts.join(type.delimiter));
    yield;
  }
  return `{${parts.join(type.delimiter)}}`;
}

function* binaryElement(base64: string, index: number): Steps<string> {
  const bytes = (yield* decodeInSteps(base64)) ?? binaryParam(base64, index);
  let hex = '';
  for (let at = 0; at < bytes.length; at += PIECE_BYTES, yield)
    hex += bytes.toString('hex', at, at + PIECE_BYTES);
  return `"\\\\x${hex}"`;
}

function arrayLiteral(values: Json[] | LargeJson, type: PgType, index: number, literal: boolean): string {
  if (!Array.isArray(values)) return atOnce(largeLiteral(values, type, index, literal));
  return `{${values.map((value) => elementText(value, type, index, literal)).join(type.delimiter)}}`;
}

function elementText(value: Json, type: PgType, index: number, literal: boolean): string {
  if (value === null) return 'NULL';
  // In an array of JSON, an inner array is a document and not a dimension.
  if (isJsonArray(value) && type.kind !== 'json') return arrayLiteral(value, type, index, literal);
  let text: string;
  if (literal && goesAsItIs(value, type)) text = value;
  else if (type.kind === 'binary') text = `\\x${binaryParam(value, index).toString('hex')}`;
  else text = scalarText(value, type);
  // A number needs no quotes. JSON's own null is an ExactNumber too.
  if (
    (typeof value === 'number' || value instanceof ExactNumber) &&
    type.delimiter === ',' &&
    NUMBER_KINDS.has(type.kind) &&
    !type.money &&
    text !== 'null'
  )
    return text;
  return `"${text.replace(/["\\]/g, '\\$&')}"`;
}
