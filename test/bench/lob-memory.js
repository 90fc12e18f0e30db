// One large object up and down, and what each way adds to the sidecar's memory. The argument is its size in MiB.
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { connectGrpc } from '../support/grpc.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { machine, memoryMb, verdict, whole, withPeakMemory } from './support/measure.js';

const MIB = 2 ** 20;
const SIZE_MIB = Number(process.argv[2] ?? 1024);
assert(Number.isInteger(SIZE_MIB) && SIZE_MIB > 0, 'The size must be a whole number of MiB.');

/** Random, so that the server cannot compress it, and numbered, so that no two pieces are alike. */
function* content(hash) {
  const block = randomBytes(MIB);
  for (let index = 0; index < SIZE_MIB; index++) {
    const piece = Buffer.from(block);
    piece.writeUInt32BE(index);
    hash.update(piece);
    yield piece;
  }
}

const TRANSPORTS = {
  REST: ({ httpUrl }) => ({
    async upload(pieces) {
      const outgoing = request(`${httpUrl}/v1/lobs`, { method: 'POST' });
      const [[response]] = await Promise.all([once(outgoing, 'response'), pipeline(pieces, outgoing)]);
      return JSON.parse(Buffer.concat(await response.toArray()));
    },
    async *download(lob) {
      yield* (await once(request(`${httpUrl}/v1/lobs/${lob}`).end(), 'response'))[0];
    },
  }),
  gRPC({ grpcAddress }) {
    const client = connectGrpc(grpcAddress);
    return {
      async upload(pieces) {
        const answer = client.upload('CreateLob');
        for (const data of pieces) if (!answer.call.write({ data })) await once(answer.call, 'drain');
        answer.call.end({ last: true });
        return answer;
      },
      async *download(lob) {
        for await (const { data } of client.stream('ReadLob', { lob })) yield data;
      },
      close: () => client.close(),
    };
  },
};

/** Each way gets a new sidecar, so that it cannot use memory that the other has left. */
async function measure(url, name, way, transfer) {
  const sidecar = await startSidecar({ url });
  const transport = TRANSPORTS[name](sidecar);
  try {
    // Code that is loaded on first use is not the object's doing.
    await transport.upload([Buffer.from('warm')]);
    const [before, since] = [memoryMb(sidecar.process.pid), performance.now()];
    const { peakMb } = await withPeakMemory(sidecar.process.pid, () => transfer(transport));
    const [rise, seconds] = [peakMb - before, (performance.now() - since) / 1000];
    console.log(
      `${name} ${way}: ${whole(SIZE_MIB)} MiB at ${whole(SIZE_MIB / seconds)} MiB/s added ${whole(rise)} MB; target under 50: ${verdict(rise < 50)}`,
    );
  } finally {
    transport.close?.();
    await sidecar.stop();
  }
}

console.log(machine());
for (const name of Object.keys(TRANSPORTS)) {
  // A server each, so that the disk holds one object at a time.
  const postgres = await startPostgres();
  try {
    const url = postgres.url({ user: 'app' });
    const [sent, received] = [createHash('sha256'), createHash('sha256')];
    let stored;
    await measure(url, name, 'upload', async ({ upload }) => (stored = await upload(content(sent))));
    assert.equal(Number(stored.size), SIZE_MIB * MIB, JSON.stringify(stored));
    await measure(url, name, 'download', async ({ download }) => {
      for await (const bytes of download(stored.lob)) received.update(bytes);
    });
    assert.equal(received.digest('hex'), sent.digest('hex'));
  } finally {
    await postgres.stop();
  }
}
