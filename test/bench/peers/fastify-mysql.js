// The MySQL service that one would write by hand. With `?resetOnRelease=true` in its URL, it also resets.
import Fastify from 'fastify';
import mysql from 'mysql2/promise';
import { POOL_SIZE } from '../support/orders.js';

const pool = mysql.createPool({
  uri: process.env.DATABASE_URL,
  connectionLimit: POOL_SIZE,
  rowsAsArray: true,
  timezone: 'Z',
});
const app = Fastify();

app.post('/v1/query', async ({ body: { sql, params } }) => {
  const [rows] = await pool.execute(sql, params);
  return { rows, rowCount: rows.length };
});

await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT), backlog: 4096 });
