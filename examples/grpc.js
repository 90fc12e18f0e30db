// Reads, writes once, and streams over gRPC. Start `outrigger demo` first.
// Usage: node examples/grpc.js [HOST:PORT]
import { randomUUID } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';

const definition = loadSync('outrigger/v1/query.proto', {
  includeDirs: [fileURLToPath(new URL('../proto', import.meta.url))],
  longs: String,
  defaults: true,
});
const { QueryService } = grpc.loadPackageDefinition(definition).outrigger.v1;
const client = new QueryService(process.argv[2] ?? '127.0.0.1:7433', grpc.credentials.createInsecure());
const query = promisify(client.query).bind(client);

const { rows } = await query({ sql: 'select total from orders where id = ?', params: [{ intValue: 7 }] });
console.log(`Order 7: ${rows[0].values[0].decimalValue}`);

const metadata = new grpc.Metadata();
metadata.set('idempotency-key', randomUUID());
const insert = {
  sql: 'insert into orders (customer_id, total) values (:customer, :total)',
  namedParams: { customer: { intValue: 1 }, total: { decimalValue: '42.50' } },
};
await query(insert, metadata);
console.log(`Sent twice, written once: ${(await query(insert, metadata)).replayed}`);

for await (const message of client.streamQuery({ sql: 'select name from customers order by id' })) {
  for (const { values } of message.rows) console.log(values[0].stringValue);
}
client.close();
