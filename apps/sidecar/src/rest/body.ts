// Reads the JSON body of a request.
import { isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import { invalidRequest } from '#errors/errors.js';
import { parseRequestJson, type Json } from '#engines/values/json.js';
import { LARGE_JSON_LENGTH } from '#engines/values/large-json.js';
import { utf8InSteps } from '#engines/values/large-text.js';
import { noteBytesMoved } from '#memory/garbage.js';
import { paced, paceDraining, type Steps } from '#memory/pace.js';
import type { Admission } from '#query/admission/admission.js';
import type { Call } from '#query/admission/call.js';
import { costOf, cutOff, Intake, SMALL_REQUEST_BYTES } from '#query/admission/intake.js';
import { parseLargeRequest } from '#query/admission/large-request.js';

const JSON_TYPE = /^application\/([\w.-]+\+)?json\s*(;|$)/i;
// A body of unknown size reserves for this many times what has come.
const GROWTH = 4;

/** Refuses a body of any other type, which a web page could send without a CORS preflight. */
export function requireJsonType({ headers }: IncomingMessage): void {
  const type = headers['content-type'];
  if (type === 'application/json' || (type !== undefined && JSON_TYPE.test(type))) return;
  const empty = headers['transfer-encoding'] === undefined && !Number(headers['content-length']);
  if (!empty) throw invalidRequest('Send the body as JSON, with "Content-Type: application/json".');
}

/** Resolves to undefined for an empty body. What follows a refused one is read and dropped. */
export function readJson(
  request: IncomingMessage,
  admission: Admission,
  call: Call,
): Promise<Json | undefined> {
  const { 'content-length': declared = 0, 'content-encoding': encoding = 'identity' } = request.headers;
  const size = Number(declared);
  const refusal = admission.checkSize(call, size);
  if (refusal) {
    drain(request);
    return Promise.reject(refusal);
  }
  if (encoding !== 'identity') return Promise.reject(invalidRequest('The body must not be compressed.'));
  if (size > SMALL_REQUEST_BYTES || request.headers['transfer-encoding'] !== undefined)
    return readLarge(request, admission, call, size);
  return new Promise<Json | undefined>((resolve, reject: (error: Error) => void) => {
    const chunks: Buffer[] = [];
    const onData = (chunk: Buffer): unknown => chunks.push(chunk);
    const onError = (): void => reject(cutOff());
    const onEnd = (): void => {
      // Its listeners would keep the bytes for as long as the request waits.
      request.off('data', onData).off('error', onError).off('end', onEnd);
      if (chunks.length === 0) return resolve(undefined);
      try {
        const body = parseRequestJson(decode(chunks.length === 1 ? chunks[0]! : Buffer.concat(chunks)));
        resolve(call.memory.reserve(costOf(size))?.then(() => body) ?? body);
      } catch (error) {
        reject(error as Error);
      }
    };
    request.on('data', onData).on('error', onError).on('end', onEnd);
  });
}

/** A `size` of 0 is not known. */
async function readLarge(
  request: IncomingMessage,
  admission: Admission,
  call: Call,
  size: number,
): Promise<Json | undefined> {
  const intake = new Intake(call);
  try {
    await intake.expect(size || SMALL_REQUEST_BYTES);
    for (let chunk; (chunk = (request.read() as Buffer | null) ?? (await nextChunk(request, call)));) {
      const length = intake.length + chunk.length;
      const refusal = admission.checkSize(call, length);
      if (refusal) throw refusal;
      if (length > intake.expected) await intake.expect(Math.min(GROWTH * length, admission.requestBytes));
      intake.append(chunk);
    }
  } finally {
    drain(request);
  }
  const bytes = intake.finish();
  if (bytes.length === 0) return undefined;
  const text = await paced(decodeInSteps(bytes), call);
  intake.freeBytes();
  return text.length <= LARGE_JSON_LENGTH ? parseRequestJson(text) : paced(parseLargeRequest(text), call);
}

/** Resolves to null at the end. */
function nextChunk(request: IncomingMessage, call: Call): Promise<Buffer | null> {
  return new Promise((resolve, reject) => {
    const look = (): void => {
      const chunk = request.read() as Buffer | null;
      if (!chunk && !request.complete && !request.destroyed && !call.aborted) return;
      request.off('readable', look).off('close', look);
      call.onAbort = undefined;
      if (call.aborted || !(chunk || request.complete)) reject(request.destroyed ? cutOff() : call.aborted!);
      else resolve(chunk);
    };
    call.onAbort = look;
    request.on('readable', look).on('close', look);
    look();
  });
}

/** Drops what is left of a refused body. Node would too, but at full speed. */
function drain(request: IncomingMessage): void {
  request.on('data', ({ length }: Buffer) => {
    noteBytesMoved(length);
    const wait = paceDraining(length);
    if (!wait) return;
    request.pause();
    void wait.then(() => request.resume());
  });
  request.resume();
}

/** As `decode`. UTF-16 is rare, and quick as it is. */
function* decodeInSteps(bytes: Buffer): Steps<string> {
  if (!bytes[0] || !bytes[1] || bytes[0] >= 0xfe) return decode(bytes);
  const text = yield* utf8InSteps(bytes);
  if (text === undefined) throw notUtf8();
  return withoutBom(text);
}

/** Decodes UTF-8 or UTF-16, as editors and shells save them. It guesses no code page: a wrong guess would be stored. */
function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  const littleEndian = (first === 0xff && second === 0xfe) || second === 0;
  const bigEndian = (first === 0xfe && second === 0xff) || first === 0;
  let text: string;
  if (littleEndian || bigEndian) {
    if (bytes.length % 2 === 0)
      text = (littleEndian ? bytes : Buffer.from(bytes).swap16()).toString('utf16le');
    else throw invalidRequest('The body is not valid UTF-16.');
    if (!text.isWellFormed()) throw invalidRequest('The body is not valid UTF-16.');
  } else {
    text = bytes.toString();
    if (text.includes('\ufffd') && !isUtf8(bytes)) throw notUtf8();
  }
  return withoutBom(text);
}

function notUtf8(): Error {
  return invalidRequest('The body is not valid UTF-8.');
}

function withoutBom(text: string): string {
  return text.charCodeAt(0) === 0xfeff ? text.slice(1) : text;
}
