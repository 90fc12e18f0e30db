import type { Column, Result, Statement } from '../contract.js';
import { invalidRequest } from '#errors/errors.js';
import type { Cursor, CursorOptions } from '../features.js';
import { doubleQuoted } from '../sql/dialect.js';
import { relisted } from '../sql/lists.js';
import { locksRows } from '../sql/classify.js';
import { readTokens } from '../sql/tokens.js';
import { ownQuery } from '../own-query.js';
import type { Json } from '../values/json.js';
import { RowWriter } from '../values/row-writer.js';
import type { PostgresConnection } from './connection.js';
import { dialect } from './dialect.js';
import type { Field } from './types.js';

// A position in FETCH or MOVE is a 32-bit literal.
const MAX_MOVE = 2 ** 31 - 1;

/** What a cursor needs of a connection, which may also be one through pgjdbc. */
export type CursorHost = Pick<PostgresConnection, 'transaction' | 'execute' | 'describeScratch'>;

let opened = 0;

export const cursors = {
  async open(connection: CursorHost, statement: Statement, options: CursorOptions): Promise<Cursor> {
    if (options.updatableTable && (options.scroll || options.hold)) {
      throw invalidRequest('On PostgreSQL an updatable cursor can be neither scrollable nor a hold cursor.');
    }
    // Described by itself, so that an error's position counts in the caller's text.
    const { fields, shape, params } = await connection.describeScratch(statement);
    const rewritten = relisted(statement, params);
    if (rewritten) return cursors.open(connection, rewritten, options);
    const cursor = new PostgresCursor(connection, `outrigger_c${++opened}`, shape!.columns, options);
    if (options.updatableTable) await cursor.findColumns(fields);
    await cursor.declare(statement);
    return cursor;
  },
};

class PostgresCursor implements Cursor {
  /** The row that the server's cursor is on; unknown once it has run off an end. */
  private position: number | undefined = 0;
  /** The table's name for each of its columns, by that name and by the name it has in the result. */
  private readonly tableColumns = new Map<string, string>();
  private table = '';

  constructor(
    private readonly connection: CursorHost,
    private readonly name: string,
    readonly columns: readonly Column[],
    private readonly options: CursorOptions,
  ) {}

  async declare(statement: Statement): Promise<void> {
    const { scroll, hold, updatableTable } = this.options;
    const needsLock = updatableTable && !locksRows(await readTokens(statement.sql, dialect.syntax));
    const kind = `${scroll ? 'SCROLL' : 'NO SCROLL'} CURSOR ${hold ? 'WITH' : 'WITHOUT'} HOLD`;
    const sql = `DECLARE ${this.name} ${kind} FOR ${statement.sql}${needsLock ? '\nFOR UPDATE' : ''}`;
    // Its lists are settled, and written anew it would lose its DECLARE.
    const lists = statement.lists && { ...statement.lists, guesses: [] };
    await this.connection.execute({ ...statement, sql, lists, verb: 'other' }, { rows: new RowWriter() });
  }

  async findColumns(fields: readonly Field[]): Promise<void> {
    const attributes = await ownQuery<{
      table: string;
      tableId: number;
      number: number;
      name: string;
    }>(
      this.connection,
      `select format('%I.%I', nspname, relname) as table, c.oid as "tableId", attnum as number, attname::text as name
       from pg_class c join pg_namespace n on n.oid = relnamespace join pg_attribute on attrelid = c.oid
       where c.oid = to_regclass($1) and relkind in ('r', 'p') and attnum > 0 and not attisdropped`,
      [this.options.updatableTable!],
      ['text'],
    );
    if (attributes.length === 0) throw invalidRequest('An updatable cursor must read a table, not a view.');
    this.table = attributes[0]!.table;
    for (const { name } of attributes) this.tableColumns.set(name, name);
    for (const field of fields) {
      const source = attributes.find(
        ({ tableId, number }) => tableId === field.tableId && number === field.attribute,
      );
      if (source) this.tableColumns.set(field.name, source.name);
    }
  }

  async read(
    first: number,
    count: number,
    direction: 'forward' | 'backward',
    rows: RowWriter,
  ): Promise<number> {
    const step = direction === 'forward' ? 1 : -1;
    if (this.options.scroll && this.position !== first - step) await this.moveTo(first - step);
    this.position = undefined;
    const fetched = await this.run(`FETCH ${direction} ${count} FROM ${this.name}`, [], rows);
    const { rowCount } = fetched;
    // `execute` has taken the rows out of the writer, which is the caller's to finish.
    rows.bytes(fetched.rows);
    if (rowCount === count) this.position = first + step * (count - 1);
    return rowCount;
  }

  async size(): Promise<number> {
    await this.moveTo(0);
    return (await this.run(`MOVE FORWARD ALL IN ${this.name}`)).rowCount;
  }

  async update(values: Record<string, Json>): Promise<number> {
    const assignments = this.namesOf(values).map((name, index) => `${name} = $${index + 1}`);
    const sql = `UPDATE ${this.table} SET ${assignments.join(', ')} WHERE CURRENT OF ${this.name}`;
    return (await this.run(sql, Object.values(values))).rowCount;
  }

  async delete(): Promise<number> {
    return (await this.run(`DELETE FROM ${this.table} WHERE CURRENT OF ${this.name}`)).rowCount;
  }

  insert(values: Record<string, Json>): Promise<Result> {
    const names = this.namesOf(values);
    const row = `(${names.join(', ')}) VALUES (${names.map((_, index) => `$${index + 1}`).join(', ')})`;
    return this.run(
      `INSERT INTO ${this.table} ${names.length > 0 ? row : 'DEFAULT VALUES'}`,
      Object.values(values),
    );
  }

  async exists(): Promise<boolean> {
    const sql = 'select from pg_catalog.pg_cursors where name = $1';
    return (await ownQuery(this.connection, sql, [this.name], ['text'])).length > 0;
  }

  async close(): Promise<void> {
    // A failed transaction refuses even CLOSE, and the end of one may have closed it already.
    if (this.connection.transaction !== 'failed' && (await this.exists()))
      await this.run(`CLOSE ${this.name}`);
  }

  private async moveTo(row: number): Promise<void> {
    this.position = undefined;
    await this.run(`MOVE ABSOLUTE ${Math.min(row, MAX_MOVE)} IN ${this.name}`);
  }

  /** Checked here, since a name that the server refuses would fail the whole transaction. */
  private namesOf(values: Record<string, Json>): string[] {
    return Object.keys(values).map((key) => {
      const name = this.tableColumns.get(key);
      if (name === undefined)
        throw invalidRequest(`The table ${this.table} has no column ${JSON.stringify(key)}.`);
      return doubleQuoted(name);
    });
  }

  private run(sql: string, params: Json[] = [], rows = new RowWriter()): Promise<Result> {
    return this.connection.execute({ sql, verb: 'other', params }, { rows });
  }
}
