// Ten minutes of mixed load, with the sidecar's memory minute by minute.
import { parseArgs } from 'node:util';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { wrk } from './support/load.js';
import { machine, memoryMb, printTable, verdict, whole, withPeakMemory } from './support/measure.js';
import { CREATE_ORDERS, selectOrders } from './support/orders.js';

const { minutes } = parseArgs({ options: { minutes: { type: 'string', default: '10' } } }).values;
const WARM_MINUTES = 2;

/** Mostly single rows, with large results, writes, and more distinct statements than any cache holds. */
function mixedBody(_, index) {
  const params = [1 + index];
  if (index % 100 === 0) return { sql: selectOrders(1000), params };
  if (index % 100 === 1) return { sql: 'update orders set quantity = quantity where id = $1', params };
  return { sql: index % 10 === 2 ? `${selectOrders(1)} and ${index} > 0` : selectOrders(1), params };
}

const postgres = await startPostgres();
let sidecar;
try {
  await postgres.primary.query(`${CREATE_ORDERS}; grant update on orders to app`);
  sidecar = await startSidecar({ url: postgres.url({ user: 'app' }) });
  const { pid } = sidecar.process;
  const load = {
    url: `${sidecar.httpUrl}/v1/query`,
    bodies: Array.from({ length: 10_000 }, mixedBody),
    clients: 32,
    seconds: 60,
  };
  console.log(machine());
  const runs = [];
  while (runs.length < Number(minutes)) {
    runs.push({ ...(await withPeakMemory(pid, () => wrk(load))), endMb: memoryMb(pid) });
    await sidecar.metrics();
  }
  const rows = runs.map(({ requests, errors, peakMb, endMb }, index) => [
    index + 1,
    whole(requests),
    errors,
    whole(peakMb),
    whole(endMb),
  ]);
  printTable([['Minute', 'Requests', 'Errors', 'Peak MB', 'MB at its end'], ...rows]);
  const peak = Math.max(...runs.map(({ peakMb }) => peakMb));
  const growth = runs.at(-1).peakMb - runs[Math.min(WARM_MINUTES, runs.length) - 1].peakMb;
  console.log(`Most memory: ${whole(peak)} MB; target under 160: ${verdict(peak < 160)}`);
  console.log(
    `Growth after minute ${WARM_MINUTES}: ${growth.toFixed(1)} MB; target under 5: ${verdict(growth < 5)}`,
  );
} finally {
  await sidecar?.stop();
  await postgres.stop();
}
