import { LARGE_PART_BYTES } from '../outlet.js';
import { ByteWriter } from '../values/byte-writer.js';

/** A parameter on the wire: text, binary, or NULL. */
export type WireValue = string | Buffer | null;

/**
 * The statement that one-off SQL is parsed into. The unnamed statement is kept for the scrub's check,
 * since it is the only one that a borrower's SQL cannot replace.
 */
export const SCRATCH = 'outrigger';

/** Builds messages of the extended query protocol, to be sent in one write. */
export class Messages extends ByteWriter {
  private messageStart = 0;
  /** Large values, which are not copied, and where in the buffer each belongs. */
  private large: [at: number, bytes: Buffer][] | undefined;

  parse(statement: string, sql: string, types: readonly number[] = []): this {
    this.open('P').cString(statement).cString(sql).int16(types.length);
    for (const type of types) this.int32(type);
    return this.end();
  }

  /** Replaces the scratch statement. */
  parseScratch(sql: string, types?: readonly number[]): this {
    return this.close(SCRATCH).parse(SCRATCH, sql, types);
  }

  bind(statement: string, values: readonly WireValue[] = [], portal = ''): this {
    this.open('B').cString(portal).cString(statement);
    if (values.some(isBinary)) {
      this.int16(values.length);
      for (const value of values) this.int16(isBinary(value) ? 1 : 0);
    } else this.int16(0);
    this.int16(values.length);
    let leftOut = 0;
    for (const value of values) {
      if (isBinary(value) && value.length >= LARGE_PART_BYTES) {
        (this.large ??= []).push([this.int32(value.length).length, value]);
        leftOut += value.length;
        continue;
      }
      const lengthAt = this.length;
      this.int32(-1);
      if (value === null) continue;
      if (typeof value === 'string') this.text(value);
      else this.bytes(value);
      this.buffer.writeInt32BE(this.length - lengthAt - 4, lengthAt);
    }
    return this.int16(0).end(leftOut);
  }

  describeStatement(statement: string): this {
    return this.open('D').cString(`S${statement}`).end();
  }

  /** A `maxRows` of 0 means all. */
  execute(maxRows = 0, portal = ''): this {
    return this.open('E').cString(portal).int32(maxRows).end();
  }

  /** Runs SQL that has no parameters. */
  command(sql: string): this {
    return this.parseScratch(sql).bind(SCRATCH).execute();
  }

  close(statement: string): this {
    return this.open('C').cString(`S${statement}`).end();
  }

  closePortal(portal: string): this {
    return this.open('C').cString(`P${portal}`).end();
  }

  /** Asks for the answers so far, and ends nothing. */
  flush(): this {
    return this.open('H').end();
  }

  sync(): this {
    return this.open('S').end();
  }

  terminate(): this {
    return this.open('X').end();
  }

  override take(): Buffer {
    const taken = this.takeParts();
    return Array.isArray(taken) ? Buffer.concat(taken) : taken;
  }

  /** As `take`, and a list if there are large values. */
  takeParts(): Buffer | Buffer[] {
    const { large } = this;
    const written = super.take();
    if (!large) return written;
    this.large = undefined;
    const parts: Buffer[] = [];
    let from = 0;
    for (const [at, bytes] of large) parts.push(written.subarray(from, (from = at)), bytes);
    return [...parts, written.subarray(from)];
  }

  private open(type: string): this {
    this.byte(type.charCodeAt(0));
    this.messageStart = this.length;
    return this.int32(0);
  }

  private end(leftOut = 0): this {
    this.buffer.writeInt32BE(this.length + leftOut - this.messageStart, this.messageStart);
    return this;
  }

  private cString(value: string): this {
    if (value !== '') this.text(value);
    this.byte(0);
    return this;
  }

  private int16(value: number): this {
    this.reserve(2);
    this.length = this.buffer.writeUInt16BE(value, this.length);
    return this;
  }

  private int32(value: number): this {
    this.reserve(4);
    this.length = this.buffer.writeInt32BE(value | 0, this.length);
    return this;
  }
}

function isBinary(value: WireValue): value is Buffer {
  return typeof value === 'object' && value !== null;
}

export const BEGIN_READ_ONLY = new Messages().command('BEGIN READ ONLY').take();
export const ROLLBACK = new Messages().command('ROLLBACK').take();
export const MAX_ROW_LIMIT = 2 ** 31 - 1;
