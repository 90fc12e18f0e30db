// The table and the statements that every contender runs.
import assert from 'node:assert/strict';

export const POOL_SIZE = 10;
export const ORDER_COUNT = 100_000;

export const CREATE_ORDERS = `
  create table orders (id int primary key, customer text, quantity int, total numeric(10, 2), paid bool, placed_at timestamptz);
  insert into orders select n, 'customer ' || n, n % 7, n / 4.0, n % 2 = 0, timestamptz '2024-01-01 00:00Z' + n * interval '1 s'
    from generate_series(1, ${ORDER_COUNT}) n;
  grant select on orders to app;
  analyze orders`;

const SELECT = 'select id, customer, quantity, total, paid, placed_at from orders';

/** The statement that reads `count` rows from the id in its one parameter. */
export function selectOrders(count) {
  return count === 1 ? `${SELECT} where id = $1` : `${SELECT} where id >= $1 order by id limit ${count}`;
}

/** Throws unless `rows` are the `count` orders from `first`. */
export function checkOrders(rows, first, count) {
  assert.equal(rows.length, count);
  for (const [index, row] of rows.entries()) {
    const id = first + index;
    const placedAt = Date.UTC(2024, 0, 1, 0, 0, id);
    assert.deepEqual(
      [...row.slice(0, 5), Date.parse(row[5])],
      [id, `customer ${id}`, id % 7, (id / 4).toFixed(2), id % 2 === 0, placedAt],
    );
  }
}
