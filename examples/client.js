// Reads, runs a transaction, and streams with the TypeScript client. Start `outrigger demo` first.
// Usage: node examples/client.js [URL]
import { createClient, sql } from 'outrigger-sidecar/client';

const db = createClient({ url: process.argv[2] });

const [order] = await db.sql`select total from orders where id = ${7}`;
console.log(`Order 7: ${order.total}`);

const total = await db.transaction(
  async (tx) => {
    const [last] = await tx.sql`select customer_id, total from orders where id = ${7}`;
    await tx.sql`insert into orders (customer_id, total) values (${last.customer_id}, ${last.total})`;
    return last.total;
  },
  { isolation: 'serializable' },
);
console.log(`Ordered again for ${total}`);

for await (const { name } of db.stream(sql`select name from customers order by id`, { access: 'read' }))
  console.log(name);
