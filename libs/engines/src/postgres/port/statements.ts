import { ByName } from './by-name.js';
import type { Hints } from './hints.js';

/** The server compares no more of a name. */
const NAME_BYTES = 63;
/** What a record costs beside its text. */
const OVERHEAD_BYTES = 256;

/** A statement that the client has prepared with a Parse message. */
export interface Statement {
  readonly name: string;
  /** Undefined if it was too large to keep. */
  sql: string | undefined;
  /** The parameter types: as the server described them, or else as the client gave them. */
  types: string;
  /** The result's columns, as first described. */
  columns: string | undefined;
  hints: Hints;
  /**
   * What the present backend has under its name. A `placeholder` only takes the name. `changed` was parsed
   * again just now, and has other columns.
   */
  onBackend: 'itself' | 'nothing' | 'placeholder' | 'changed';
  bound: boolean;
  /** What it counts for in `Statements.bytes`. */
  bytes: number;
}

/** The name that starts at `from` in a message's body. */
export function nameAt(body: string, from: number): string {
  const end = body.indexOf('\0', from);
  return body.slice(from, Math.min(end < 0 ? body.length : end, from + NAME_BYTES));
}

/** What the server compares when it checks a plan again: each column's name, type and type modifier. */
export function columnsOf(rowDescription: string): string {
  let columns = '';
  for (let at = 2, end; (end = rowDescription.indexOf('\0', at)) >= 0; at = end + 19)
    columns += rowDescription.slice(at, end + 1) + rowDescription.slice(end + 7, end + 17);
  return columns;
}

/** A client's statements, each recorded once the server has accepted it. */
export class Statements {
  bytes = 0;
  private readonly byName = new ByName<Statement>();

  constructor(
    private readonly maxBytes: number,
    private readonly keep: (bytes: number) => boolean,
  ) {}

  /** Whether one could not be kept, and may yet be used. An unnamed one that has run seldom is. */
  get incomplete(): boolean {
    return this.byName.values().some(({ sql, name, bound }) => sql === undefined && (name !== '' || !bound));
  }

  get(name: string): Statement | undefined {
    return this.byName.get(name);
  }

  hasRoomFor(bytes: number): boolean {
    return this.bytes + bytes <= this.maxBytes;
  }

  add(statement: Statement): void {
    this.delete(statement.name);
    const length = statement.sql?.length ?? 0;
    const isKept = this.hasRoomFor(length) && this.keep(OVERHEAD_BYTES + length);
    if (!isKept) statement.sql = undefined;
    statement.bytes = isKept ? OVERHEAD_BYTES + length : 0;
    this.bytes += statement.bytes;
    this.byName.set(statement.name, statement);
  }

  delete(name: string): void {
    const bytes = this.byName.get(name)?.bytes ?? 0;
    this.bytes -= bytes;
    this.keep(-bytes);
    this.byName.delete(name);
  }

  clear(): void {
    for (const { name } of this.byName.values()) this.delete(name);
  }

  /** For DEALLOCATE ALL, which spares the unnamed statement. */
  deleteNamed(): void {
    for (const { name } of this.byName.values()) if (name !== '') this.delete(name);
  }

  /** Forgets those that the backend had and no longer lists, since SQL has deallocated them. */
  keepOnly(listed: ReadonlySet<string>): void {
    for (const { name, onBackend } of this.byName.values())
      if (name !== '' && onBackend !== 'nothing' && !listed.has(name)) this.delete(name);
  }

  /** The first statement that `sql` refers to and the backend lacks. */
  missingFor(sql: string, { needs }: Hints): Statement | undefined {
    const lowerCase = sql.toLowerCase();
    for (const statement of this.byName.values()) {
      const { name, onBackend } = statement;
      if (name === '' || onBackend === 'itself' || (needs === 'names' && onBackend !== 'nothing')) continue;
      if (needs === 'all' ? onBackend !== 'placeholder' : mentions(lowerCase, name.toLowerCase()))
        return statement;
    }
    return undefined;
  }

  leaveBackend(): void {
    for (const statement of this.byName.values()) {
      if (statement.sql === undefined) this.delete(statement.name);
      else statement.onBackend = 'nothing';
    }
  }
}

function mentions(sql: string, name: string): boolean {
  for (let at = sql.indexOf(name); at >= 0; at = sql.indexOf(name, at + 1))
    if (!/\w/.test((sql[at - 1] ?? '') + (sql[at + name.length] ?? ''))) return true;
  return false;
}
