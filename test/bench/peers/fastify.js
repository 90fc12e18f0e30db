// The service that one would write by hand for speed: named statements, array rows, and no scrub.
import Fastify from 'fastify';
import { pool } from './pg-pool.js';

const names = new Map();
const app = Fastify();

app.post('/v1/query', async ({ body: { sql, params } }) => {
  if (!names.has(sql)) names.set(sql, `s${names.size}`);
  const { rows, rowCount } = await pool.query({
    name: names.get(sql),
    text: sql,
    values: params,
    rowMode: 'array',
  });
  return { rows, rowCount };
});

await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT), backlog: 4096 });
