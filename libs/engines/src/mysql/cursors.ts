import type { Column, Result, Statement } from '../contract.js';
import { invalidRequest, unsupported } from '#errors/errors.js';
import type { Cursor, Cursors } from '../features.js';
import { locksRows } from '../sql/classify.js';
import { readTokens } from '../sql/tokens.js';
import type { Json } from '../values/json.js';
import { parseRows, RowWriter } from '../values/row-writer.js';
import type { MysqlConnection } from './connection.js';
import { backticked, dialect } from './dialect.js';
import { Status, type Prepared, type Sink } from './exchange.js';
import { Messages } from './messages.js';
import { Output, writeRow } from './output.js';
import { Reader } from './reader.js';
import { ask, UNLIMITED } from './session.js';
import { withFittingLists } from './params/lists.js';
import { cancelled } from './server-errors.js';
import type { Shape } from './types.js';

const MAX_FETCH = 2 ** 31 - 1;
const ONLY_SELECT = 'The server keeps a cursor only for a SELECT.';

/** The table behind an updatable cursor. */
interface Table {
  name: string;
  /** Its name for each of its columns, by that name and by the name in the result, in lower case. */
  columns: Map<string, string>;
  /** Each column of its primary key, and where the result has it. */
  key: { column: string; index: number }[];
}

/** The server copies a cursor's rows into a temporary table when it opens, so every cursor can hold. */
export const cursors: Cursors<MysqlConnection> = {
  open: (connection, given, { scroll, updatableTable }) =>
    connection.channel.operation(() =>
      withFittingLists(given, async (statement) => {
        if (scroll) throw unsupported('mysql', 'scrollable cursors');
        const sql = updatableTable ? await locking(statement.sql) : statement.sql;
        const text = connection.texts.get(sql);
        if (connection.transactions.admit(text, statement.verb)) throw invalidRequest(ONLY_SELECT);
        const bound = await connection.bind(text, statement);
        const prepared = await connection.prepare(bound.sql);
        try {
          const table = updatableTable
            ? await findTable(connection, updatableTable, prepared.shape)
            : undefined;
          // Where the server opens no cursor, it sends the rows at once.
          const output = new Output(new RowWriter({ maxRows: 0 }), 'select', connection.zone);
          output.source = { text, mariadb: connection.mariadb };
          const { error, status, killed } = await connection.sendPrepared(
            prepared,
            bound.values,
            output,
            true,
          );
          if (error) throw await connection.afterError(error);
          if (killed && text.waits) throw cancelled();
          if (!(status & Status.CursorOpen)) throw invalidRequest(ONLY_SELECT);
          return new MysqlCursor(connection, prepared, output.shape, table);
        } catch (error) {
          connection.release(prepared);
          throw error;
        }
      }),
    ),
};

async function locking(sql: string): Promise<string> {
  return locksRows(await readTokens(sql, dialect.syntax)) ? sql : `${sql} FOR UPDATE`;
}

/** The server has no WHERE CURRENT OF, so a row is found again by its primary key. */
async function findTable({ wire }: MysqlConnection, name: string, { fields }: Shape): Promise<Table> {
  const parts = await ask<{ Column_name: string }>(
    wire,
    `${UNLIMITED} SHOW KEYS FROM ${name} WHERE Key_name = 'PRIMARY'`,
  );
  const key = parts.map(({ Column_name: column }) => ({
    column,
    index: fields.findIndex((field) => field.column.toLowerCase() === column.toLowerCase()),
  }));
  if (key.length === 0 || key.some(({ index }) => index < 0)) {
    throw invalidRequest(
      'On the mysql engine an updatable cursor must select the whole primary key of its table.',
    );
  }
  const all = await ask<{ Field: string }>(wire, `${UNLIMITED} SHOW COLUMNS FROM ${name}`);
  const columns = new Map(all.map(({ Field }) => [Field.toLowerCase(), Field]));
  for (const field of fields) if (field.column) columns.set(field.name.toLowerCase(), field.column);
  const { schema, table } = fields[key[0]!.index]!;
  return { name: `${backticked(schema)}.${backticked(table)}`, columns, key };
}

class MysqlCursor implements Cursor {
  readonly columns: readonly Column[];
  /** The server closes a cursor by itself after its last row. */
  private exhausted = false;
  /** The primary key of the last row read. */
  private current: Json[] = [];

  constructor(
    private readonly connection: MysqlConnection,
    private readonly prepared: Prepared,
    private readonly shape: Shape,
    private readonly table: Table | undefined,
  ) {
    this.columns = shape.columns;
  }

  read(_first: number, count: number, _direction: unknown, rows: RowWriter): Promise<number> {
    const { connection, shape, table } = this;
    const { zone } = connection;
    let read = 0;
    let lastRow: Buffer | undefined;
    const sink: Sink = {
      target: rows,
      row(body, start, end) {
        read++;
        writeRow(rows, shape, new Reader(body, start), true, zone);
        if (table) lastRow = Buffer.from(body.subarray(start, end));
      },
      columns() {},
      endOfRows() {},
      changed() {},
    };
    return connection.channel.operation(async () => {
      rows.start(shape.columns);
      if (this.exhausted) return 0;
      const { error, status } = await connection.channel.exchange(
        new Messages().fetch(this.prepared.id, Math.min(count, MAX_FETCH), sink),
      );
      if (error) throw error;
      this.exhausted = (status & Status.LastRowSent) !== 0;
      if (lastRow) this.current = this.keyOf(lastRow);
      return read;
    });
  }

  size(): Promise<number> {
    return Promise.reject(unsupported('mysql', 'scrollable cursors'));
  }

  async update(values: Record<string, Json>): Promise<number> {
    const { name, key } = this.table!;
    const names = this.namesOf(values);
    const params = Object.values(values);
    const assignments = names.map((column) => `${backticked(column)} = ?`).join(', ');
    const { rowCount } = await this.write(`UPDATE ${name} SET ${assignments} WHERE ${this.isCurrent()}`, [
      ...params,
      ...this.current,
    ]);
    this.current = key.map(({ column }, part) => params[names.indexOf(column)] ?? this.current[part]!);
    return rowCount;
  }

  async delete(): Promise<number> {
    return (await this.write(`DELETE FROM ${this.table!.name} WHERE ${this.isCurrent()}`, this.current))
      .rowCount;
  }

  async insert(values: Record<string, Json>): Promise<Result> {
    const names = this.namesOf(values).map(backticked);
    return this.write(
      `INSERT INTO ${this.table!.name} (${names.join(', ')}) VALUES (${names.map(() => '?').join(', ')})`,
      Object.values(values),
    );
  }

  close(): Promise<void> {
    this.connection.release(this.prepared);
    return Promise.resolve();
  }

  private keyOf(row: Buffer): Json[] {
    const writer = new RowWriter();
    writeRow(writer, this.shape, new Reader(row), true, this.connection.zone);
    const [cells] = parseRows(writer.finish());
    return this.table!.key.map(({ index }) => cells![index]!);
  }

  private isCurrent(): string {
    return this.table!.key.map(({ column }) => `${backticked(column)} = ?`).join(' AND ');
  }

  private namesOf(values: Record<string, Json>): string[] {
    const { name, columns } = this.table!;
    return Object.keys(values).map((given) => {
      const column = columns.get(given.toLowerCase());
      if (!column) throw invalidRequest(`The table ${name} has no column ${JSON.stringify(given)}.`);
      return column;
    });
  }

  private write(sql: string, params: Statement['params']): Promise<Result> {
    return this.connection.execute({ sql, verb: 'dml', params }, { rows: new RowWriter() });
  }
}
