import type { Column, Result } from '../contract.js';
import { invalidRequest } from '#errors/errors.js';
import type { Cursor, Cursors } from '../features.js';
import type { Dialect } from '../sql/dialect.js';
import type { Json } from '../values/json.js';
import { RowWriter } from '../values/row-writer.js';
import type { DriverColumn, Frame } from './bridge/protocol.js';
import { withFittingLists } from './lists.js';
import type { StandardConnection } from './standard-connection.js';

let opened = 0;

/** Cursors as the driver's own result sets. */
export function resultSetCursors(dialect: Dialect): Cursors<StandardConnection> {
  return {
    async open(connection, statement, { scroll, hold, updatableTable }) {
      await connection.admitLong(statement.sql);
      const { sql, params, types } = await withFittingLists(connection, statement);
      const id = ++opened;
      const { columns } = await connection.request({
        op: 'cursor',
        action: 'open',
        cursor: id,
        sql,
        params,
        types: types?.map((type) => type ?? null),
        scroll,
        hold,
        updatable: updatableTable !== undefined,
      });
      return new ResultSetCursor(connection, id, columns!, updatableTable ?? '', dialect);
    },
  };
}

class ResultSetCursor implements Cursor {
  readonly columns: readonly Column[];

  constructor(
    private readonly connection: StandardConnection,
    private readonly id: number,
    private readonly described: readonly DriverColumn[],
    private readonly table: string,
    private readonly dialect: Dialect,
  ) {
    this.columns = connection.shapeOf(described).columns;
  }

  async read(
    first: number,
    count: number,
    direction: 'forward' | 'backward',
    rows: RowWriter,
  ): Promise<number> {
    const output = this.connection.outputTo(rows);
    const reply = await this.connection.request(
      { op: 'cursor', action: 'read', cursor: this.id, first, count, backward: direction === 'backward' },
      output.sink,
    );
    output.end(reply);
    return reply.counts![0]!;
  }

  async size(): Promise<number> {
    return (await this.act('size')).size!;
  }

  async update(values: Record<string, Json>): Promise<number> {
    const byNumber = Object.entries(values).map(([name, value]) => [this.indexOf(name) + 1, value] as const);
    this.connection.admit(`UPDATE ${this.table}`);
    await this.act('update', Object.fromEntries(byNumber));
    return 1;
  }

  async delete(): Promise<number> {
    this.connection.admit(`DELETE FROM ${this.table}`);
    await this.act('delete');
    return 1;
  }

  insert(values: Record<string, Json>): Promise<Result> {
    const names = Object.keys(values).map((key) => {
      const { name, source } = this.described[this.indexOf(key)]!;
      return this.dialect.quoteName(source || name);
    });
    const row = `(${names.join(', ')}) VALUES (${names.map(() => '?').join(', ')})`;
    const sql = `INSERT INTO ${this.table} ${names.length > 0 ? row : 'DEFAULT VALUES'}`;
    return this.connection.execute(
      { sql, verb: 'dml', params: Object.values(values) },
      { rows: new RowWriter() },
    );
  }

  async exists(): Promise<boolean> {
    return (await this.act('exists')).exists!;
  }

  async close(): Promise<void> {
    await this.act('close');
  }

  private act(action: string, values?: Record<string, Json>): Promise<Frame> {
    return this.connection.request({ op: 'cursor', action, cursor: this.id, values });
  }

  /** Databases differ in the letter case that they give unquoted names, so an exact match only comes first. */
  private indexOf(key: string): number {
    const tests = [
      ({ name }: DriverColumn): boolean => name === key,
      ({ name, source }: DriverColumn): boolean =>
        [name, source].some((candidate) => candidate?.toLowerCase() === key.toLowerCase()),
    ];
    const index = tests.map((test) => this.described.findIndex(test)).find((found) => found >= 0);
    if (index === undefined) throw invalidRequest(`The cursor selects no column ${JSON.stringify(key)}.`);
    return index;
  }
}
