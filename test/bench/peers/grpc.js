// The gRPC service that one would write by hand: a message for the row, named statements, and no scrub.
import { fileURLToPath } from 'node:url';
import grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { pool } from './pg-pool.js';

const names = new Map();
const server = new grpc.Server();
const definitions = loadSync(fileURLToPath(new URL('orders.proto', import.meta.url)));

server.addService(definitions['peer.Orders'], {
  Query({ request: { sql, params } }, done) {
    if (!names.has(sql)) names.set(sql, `s${names.size}`);
    pool.query({ name: names.get(sql), text: sql, values: params }).then(({ rows }) => {
      for (const row of rows) row.placedAt = row.placed_at.toISOString();
      done(null, { rows });
    }, done);
  },
});
server.bindAsync(`127.0.0.1:${process.env.PORT}`, grpc.ServerCredentials.createInsecure(), (error) => {
  if (error) throw error;
});
