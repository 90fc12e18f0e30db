// Asks the datasource `probe` for `select 1` every 10 ms, and tells its parent the slowest answer. It has a process
// and a pool of its own, so that neither the load's client nor its queue is measured.
import { setTimeout as delay } from 'node:timers/promises';
import { send } from '../../support/sidecar.js';

const WARM_UP = 5;

let slowestMs = 0;
let stopping = false;
process.on('message', () => (stopping = true)).on('disconnect', () => process.exit());
for (let count = 0; !stopping; count++, await delay(10)) {
  const since = performance.now();
  const { status, text } = await send(process.argv[2], {
    method: 'POST',
    body: { sql: 'select 1', datasource: 'probe' },
  });
  if (status !== 200) throw new Error(text);
  if (count === WARM_UP) process.send('warm');
  if (count > WARM_UP) slowestMs = Math.max(slowestMs, performance.now() - since);
}
process.send(slowestMs, () => process.disconnect());
