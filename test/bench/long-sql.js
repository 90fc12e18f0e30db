// How long a request with a long SQL text holds the event loop. Usage: node test/bench/long-sql.js [engine]
// The engine is postgres or mariadb. Several statements name what does not exist, to spare the server the work.
import { fileURLToPath } from 'node:url';
import { until } from '../support/conditions.js';
import { startMariadb } from '../support/mariadb.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

const ENGINES = {
  postgres: startPostgres,
  mariadb: () => startMariadb({ settings: { max_allowed_packet: 2 ** 26 } }),
};
const PROBE = fileURLToPath(new URL('support/longest-turn.cjs', import.meta.url));
const COUNT = 60_000;

const many = (item, length = COUNT) => Array.from({ length }, (_, n) => item(n));
const fill = (piece) => piece.repeat((15 * 2 ** 20) / (JSON.stringify(piece).length - 2));
const ROW = "(123456, 'some text here', 'more of the same text')";
const mixed = many((n) => (n % 3 ? 'x' : n));

const INPUTS = {
  '60,000 placeholders in equal rows': () => ({
    sql: `insert into t values ${many(() => '(?, ?, ?)', COUNT / 3)}`,
    params: mixed,
  }),
  'the same in rows that differ': () => ({
    sql: `insert into t values ${many((n) => `(? + ${n}, coalesce(?, 'a${n}'), lower(?))`, COUNT / 3)}`,
    params: mixed,
  }),
  'the same in conditions': () => ({
    sql: `select nope from t where ${many((n) => (n % 3 ? 'a <> ?' : `id <> ? + ${n}`)).join(' and ')}`,
    params: mixed,
  }),
  'the same by name': () => ({
    sql: `select 1 from t where id in (${many((n) => `:p${n}`)})`,
    params: Object.fromEntries(many((n) => [`p${n}`, n])),
  }),
  'an array of 60,000 for IN (?)': () => ({
    sql: 'select 1 from t where a in (?)',
    params: [many((n) => `name ${n}`)],
  }),
  '15 MiB of rows': () => ({
    sql: `insert into nope values ${fill(`${ROW},`)}(?, ?, 'b')`,
    params: [1, 'a'],
  }),
  '15 MiB of numbers': () => ({ sql: `select from where id in (${fill('1,')}1)` }),
  '15 MiB in one string': () => ({ sql: `select length('${fill("it''s ")}'), ?`, params: [1] }),
  '15 MiB of comments': () => ({ sql: `select ${fill('-- a\n/**/')} ?`, params: [1] }),
  '490,000 tokens': () => ({ sql: `select from ${'ab+'.repeat(245_000)}?`, params: [1] }),
  '60,000 JDBC escapes': () => ({ sql: `select from ${many(() => '{fn ucase(a)}')}` }),
  'a cursor on 490,000 tokens': () => ({
    path: '/v1/cursors',
    sql: `select id from t where ${'1 = 1 and '.repeat(122_000)}nope`,
    updatable: true,
  }),
  'describing 490,000 tokens': () => ({
    path: '/v1/describe',
    sql: `select from ${'ab+'.repeat(245_000)}:a`,
  }),
  'a script of 15 MiB': () => ({
    path: '/v1/batch',
    script: `select nope;${fill(`insert into t values ${ROW}, ${ROW}, ${ROW};\n`)}`,
  }),
};

async function turnsOf(sidecar) {
  const lines = () => sidecar.logs().match(/^turns .*\n/gm) ?? [];
  const before = lines().length;
  sidecar.process.kill('SIGUSR2');
  await until(() => lines().length > before);
  const [, longest, total] = lines().at(-1).split(' ').map(Number);
  return { 'longest turn, ms': longest, 'all, ms': total };
}

for (const engine of process.argv[2] ? [process.argv[2]] : Object.keys(ENGINES)) {
  const cluster = await ENGINES[engine]();
  let sidecar;
  try {
    await cluster.primary.query('create table t (id int, a text, b text)');
    sidecar = await startSidecar({ url: cluster.url(), nodeArgs: ['--require', PROBE] });
    await sidecar.rows('select 1');
    const results = {};
    for (const [name, make] of Object.entries(INPUTS)) {
      const { path = '/v1/query', ...request } = make();
      await turnsOf(sidecar);
      const { body } = await sidecar.post(path, request);
      results[name] = { ...(await turnsOf(sidecar)), answer: body.code ?? 'ok' };
    }
    console.log(engine);
    console.table(results);
  } finally {
    await sidecar?.stop();
    await cluster.stop();
  }
}
