import { ByteWriter } from '../values/byte-writer.js';
import { JsonCheck } from '../values/json-check.js';
import {
  base64InPieces,
  documentInPieces,
  textInPieces,
  type CellCheck,
  type PieceDecoder,
} from '../values/large-row.js';
import { toUtc, type Zone } from './datetime.js';
import type { Reader } from './reader.js';
import type { Field } from './types.js';

/** Writes the cell that `cell` is at as JSON, and steps over it. */
export interface Decoder {
  (out: ByteWriter, cell: Reader, zone: Zone): void;
  /** The size of its cells, if they have no length in front. */
  width?: number;
  inPieces?: PieceDecoder;
  check?: () => CellCheck;
}

const QUOTE = 0x22;
const ZERO = 0x30;
const MINUS = 0x2d;
const COLON = 0x3a;
const FLOAT_MAX = 3.4028234663852886e38;
const INTEGER_BYTES: Record<string, number> = { tinyint: 1, smallint: 2, year: 2, mediumint: 4, int: 4 };

/** A whole number from 0 to 2^53, padded with zeros to `width`. */
function digits(out: ByteWriter, value: number, width = 1): void {
  if (value >= 10 || width > 1) digits(out, Math.floor(value / 10), width - 1);
  out.byte(ZERO + (value % 10));
}

function signedDigits(out: ByteWriter, value: number): void {
  if (value < 0) out.byte(MINUS);
  digits(out, Math.abs(value));
}

const text: Decoder = (out, cell) => out.jsonStringFrom(cell.source, cell.span(), cell.at);

const base64: Decoder = (out, cell) => {
  out.byte(QUOTE);
  out.text(cell.source.toString('base64', cell.span(), cell.at));
  out.byte(QUOTE);
};

text.inPieces = textInPieces;
base64.inPieces = base64InPieces;

// To MariaDB JSON is text with a check, which can be off. What is not JSON must not be embedded.
const json: Decoder = (out, cell) => {
  const start = cell.span();
  try {
    JSON.parse(cell.source.toString('utf8', start, cell.at));
  } catch {
    return out.jsonStringFrom(cell.source, start, cell.at);
  }
  out.jsonDocumentFrom(cell.source, start, cell.at);
};

json.check = () => {
  const check = new JsonCheck();
  return {
    write: (source, start, end) => check.write(source, start, end),
    end: () => (check.end() ? documentInPieces : textInPieces),
  };
};

function bits({ kind, bitsAsDigits, length }: Field): Decoder {
  return (out, cell) => {
    const bytes = cell.source.subarray(cell.span(), cell.at);
    const digits = bytes.toString('latin1');
    const raw = BigInt(`0x0${bytes.toString('hex')}`);
    const couldBeRaw = bytes.length === Math.ceil(length / 8) && raw >> BigInt(length) === 0n;
    const value = (bitsAsDigits || !couldBeRaw) && /^\d+$/.test(digits) ? BigInt(digits) : raw;
    out.text(kind === 'boolean' ? String(value !== 0n) : `"${value}"`);
  };
}

function integer(bytes: number, unsigned: boolean): Decoder {
  return (out, cell) => {
    signedDigits(
      out,
      unsigned ? cell.source.readUIntLE(cell.at, bytes) : cell.source.readIntLE(cell.at, bytes),
    );
    cell.at += bytes;
  };
}

function bigint(unsigned: boolean): Decoder {
  return (out, cell) => {
    const { source, at } = cell;
    const high = unsigned ? source.readUInt32LE(at + 4) : source.readInt32LE(at + 4);
    out.byte(QUOTE);
    if (Math.abs(high) < 2 ** 20) signedDigits(out, high * 2 ** 32 + source.readUInt32LE(at));
    else out.text(String(unsigned ? source.readBigUInt64LE(at) : source.readBigInt64LE(at)));
    out.byte(QUOTE);
    cell.at += 8;
  };
}

const double: Decoder = (out, cell) => {
  out.text(JSON.stringify(cell.source.readDoubleLE(cell.at)));
  cell.at += 8;
};

/** The fewest digits that the server would store as the same FLOAT. */
const float: Decoder = (out, cell) => {
  const exact = cell.source.readFloatLE(cell.at);
  cell.at += 4;
  for (let precision = 6; precision <= 9; precision++) {
    const short = Number(exact.toPrecision(precision));
    if (Math.fround(short) === exact && Math.abs(short) <= FLOAT_MAX) return out.text(String(short));
  }
  out.text(JSON.stringify(exact));
};

function clock(out: ByteWriter, hours: number, minutes: number, seconds: number): void {
  digits(out, hours, 2);
  out.byte(COLON);
  digits(out, minutes, 2);
  out.byte(COLON);
  digits(out, seconds, 2);
}

/** An expression can have no fixed number of decimals. */
function fraction(out: ByteWriter, microseconds: number, decimals: number): void {
  const width = decimals <= 6 ? decimals : microseconds === 0 ? 0 : 6;
  if (width === 0) return;
  out.byte(0x2e);
  digits(out, Math.floor(microseconds / 10 ** (6 - width)), width);
}

// In binary dates and times, the trailing parts that are zero are left out.
function dateTime({ base, decimals }: Field): Decoder {
  return (out, cell, zone) => {
    const { source } = cell;
    const at = cell.span();
    const size = cell.at - at;
    out.byte(QUOTE);
    digits(out, size > 0 ? source.readUInt16LE(at) : 0, 4);
    for (let part = 2; part <= 3; part++) {
      out.byte(MINUS);
      digits(out, size > 0 ? source[at + part]! : 0, 2);
    }
    if (base !== 'date') {
      out.byte(0x54);
      if (size > 4) clock(out, source[at + 4]!, source[at + 5]!, source[at + 6]!);
      else clock(out, 0, 0, 0);
      fraction(out, size > 7 ? source.readUInt32LE(at + 7) : 0, decimals);
    }
    if (base === 'timestamp' && size > 0 && zone === 0) out.byte(0x5a);
    out.byte(QUOTE);
  };
}

function time({ decimals }: Field): Decoder {
  return (out, cell) => {
    const { source } = cell;
    const at = cell.span();
    const size = cell.at - at;
    out.byte(QUOTE);
    if (size > 0 && source[at] === 1) out.byte(MINUS);
    if (size > 0)
      clock(out, source.readUInt32LE(at + 1) * 24 + source[at + 5]!, source[at + 6]!, source[at + 7]!);
    else clock(out, 0, 0, 0);
    fraction(out, size > 8 ? source.readUInt32LE(at + 8) : 0, decimals);
    out.byte(QUOTE);
  };
}

function timestamp(field: Field): Decoder {
  const inSessionZone = dateTime(field);
  return (out, cell, zone) => {
    if (!zone) return inSessionZone(out, cell, zone);
    const local = new ByteWriter();
    inSessionZone(local, cell, zone);
    out.jsonString(toUtc(local.take().toString().slice(1, -1), zone));
  };
}

/** For the types that look the same in both protocols. */
function lengthPrefixed(field: Field): Decoder {
  if (field.base === 'bit') return bits(field);
  return field.kind === 'binary' ? base64 : field.kind === 'json' ? json : text;
}

function sized(width: number, decode: Decoder): Decoder {
  decode.width = width;
  return decode;
}

/** For the rows of prepared statements. */
export function binaryDecoder(field: Field): Decoder {
  const { base, kind, unsigned } = field;
  if (kind === 'integer') return sized(INTEGER_BYTES[base]!, integer(INTEGER_BYTES[base]!, unsigned));
  if (kind === 'float') return base === 'float' ? sized(4, float) : sized(8, double);
  if (kind === 'time') return time(field);
  if (kind === 'date' || kind === 'timestamp')
    return base === 'timestamp' ? timestamp(field) : dateTime(field);
  return base === 'bigint' ? sized(8, bigint(unsigned)) : lengthPrefixed(field);
}

/** For statements that cannot be prepared. */
export function textDecoder(field: Field): Decoder {
  // ZEROFILL pads a number, which JSON does not allow.
  if (field.kind === 'integer' || field.kind === 'float')
    return (out, cell) => out.text(JSON.stringify(Number(cell.text())));
  if (field.kind !== 'timestamp') return lengthPrefixed(field);
  return (out, cell, zone) =>
    out.jsonString(toUtc(cell.text().replace(' ', 'T'), field.base === 'timestamp' ? zone : undefined));
}
