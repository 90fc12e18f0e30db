import { invalidRequest } from '#errors/errors.js';
import { allocateLarge } from '#memory/garbage.js';
import type { Steps } from '#memory/pace.js';
import type { Json } from './json.js';

const BASE64 = /^[\w+/-]*={0,2}$/;
const LINE_BREAKS = /[\r\n]/g;
const STEP_LENGTH = 32 * 1024;

/** What `decodeAhead` has made, by a statement's parameters and then by position. */
const DECODED = new WeakMap<readonly Json[], (Buffer | undefined)[]>();

/** Reads a binary parameter. Buffer.from alone would skip what it cannot read, and store the rest. */
export function binaryParam(value: Json, index: number): Buffer {
  const bytes = typeof value === 'string' && decode(value.replace(LINE_BREAKS, ''));
  if (bytes) return bytes;
  throw invalidRequest(`Parameter ${index + 1} is binary, so it must be a base64 string.`);
}

export function isLongString(value: Json): value is string {
  return typeof value === 'string' && value.length > STEP_LENGTH;
}

/** Decodes the long binary parameters in steps, for `decodedAhead`. A bad one is left for `binaryParam` to refuse. */
export function* decodeAhead(params: readonly Json[], isBinary: (index: number) => boolean): Steps {
  const decoded = DECODED.get(params) ?? [];
  DECODED.set(params, decoded);
  for (const [index, value] of params.entries())
    if (isLongString(value) && isBinary(index)) decoded[index] ??= yield* decodeInSteps(value);
}

export function decodedAhead(params: readonly Json[], index: number): Buffer | undefined {
  return DECODED.get(params)?.[index];
}

function decode(text: string): Buffer | undefined {
  const wholeGroups = text.endsWith('=') ? text.length % 4 === 0 : text.length % 4 !== 1;
  return wholeGroups && BASE64.test(text) ? Buffer.from(text, 'base64') : undefined;
}

/** Undefined if the text is not base64. */
export function* decodeInSteps(text: string): Steps<Buffer | undefined> {
  const bytes = allocateLarge(Math.ceil(text.length / 4) * 3);
  let length = 0;
  let rest = '';
  for (let at = 0; at < text.length; at += STEP_LENGTH, yield) {
    rest += text.slice(at, at + STEP_LENGTH).replace(LINE_BREAKS, '');
    // The last group is kept back, since only it may have padding.
    const groups = rest.slice(0, Math.max(0, rest.length - 1) & ~3);
    if (groups.endsWith('=') || !BASE64.test(groups)) return undefined;
    length += bytes.write(groups, length, 'base64');
    rest = rest.slice(groups.length);
  }
  const last = decode(rest);
  return last && bytes.subarray(0, length + last.copy(bytes, length));
}
