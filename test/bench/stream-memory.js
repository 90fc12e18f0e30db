// Ten million rows to a reader that is slower than the server, and what that adds to the sidecar's memory.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request } from 'node:http';
import { setTimeout as delay } from 'node:timers/promises';
import { connectGrpc } from '../support/grpc.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { machine, memoryMb, verdict, whole, withPeakMemory } from './support/measure.js';

const ROWS = 10_000_000;
const SQL = `select n, 'row number ' || n from (select generate_series(1, ${ROWS}) n) numbers`;
const PAUSE = { everyRows: 100_000, ms: 100 };

/** Each yields the number of rows in every piece that it gets, and checks the end. */
const READERS = {
  async *NDJSON({ httpUrl }) {
    const headers = { 'content-type': 'application/json', accept: 'application/x-ndjson' };
    const [response] = await once(
      request(`${httpUrl}/v1/query`, { method: 'POST', headers }).end(JSON.stringify({ sql: SQL })),
      'response',
    );
    let tail = '';
    for await (const chunk of response.setEncoding('latin1')) {
      yield chunk.split('\n').length - 1;
      tail = (tail + chunk).slice(-500);
    }
    assert.equal(JSON.parse(tail.trimEnd().split('\n').at(-1)).rowCount, ROWS);
    // The header and the closing line.
    yield -2;
  },
  async *gRPC({ grpcAddress }) {
    const client = connectGrpc(grpcAddress);
    let last;
    for await (last of client.stream('StreamQuery', { sql: SQL })) yield last.rows.length;
    client.close();
    assert.equal(Number(last.end.rowCount), ROWS);
  },
};

async function readSlowly(pieces) {
  let [rows, pausedAt] = [0, 0];
  for await (const count of pieces) {
    if ((rows += count) - pausedAt < PAUSE.everyRows) continue;
    pausedAt = rows;
    await delay(PAUSE.ms);
  }
  assert.equal(rows, ROWS);
}

const postgres = await startPostgres();
try {
  console.log(machine());
  for (const [name, read] of Object.entries(READERS)) {
    const sidecar = await startSidecar({ url: postgres.url({ user: 'app' }) });
    try {
      await sidecar.rows('select 1');
      // The gRPC code is loaded on first use, which is not the stream's doing.
      if (name === 'gRPC') {
        const client = connectGrpc(sidecar.grpcAddress);
        await client.call('Query', { sql: 'select 1' });
        client.close();
      }
      const [before, since] = [memoryMb(sidecar.process.pid), performance.now()];
      const { peakMb } = await withPeakMemory(sidecar.process.pid, () => readSlowly(read(sidecar)));
      const [rise, seconds] = [peakMb - before, (performance.now() - since) / 1000];
      console.log(
        `${name}: ${whole(ROWS)} rows in ${whole(seconds)} s added ${whole(rise)} MB; target under 50: ${verdict(rise < 50)}`,
      );
    } finally {
      await sidecar.stop();
    }
  }
} finally {
  await postgres.stop();
}
