// The inputs that cost a sidecar most memory, alone and all together, at default settings.
//   node test/bench/memory.js [pattern for "TRANSPORT: input"]
// ENGINE=mariadb or jdbc picks another engine.
import { fork } from 'node:child_process';
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { PGJDBC } from '../jdbc/servers.js';
import { field, startGrpc, startRest } from '../memory/raw-calls.js';
import { freePort, until } from '../support/conditions.js';
import { RPCS } from '../support/grpc.js';
import { startMariadb } from '../support/mariadb.js';
import { metric } from '../support/observe.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { machine, memoryMb, verdict, watchSteal, whole } from './support/measure.js';

const { ENGINE = 'postgres' } = process.env;
const MIB = 2 ** 20;
const TARGET = { peakMb: 400, heldMs: 100, settleS: 30 };
const NEAR_IDLE_MB = 50;

const rowsOf = (count) => (ENGINE === 'mariadb' ? `seq_1_to_${count}` : `generate_series(1, ${count})`);
const SIXTY_MIB = `select repeat('x', 1019) from ${rowsOf(60 * 1024)}`;
const cellOf = (bytes) => `select repeat(repeat('x', 1000), ${bytes / 1000})`;
const ARRAY_SQL = ENGINE === 'mariadb' ? 'select json_length(?)' : 'select cardinality(?::float8[])';
const JSON_TEXT = `concat('[', repeat('{"id":1,"name":"abcdef"},', 2000000), '1]')`;
const JSON_CELL = `select ${ENGINE === 'mariadb' ? `json_compact(${JSON_TEXT})` : `${JSON_TEXT}::json`}`;
const INSERT = 'insert into pairs values (?, ?)';
// Its deadline is just past limits.memoryWaitMs, after which nothing more happens.
const TO_A_DEAD_SERVER = { sql: 'insert into pairs values (1, ?)', datasource: 'down', timeoutMs: 10_500 };
const repeated = (bytes, times) => Buffer.alloc(bytes.length * times, bytes);

/** Each makes a request's bytes, and gives a function that sends them. */
const TRANSPORTS = {
  REST: {
    of: (path, text, headers) => {
      const bytes = Buffer.from(typeof text === 'string' ? text : JSON.stringify(text));
      return (sidecar) => startRest(sidecar, path, bytes, headers);
    },
    query(request) {
      return this.of('/v1/query', request);
    },
    keyed(sql, key) {
      return this.of('/v1/query', { sql }, { 'idempotency-key': key });
    },
    binary(sql, bytes) {
      return this.query({ sql, params: [bytes.toString('base64')] });
    },
    stream(sql) {
      return this.of('/v1/query', { sql }, { accept: 'application/x-ndjson' });
    },
    batch(statements, options) {
      return this.of('/v1/batch', { statements, ...options });
    },
    text(request, text) {
      return this.query({ ...request, params: [text] });
    },
    sets(count) {
      return this.of(
        '/v1/batch',
        `{"timeoutMs":120000,"statements":[{"sql":"${INSERT}","paramSets":[${Array(count).fill('[1234567,"ab"]')}]}]}`,
      );
    },
    floats(bytes) {
      return this.of('/v1/query', `{"sql":"${ARRAY_SQL}","params":[[${Array(bytes / 4).fill('1.0')}]]}`);
    },
  },
  gRPC: {
    of: (name, message, headers) => {
      const bytes = Buffer.isBuffer(message) ? message : RPCS[name].requestSerialize(message);
      return (sidecar) => startGrpc(sidecar, name, bytes, headers);
    },
    query(request) {
      return this.of('Query', request);
    },
    keyed(sql, key) {
      return this.of('Query', { sql }, { 'idempotency-key': key });
    },
    binary(sql, bytesValue) {
      return this.query({ sql, params: [{ bytesValue }] });
    },
    stream(sql) {
      return this.of('StreamQuery', { sql });
    },
    batch(statements, options) {
      return this.of('Batch', { statements, ...options });
    },
    text(request, stringValue) {
      return this.query({ ...request, params: [{ stringValue }] });
    },
    sets(count) {
      const set = field(7, field(1, [0x18, 0xfe, 0xff, 0x01]), field(1, field(6, 'ab')));
      const options = RPCS.Batch.requestSerialize({ timeoutMs: 120_000 });
      return this.of('Batch', Buffer.concat([options, field(1, field(1, INSERT), repeated(set, count))]));
    },
    floats(bytes) {
      const item = field(1, field(5, '1.0'));
      const list = field(12, repeated(item, Math.floor(bytes / item.length)));
      return this.of('Query', Buffer.concat([field(1, ARRAY_SQL), field(3, list)]));
    },
  },
};

const times = (count, start) => (sidecar) =>
  Array.from({ length: count }, async () => (await start(sidecar)).read());

/** The callers read nothing until the sidecar has let go of them. */
const stalled = (count, start) => (sidecar) => {
  const started = Array.from({ length: count }, () => start(sidecar));
  const idle = async () => (await metric(sidecar, 'outrigger_memory_used_bytes')) < MIB;
  const over = Promise.all(started).then(() => until(idle, { timeoutMs: 170_000, intervalMs: 250 }));
  return started.map(async (call) => over.then(async () => (await call).read()));
};

const INPUTS = {
  '30 bodies of 15 MiB, database down': (via) => times(30, via.text(TO_A_DEAD_SERVER, 'x'.repeat(15 * MIB))),
  '10 results of 60 MiB': (via) => times(10, via.query({ sql: SIXTY_MIB })),
  '8 stalled readers of 60 MiB': (via) => stalled(8, via.query({ sql: SIXTY_MIB, timeoutMs: 4000 })),
  '1,000,000 parameter sets': (via) => times(1, via.sets(1_000_000)),
  '15 MiB float8[]': (via) => times(1, via.floats(15 * MIB)),
  'streamed cell of 200 MB': (via) => times(1, via.stream(cellOf(200e6))),
  'buffered cell of 120 MB': (via) => times(1, via.query({ sql: cellOf(120e6) })),
  '30,000 empty wide results': (via) =>
    times(1, via.batch(Array(30_000).fill({ sql: 'select * from wide' }))),
};

/** These are run alone only. */
const FURTHER_INPUTS = {
  '450,000 short statements': (via) => {
    const statements = Array.from({ length: 450_000 }, (_, index) => ({ sql: `select ${index}` }));
    return times(1, via.batch(statements, { timeoutMs: 120_000 }));
  },
  'keyed answer of 60 MiB, and its replay': (via) => {
    const ask = times(1, via.keyed(SIXTY_MIB, randomUUID()));
    return (sidecar) => {
      const [first] = ask(sidecar);
      return [first, first.then(() => ask(sidecar)[0])];
    };
  },
  'binary parameter of 11 MiB': (via) =>
    times(1, via.binary('insert into blobs values (?)', randomBytes(11 * MIB))),
  // In a batch it is not described first, so on PostgreSQL its rows wait until the type has been looked up.
  '60 MiB with an enum column': (via) =>
    times(1, via.batch([{ sql: `select shade, repeat('x', 1005) from shades, ${rowsOf(60 * 1024)}` }])),
  'JSON cell of 50 MB': (via) => times(1, via.query({ sql: JSON_CELL })),
};

/** Resolves when the load is over. `settled` goes on waiting for memory to come back, which takes no CPU. */
async function measure(yaml, name, loads) {
  const sidecar = await startSidecar({ yaml });
  try {
    const { pid } = sidecar.process;
    await until(() => sidecar.rows('select 1'));
    const prober = fork(new URL('support/prober.js', import.meta.url), [`${sidecar.httpUrl}/v1/query`]);
    await once(prober, 'message');
    // The first call loads the gRPC code. The prober sees that, and idle memory includes it.
    if (name.startsWith('gRPC')) await (await startGrpc(sidecar, 'Query', { sql: 'select 1' })).read();
    const [idleMb, since] = [memoryMb(pid), performance.now()];
    const counts = {};
    for (const { outcome, head } of await Promise.all(loads.flatMap((load) => load(sidecar)))) {
      counts[outcome] = (counts[outcome] ?? 0) + 1;
      if (/internal|unknown/.test(outcome)) console.error(`${name}: ${outcome} ${head}`);
    }
    const seconds = (performance.now() - since) / 1000;
    prober.send('stop');
    const [heldMs] = await once(prober, 'message');
    const answers = Object.entries(counts)
      .map(([outcome, count]) => `${count} ${outcome}`)
      .join(', ');
    const settle = async () => {
      const backToIdle = () => memoryMb(pid) - idleMb < NEAR_IDLE_MB;
      const endedAt = performance.now();
      const settleS = await until(backToIdle, { timeoutMs: TARGET.settleS * 1000, intervalMs: 250 }).then(
        () => (performance.now() - endedAt) / 1000,
        () => Infinity,
      );
      return { name, seconds, heldMs, answers, peakMb: memoryMb(pid, 'VmHWM'), settleS };
    };
    return { settled: settle().finally(() => sidecar.stop()) };
  } catch (error) {
    await sidecar.stop();
    throw error;
  }
}

const HEADING = ['Input', 'Peak MB', 'Slowest `select 1`, ms', 'Memory back, s', 'Load, s', 'Answers'];
const printRow = (cells) => console.log(`| ${cells.join(' | ')} |`);

/** A figure that misses its target is bold. */
function printResult(result) {
  const figures = Object.entries(TARGET).map(([figure, limit]) =>
    result[figure] < limit ? whole(result[figure]) : `**${whole(result[figure])}**`,
  );
  printRow([result.name, ...figures, whole(result.seconds), result.answers]);
  return result;
}

async function main(pattern) {
  const database = await (ENGINE === 'mariadb'
    ? startMariadb({ settings: { max_allowed_packet: 256 * MIB } })
    : startPostgres());
  try {
    const wide = Array.from({ length: 100 }, (_, index) => `column_${index} int`);
    await database.primary.query('create table pairs (id int, name text)');
    await database.primary.query(`create table wide (${wide})`);
    await database.primary.query(`create table blobs (data ${ENGINE === 'mariadb' ? 'longblob' : 'bytea'})`);
    if (ENGINE !== 'mariadb') await database.primary.query("create type shade as enum ('dark')");
    await database.primary.query(
      `create table shades (shade ${ENGINE === 'mariadb' ? "enum ('dark')" : 'shade'})`,
    );
    await database.primary.query("insert into shades values ('dark')");
    const jdbc = (url) =>
      url.replace(/^postgres:\/\/(.*?):(.*?)@(.*)/, 'jdbc:postgresql://$3?user=$1&password=$2');
    const source = (url, more) =>
      JSON.stringify({
        ...(ENGINE === 'jdbc' ? { url: jdbc(url), jdbc: { classpath: [PGJDBC] } } : { url }),
        ...more,
      });
    const down = database.url({ servers: [{ host: '127.0.0.1', port: await freePort() }] });
    const yaml = `datasources: { default: ${source(database.url(), { idempotency: { enabled: true } })}, probe: ${source(database.url())}, down: ${source(down)} }`;
    console.log(`${machine()}, ${ENGINE}\n`);
    for (const cells of [HEADING, HEADING.map(() => '---')]) printRow(cells);
    const stolen = watchSteal();
    let printed = Promise.resolve([]);
    for (const [transport, via] of Object.entries(TRANSPORTS)) {
      // The slowest to give memory back goes first, since it does so while the others run.
      const cases = [
        ['all together', ...Object.values(INPUTS)],
        ...Object.entries({ ...INPUTS, ...FURTHER_INPUTS }),
      ];
      for (const [input, ...makers] of cases) {
        const name = `${transport}: ${input}`;
        if (!pattern.test(name)) continue;
        const loads = makers.map((make) => make(via));
        const { settled } = await measure(yaml, name, loads);
        printed = printed.then(async (before) => [...before, printResult(await settled)]);
      }
    }
    const results = await printed;
    console.log(`\n${stolen()}`);
    for (const [figure, limit] of Object.entries(TARGET))
      console.log(`${figure} under ${limit}: ${verdict(results.every((each) => each[figure] < limit))}`);
  } finally {
    await database.stop();
  }
}

await main(new RegExp(process.argv[2] ?? ''));
