// The JDBC engine through Outrigger's REST port, beside pgjdbc used directly from Java, on one PostgreSQL.
import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { PGJDBC, pgjdbcServer } from '../jdbc/servers.js';
import { PASSWORDS, startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { overRest } from './support/contenders.js';
import { machine, memoryMb, printTable, whole } from './support/measure.js';
import { CREATE_ORDERS, ORDER_COUNT, POOL_SIZE, selectOrders } from './support/orders.js';

const { values: options } = parseArgs({
  options: { seconds: { type: 'string', default: '3' }, 'warm-up': { type: 'string', default: '3' } },
});

const DIRECT_DRIVER = fileURLToPath(new URL('../jdbc/DirectDriver.java', import.meta.url));
const WORK = [
  { title: 'One row by key', rows: 1, clients: POOL_SIZE },
  { title: '1,000 rows', rows: 1000, clients: POOL_SIZE },
];

/** One JVM for all runs, so that it is as warm as the bridge's. It ends when its input does. */
function startDirect(url) {
  const java = spawn('java', ['-cp', PGJDBC, DIRECT_DRIVER], { stdio: ['pipe', 'pipe', 'inherit'] });
  const answers = createInterface({ input: java.stdout })[Symbol.asyncIterator]();
  return {
    async run({ rows, clients }, seconds, reset) {
      const sql = selectOrders(rows).replace('$1', '?');
      java.stdin.write(`${[url, sql, reset, rows, ORDER_COUNT - rows, clients, seconds].join('\t')}\n`);
      const { value, done } = await answers.next();
      if (done) throw new Error('The direct run failed.');
      return Number(value);
    },
    stop: () => java.stdin.end(),
  };
}

const cluster = await startPostgres();
let sidecar, direct;
try {
  await cluster.primary.query(CREATE_ORDERS);
  const url = `${pgjdbcServer(cluster.primary).jdbcUrl}?user=app&password=${PASSWORDS.app}`;
  sidecar = await startSidecar({ url, env: { OUTRIGGER_JDBC_CLASSPATH: PGJDBC } });
  direct = startDirect(url);
  const outrigger = overRest('Outrigger', sidecar);
  console.log(`${machine()}; ${POOL_SIZE} clients on ${POOL_SIZE} connections; ${options.seconds} s a run`);

  for (const work of WORK) {
    // One client, which leaves a core for the JIT compilers.
    await direct.run({ ...work, clients: 1 }, options['warm-up'], '');
    await outrigger.run(work, options['warm-up']);
    const { perSecond, errors } = await outrigger.run(work, options.seconds);
    if (errors > 0) throw new Error(`${errors} requests failed.`);
    const results = [
      ['Outrigger: HTTP, JSON, the bridge and a scrub', perSecond],
      [
        'pgjdbc directly, with DISCARD ALL after each',
        await direct.run(work, options.seconds, 'DISCARD ALL'),
      ],
      ['pgjdbc directly, prepared, no scrub', await direct.run(work, options.seconds, '')],
    ];
    const rows = results.map(([name, rate]) => [name, whole(rate), (perSecond / rate).toFixed(2)]);
    printTable([[work.title, 'Queries/s', 'Outrigger ÷ this'], ...rows]);
  }
  const { pid } = sidecar.process;
  const jvm = Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'));
  const [sidecarMb, jvmMb] = [pid, jvm].map((process) => whole(memoryMb(process, 'VmHWM')));
  console.log(`Peak memory: ${sidecarMb} MB for the sidecar, and ${jvmMb} MB for its JVM.`);
} finally {
  direct?.stop();
  await sidecar?.stop();
  await cluster.stop();
}
