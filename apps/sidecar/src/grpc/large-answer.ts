// Encodes a large answer in pieces. Protobuf puts lengths first, so one pass measures and a second one writes:
// that takes twice the time, and no memory.
import { isUtf8 } from 'node:buffer';
import type protobuf from 'protobufjs';
import type { Rows, ValueType } from '#engines/contract.js';
import { endOfPiece, isContinuation, PIECE_BYTES } from '#engines/values/large-text.js';
import { quickCopy } from '#memory/spool.js';
import { fieldWriter, type Answer } from './encode.js';
import { DELIMITED, tagOf } from './proto-writer.js';
import { ARRAY, BYTES, endOfString, ITEM, JSON_TEXT, MEMBERS, RowTranscoder } from './row-transcoder.js';

/** Yields bytes to send, or nothing where it only pauses. */
type Pieces<T = void> = Generator<Buffer | undefined, T, void>;

const LARGE_BYTES = 256 * 1024;
const MANY_RESULTS = 64;
const QUOTE = 0x22;
const COMMA = 0x2c;
const BACKSLASH = 0x5c;
const OPEN = 0x5b;
const CLOSE = 0x5d;
// The bit by which a brace differs from a bracket.
const BRACE = 0x20;

export function isLarge({ rows, results }: { rows?: Buffer; results?: Rows[] }): boolean {
  if (!results) return rows !== undefined && rows.length > LARGE_BYTES;
  return (
    results.length > MANY_RESULTS || results.reduce((sum, each) => sum + each.rows.length, 0) > LARGE_BYTES
  );
}

/** Yields the message with its gRPC prefix. */
export function piecesOf(type: protobuf.Type, answer: object): Pieces {
  const encoder = new TwoPassEncoder();
  return encoder.frame(() => encoder.message(type, answer as Answer));
}

/** As `piecesOf`, for a message that has nothing but this row. */
export function piecesOfRow(type: protobuf.Type, columns: readonly ValueType[], row: Buffer): Pieces {
  const encoder = new TwoPassEncoder();
  return encoder.frame(() => encoder.manyRows(tagOf(type.fields.rows!.id, DELIMITED), columns, row));
}

class TwoPassEncoder extends RowTranscoder {
  private measuring = true;
  /** The lengths and cuts that the first pass found, in the order in which the second needs them. */
  private readonly notes: number[] = [];
  private nextNote = 0;
  private passed = 0;

  *frame(content: () => Pieces): Pieces {
    yield* content();
    const prefix = Buffer.alloc(5);
    prefix.writeUInt32BE(this.passed + this.length, 1);
    [this.measuring, this.length] = [false, 0];
    this.bytes(prefix);
    yield* content();
    yield this.take();
  }

  *message(type: protobuf.Type, answer: Answer): Pieces {
    for (const field of type.fieldsArray) {
      const value = answer[field.name];
      if (value === undefined || value === null) continue;
      const tag = tagOf(field.id, DELIMITED);
      if (field.resolvedType?.name === 'Row')
        yield* this.manyRows(tag, answer.columns as ValueType[], value as Buffer);
      else if (field.name !== 'results') fieldWriter(field)(this, value as never, answer);
      else {
        for (const result of value as Answer[]) {
          if (isLarge(result))
            yield* this.field(tag, this.message(field.resolvedType as protobuf.Type, result));
          else fieldWriter(field)(this, [result] as never, answer);
          yield* this.pass();
        }
      }
    }
  }

  *manyRows(tag: number, columns: readonly ValueType[], source: Buffer): Pieces {
    for (let at = 0; at < source.length; at++) {
      const end = this.note(() => endOfRun(source, at, false));
      if (end < 0) at = yield* this.field(tag, this.largeRow(columns, source, at));
      else this.rows(tag, columns, quickCopy(source, at, (at = end)));
      yield* this.pass();
    }
  }

  /** This and the methods below take where their JSON starts, and return where it ends. */
  private *largeRow(columns: readonly ValueType[], source: Buffer, start: number): Pieces<number> {
    let at = start;
    for (const { kind, array = false } of columns)
      at = yield* this.run(source, at + 1, MEMBERS[kind], array, true);
    return at + 1;
  }

  /** Writes the next values that are small, or the next one that is large. With `single`, one in any case. */
  private *run(
    source: Buffer,
    start: number,
    member: number,
    array: boolean,
    single: boolean,
  ): Pieces<number> {
    let end = this.note(() => endOfRun(source, start, single));
    if (end >= 0) this.items(quickCopy(source, start, end), member, array);
    else if (array && source[start] === OPEN)
      end = yield* this.field(ITEM, this.field(ARRAY, this.largeList(source, start, member)));
    else end = yield* this.field(ITEM, this.field(member, this.content(source, start, member)));
    yield* this.pass();
    return end;
  }

  private *largeList(source: Buffer, start: number, member: number): Pieces<number> {
    let at = start;
    while (source[at] !== CLOSE) at = yield* this.run(source, at + 1, member, member !== JSON_TEXT, false);
    return at + 1;
  }

  private *content(source: Buffer, start: number, member: number): Pieces<number> {
    if (member === JSON_TEXT) return yield* this.document(source, start);
    for (let at = start + 1; ;) {
      const end = this.note(() => endOfPiece(source, at));
      const piece = source.subarray(at, end);
      if (member === BYTES) this.bytes(Buffer.from(piece.toString('latin1'), 'base64'));
      else if (piece.includes(BACKSLASH)) this.text(JSON.parse(`"${piece.toString()}"`) as string);
      else this.wellFormed(piece);
      yield* this.pass();
      if (source[(at = end)] === QUOTE) return end + 1;
    }
  }

  private *document(source: Buffer, start: number): Pieces<number> {
    let [at, depth, inString, ended] = [start, 0, false, false];
    while (!ended) {
      const from = at;
      for (; at - from < PIECE_BYTES || isContinuation(source[at]); at++) {
        const byte = source[at]!;
        if (byte === QUOTE) inString = !inString;
        else if (inString) at += byte === BACKSLASH ? 1 : 0;
        else if ((ended = depth === 0 && (byte === COMMA || byte === CLOSE))) break;
        else depth += nesting(byte);
      }
      this.wellFormed(source.subarray(from, at));
      yield* this.pass();
      ended ||= at >= source.length;
    }
    return at;
  }

  private wellFormed(piece: Buffer): void {
    if (isUtf8(piece)) this.bytes(piece);
    else this.text(piece.toString());
  }

  private *field<T>(tag: number, content: Pieces<T>): Pieces<T> {
    this.varint(tag);
    if (!this.measuring) {
      this.varint(this.notes[this.nextNote++]!);
      return yield* content;
    }
    const slot = this.notes.push(0) - 1;
    const before = this.passed + this.length;
    const result = yield* content;
    this.varint((this.notes[slot] = this.passed + this.length - before));
    return result;
  }

  private note(find: () => number): number {
    return this.notes[this.measuring ? this.notes.push(find()) - 1 : this.nextNote++]!;
  }

  private *pass(): Pieces {
    if (this.length < PIECE_BYTES) return;
    if (!this.measuring) return yield this.take();
    this.passed += this.length;
    this.length = 0;
    yield;
  }
}

function nesting(byte: number): number {
  return (byte & ~BRACE) === OPEN ? 1 : (byte & ~BRACE) === CLOSE ? -1 : 0;
}

/** Where the last value ends that lies within one piece, or with `single` the first; -1 if none does. */
function endOfRun(source: Buffer, start: number, single: boolean): number {
  const piece = quickCopy(source, start, start + PIECE_BYTES);
  let last = -1;
  for (let at = 0, depth = 0; at < piece.length; at++) {
    const byte = piece[at]!;
    if (byte === QUOTE) at = endOfString(piece, at) - 1;
    else if (depth > 0 || (byte !== COMMA && byte !== CLOSE)) depth += nesting(byte);
    else if (single || byte === CLOSE) return start + at;
    else last = start + at;
  }
  return start + piece.length === source.length ? source.length : last;
}
