// Decodes a large protobuf request in steps. Large arrays and long lists of parameter sets or statements stay
// bytes, as on REST they stay text.
import protobuf from 'protobufjs';
import { ExactNumber, LargeJson, type Json } from '#engines/values/json.js';
import { LARGE_JSON_LENGTH, parseInSteps, prepareParam, VALUE_BYTES } from '#engines/values/large-json.js';
import { utf8InSteps } from '#engines/values/large-text.js';
import type { Steps } from '#memory/pace.js';
import { MAX_MEMBERS, tooManyMembers } from '#query/admission/large-request.js';
import { MAX_KEPT_STATEMENTS } from '#query/admission/long-list.js';
import { converterFor, decodeMessage, malformed, type Body } from './decode.js';
import { DELIMITED } from './proto-writer.js';
import { MAX_ARRAY_DEPTH, tooDeep, toParam, type ValueMessage } from './values.js';

export const LARGE_MESSAGE_BYTES = LARGE_JSON_LENGTH;

// A Value takes four bytes on the wire, or more.
const DECODED_BYTES_PER_BYTE = VALUE_BYTES / 4;

/** A field on the wire. Its content starts at `content`, if it has a length. */
interface Span {
  id: number;
  start: number;
  content: number | undefined;
  end: number;
}

export function* decodeInSteps(type: protobuf.Type, bytes: Buffer): Steps<Body> {
  const message = yield* messageOf(type, bytes);
  const { statements, largeSets } = message;
  if (statements) message.statements = [];
  const body = converterFor(type)(message);
  if ((statements as Body[] | undefined)?.length) body.statements = statements;
  if (largeSets) body.paramSets = largeSets;
  return body;
}

/** As protobufjs would give it, but with statements converted already, and large lists left as they are. */
function* messageOf(type: protobuf.Type, bytes: Buffer): Steps<Body> {
  const plain: Buffer[] = [];
  const parts: Body = {};
  const statements: Buffer[] = [];
  let members = 0;
  let stepEnd = LARGE_MESSAGE_BYTES;
  for (const { id, start, content, end } of spansOf(type, bytes)) {
    const field = type.fieldsById[id];
    const inner = content !== undefined && field?.resolvedType instanceof protobuf.Type && field.resolvedType;
    if (field?.name !== 'statements' && field?.name !== 'paramSets' && ++members > MAX_MEMBERS)
      throw tooManyMembers();
    if (!inner) plain.push(bytes.subarray(start, end));
    else if (field.name === 'paramSets') parts.largeSets = true;
    else if (field.name === 'statements') {
      if (statements.length <= MAX_KEPT_STATEMENTS) statements.push(bytes.subarray(content, end));
    } else {
      const part = bytes.subarray(content, end);
      yield decodedBytes(part);
      if (field.map) yield* addEntry(inner, part, (parts[field.name] ??= Object.create(null)) as Body);
      else ((parts[field.name] ??= []) as unknown[]).push(yield* valueOf(inner, part, 0));
    }
    if (end < stepEnd) continue;
    stepEnd = end + LARGE_MESSAGE_BYTES;
    yield;
  }
  if (statements.length > 0)
    parts.statements = yield* statementsOf(type.fields.statements!, bytes, statements);
  if (parts.largeSets) Object.assign(parts, yield* setsOf(type, bytes));
  return Object.assign(decodeMessage(type, plain.length === 1 ? plain[0]! : Buffer.concat(plain)), parts);
}

/** What to reserve for a small message. A large one reserves as it is decoded. */
function decodedBytes({ length }: Buffer): number {
  return length <= LARGE_MESSAGE_BYTES ? Math.min(length, 256) * DECODED_BYTES_PER_BYTE : 0;
}

/** `first` has the statements in `bytes`, or one more than are kept. */
function* statementsOf(field: protobuf.Field, bytes: Buffer, first: Buffer[]): Steps<Body[] | LargeJson> {
  const type = field.resolvedType as protobuf.Type;
  const convert = converterFor(type);
  if (first.length > MAX_KEPT_STATEMENTS) {
    const toJson = convert as (item: Body) => Json;
    const list = new WireList(field, toJson);
    yield* list.read(bytes, toJson, (part) => decodeInSteps(type, part) as Steps<Json>);
    return list;
  }
  const statements: Body[] = [];
  for (const part of first) {
    yield decodedBytes(part);
    const isLarge = part.length > LARGE_MESSAGE_BYTES;
    statements.push(isLarge ? yield* decodeInSteps(type, part) : convert(decodeMessage(type, part)));
  }
  return statements;
}

/** `paramSets` keeps only the sets that show a further parameter to be binary. */
function* setsOf(
  statement: protobuf.Type,
  bytes: Buffer,
): Steps<{ largeSets: LargeJson; paramSets: Body[] }> {
  const field = statement.fields.paramSets!;
  const type = field.resolvedType as protobuf.Type;
  const convert = converterFor(type);
  const binary = new Set<string>();
  const paramSets: Body[] = [];
  const toSet = (set: Body): Json => (convert(set).params ?? []) as Json;
  const noteBinary = (set: Body): Json => {
    const before = binary.size;
    for (const values of [set.params, set.namedParams] as Record<string, ValueMessage>[])
      for (const key in values) if (values[key]?.kind === 'bytesValue') binary.add(key);
    if (binary.size > before) paramSets.push(set);
    return toSet(set);
  };
  const largeSets = new WireList(field, toSet);
  yield* largeSets.read(bytes, noteBinary, function* (part) {
    return noteBinary(yield* messageOf(type, part));
  });
  return { largeSets, paramSets };
}

function* addEntry(valueType: protobuf.Type, entry: Buffer, into: Body): Steps {
  let [key, value]: [string, ValueMessage | null] = ['', null];
  for (const { id, content, end } of spansOf(valueType, entry)) {
    if (content !== undefined && id === 1) key = entry.toString('utf8', content, end);
    else if (content !== undefined && id === 2)
      value = yield* valueOf(valueType, entry.subarray(content, end), 0);
  }
  into[key] = value;
}

function* valueOf(type: protobuf.Type, bytes: Buffer, depth: number): Steps<ValueMessage> {
  if (bytes.length <= LARGE_MESSAGE_BYTES) return decodeMessage(type, bytes);
  const [only, second] = spansOf(type, bytes);
  const field = second || only!.content === undefined ? undefined : type.fieldsById[only!.id];
  let ready: Json;
  if (field?.name === 'arrayValue') {
    if (depth === MAX_ARRAY_DEPTH) throw tooDeep();
    const items = (field.resolvedType as protobuf.Type).fields.values!;
    const toItem = (item: Body): Json => toParam(item, depth + 1);
    const list = (ready = new WireList(items, toItem));
    yield* list.read(bytes.subarray(only!.content), toItem, function* (part) {
      return toItem(yield* valueOf(type, part, depth + 1));
    });
  } else if (field?.name === 'stringValue') {
    // Decoding it whole gives the refusal.
    const stringValue = yield* utf8InSteps(bytes.subarray(only!.content));
    return stringValue === undefined ? decodeMessage(type, bytes) : { kind: 'stringValue', stringValue };
  } else {
    const message: ValueMessage = decodeMessage(type, bytes);
    if (message.kind !== 'jsonValue') return message;
    ready = (yield* parseInSteps(message.jsonValue as string)) ?? new ExactNumber('null');
  }
  if (depth === 0) yield* prepareParam(ready);
  return { kind: 'ready', ready };
}

/** The items of one repeated field of a message. */
class WireList extends LargeJson {
  /** In order: the bytes of neighbours that are small, or one item that is large itself. */
  private readonly runs: (Buffer | [Json])[] = [];

  constructor(
    private readonly field: protobuf.Field,
    private readonly convert: (item: Body) => Json,
  ) {
    super(true);
  }

  /** Goes through all items once, so that none can be refused later. */
  *read(bytes: Buffer, convert: (item: Body) => Json, convertLarge: (part: Buffer) => Steps<Json>): Steps {
    const type = this.field.parent as protobuf.Type;
    let [from, to] = [0, 0];
    const endRun = (next: number): void => {
      const run = bytes.subarray(from, to);
      if (run.length > 0 && this.runs.push(run)) for (const item of this.itemsIn(run)) convert(item);
      from = to = next;
    };
    for (const { id, content, end } of spansOf(type, bytes)) {
      const isItem = id === this.field.id;
      if (isItem && content === undefined) throw malformed(type);
      if (isItem) this.values = ++this.length;
      const isLarge = end - to > LARGE_MESSAGE_BYTES;
      if (!isLarge) to = end;
      if (end - from < LARGE_MESSAGE_BYTES) continue;
      endRun(end);
      if (isItem && isLarge) this.runs.push([yield* convertLarge(bytes.subarray(content, end))]);
      yield;
    }
    endRun(0);
    this.size = bytes.length;
  }

  *windows(): Generator<[string, Json][]> {
    for (const run of this.runs) {
      const items = Array.isArray(run) ? run : this.itemsIn(run).map(this.convert);
      if (items.length > 0) yield items.map((item) => ['', item]);
    }
  }

  /** A copy is read faster than a view of a spool. */
  private itemsIn(run: Buffer): Body[] {
    return decodeMessage(this.field.parent as protobuf.Type, Buffer.from(run))[this.field.name] as Body[];
  }
}

function* spansOf(type: protobuf.Type, bytes: Buffer): Generator<Span> {
  const reader = new protobuf.BufferReader(bytes);
  while (reader.pos < reader.len) {
    const start = reader.pos;
    let id: number;
    let content: number | undefined;
    try {
      const tag = reader.uint32();
      id = tag >>> 3;
      if ((tag & 7) !== DELIMITED) reader.skipType(tag & 7);
      else {
        const length = reader.uint32();
        content = reader.pos;
        reader.skip(length);
      }
    } catch {
      throw malformed(type);
    }
    yield { id, start, content, end: reader.pos };
  }
}
