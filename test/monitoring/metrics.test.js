import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parse } from 'yaml';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { lacks, until } from '../support/conditions.js';
import { connectGrpc } from '../support/grpc.js';
import { metric, sample } from '../support/observe.js';
import { startPostgres } from '../support/postgres.js';
import { redisServer, startRedis } from '../support/redis.js';
import { startSidecar } from '../support/sidecar.js';
import { prometheus as prometheusCommand, promtool, startPrometheus } from './prometheus.js';

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
const complete = !lacks('prometheus and redis-server', prometheusCommand && promtool && redisServer);
let postgres, redis, profiles, sidecar, prometheus;

beforeAll(async () => {
  [postgres, redis] = await Promise.all([
    startPostgres({ standbys: 1 }),
    complete ? startRedis() : undefined,
  ]);
  profiles = mkdtempSync(join(tmpdir(), 'outrigger-profiles-'));
  writeFileSync(join(profiles, 'math.sql'), '-- name: invert\n-- access: read\nselect 1 / :n::int;\n');
  sidecar = await startSidecar({
    url: postgres.url(),
    env: {
      OUTRIGGER_POOL_MAX: '2',
      OUTRIGGER_PROFILES: profiles,
      ...(redis && { OUTRIGGER_REDIS_URL: redis.url, OUTRIGGER_FLEET_MAX_CONNECTIONS: '50' }),
    },
  });
  // It takes some seconds to find its target, which the first tests use.
  if (complete) prometheus = await startPrometheus(sidecar.opsUrl);
});

afterAll(async () => {
  await Promise.all([prometheus?.stop(), sidecar?.stop()]);
  await Promise.all([postgres?.stop(), redis?.stop()]);
  if (profiles) rmSync(profiles, { recursive: true });
});

/** Resolves to a function that tells by how much a metric has grown during `act`. */
async function growthDuring(act) {
  const before = await sidecar.metrics();
  await act();
  const after = await sidecar.metrics();
  return (name, labels) =>
    sample(after, `outrigger_${name}`, labels) - (sample(before, `outrigger_${name}`, labels) ?? 0);
}

const invert = (n) => sidecar.post('/v1/query', { statement: 'invert', params: { n } });
const seriesOf = (metrics) => metrics.match(/^\w\S*/gm);

describe('metrics', () => {
  it('count requests, errors and durations', async () => {
    const grpc = connectGrpc(sidecar.grpcAddress);
    const grew = await growthDuring(async () => {
      await sidecar.rows('select pg_sleep(0.11)');
      await sidecar.query('select 1 / 0');
      await sidecar.post('/v1/query', '{');
      await sidecar.post('/v1/batch', { statements: [{ sql: 'select 1' }] });
      await grpc.call('Query', { sql: 'select 1' }).finally(grpc.close);
    });
    const queries = { datasource: 'default', operation: 'query' };
    expect(grew('requests_total', { ...queries, transport: 'rest' })).toBe(2);
    expect(grew('requests_total', { ...queries, transport: 'grpc' })).toBe(1);
    expect(grew('requests_total', { operation: 'batch' })).toBe(1);
    expect(grew('errors_total')).toBe(2);
    expect(grew('errors_total', { datasource: 'default', code: 'sql_error' })).toBe(1);
    expect(grew('errors_total', { datasource: '', code: 'invalid_request' })).toBe(1);
    expect(grew('query_duration_seconds_count', queries)).toBe(3);
    expect(grew('query_duration_seconds_bucket', { ...queries, le: '+Inf' })).toBe(3);
    expect(grew('query_duration_seconds_bucket', { ...queries, le: '0.1' })).toBeLessThan(3);
    expect(grew('query_duration_seconds_sum', queries)).toBeGreaterThan(0.11);
    expect(grew('acquire_duration_seconds_count')).toBe(4);
    await until(async () => (await metric(sidecar, 'outrigger_scrubs_total')) === 4);
  });

  it('count each profile statement', async () => {
    const grew = await growthDuring(() => Promise.all([invert(1), invert(0)]));
    expect(grew('statement_duration_seconds_count', { statement: 'invert' })).toBe(2);
    expect(grew('statement_errors_total', { statement: 'invert' })).toBe(1);
  });

  it('take no label from a caller', async () => {
    const send = (text) =>
      Promise.all([
        sidecar.query(`select 1 as ${text}`),
        sidecar.query('select 1', [], { datasource: text }),
        sidecar.post('/v1/query', { statement: text }),
        sidecar.get(`/v1/metadata/${text}`),
      ]);
    await send('first');
    const before = seriesOf(await sidecar.metrics());
    await Promise.all(['a', 'b', 'c'].map(send));
    expect(seriesOf(await sidecar.metrics())).toEqual(before);
  });

  it('show a full pool, its waiters and its sessions', async () => {
    const { session } = (await sidecar.post('/v1/sessions', {})).body;
    await sidecar.post(`/v1/sessions/${session}/query`, { sql: 'select pg_advisory_xact_lock(1)' });
    const blocked = [1, 2, 3].map(() => sidecar.query('select pg_advisory_xact_lock(1)'));
    const server = { server: postgres.primary.name };
    const metrics = await until(async () => {
      const text = await sidecar.metrics();
      return (
        sample(text, 'outrigger_pool_waiters', server) === 2 &&
        sample(text, 'outrigger_pool_connections', { ...server, state: 'borrowed' }) === 2 &&
        text
      );
    });
    expect(sample(metrics, 'outrigger_pool_oldest_wait_seconds', server)).toBeGreaterThan(0);
    expect(sample(metrics, 'outrigger_pool_limit', server)).toBe(2);
    expect(sample(metrics, 'outrigger_requests_in_flight')).toBe(3);
    expect(sample(metrics, 'outrigger_sessions_open')).toBe(1);
    await sidecar.delete(`/v1/sessions/${session}`);
    await Promise.all(blocked);
    expect(await metric(sidecar, 'outrigger_sessions_ended_total', { reason: 'closed' })).toBe(1);
  });

  it('follow a switchover', async () => {
    const [first, second] = postgres.servers;
    const of = (name, server, labels) =>
      metric(sidecar, `outrigger_${name}`, { server: server.name, ...labels });
    if (prometheus) await until(async () => (await prometheus.query('outrigger_switches_total')).length > 0);
    expect([
      await of('server_role', first, { role: 'primary' }),
      await of('server_role', second, { role: 'secondary' }),
    ]).toEqual([1, 1]);

    await first.stop();
    await until(async () => (await metric(sidecar, 'outrigger_primary_available')) === 0);
    expect([
      await of('server_up', first),
      await of('server_problem', first, { kind: 'unreachable' }),
    ]).toEqual([0, 1]);
    await second.promote();
    await until(() => of('server_role', second, { role: 'primary' }));
    await until(() => metric(sidecar, 'outrigger_switches_total'));
    expect(await metric(sidecar, 'outrigger_switch_duration_seconds_count')).toBe(1);
    expect(await metric(sidecar, 'outrigger_switch_duration_seconds_sum')).toBeGreaterThan(0);
    expect(await of('connections_closed_total', first)).toBeGreaterThan(0);

    await first.rejoin(second);
    await until(async () => (await of('replication_lag_seconds', first)) >= 0);
    expect(await of('replication_lag_seconds', second)).toBeUndefined();
  });
});

describe.skipIf(!complete)('with Prometheus', () => {
  it('promtool finds no fault in the metrics', async () => {
    const { status, stderr } = spawnSync(promtool, ['check', 'metrics'], {
      input: await sidecar.metrics(),
      encoding: 'utf8',
    });
    expect([status, stderr]).toEqual([0, '']);
  });

  it('every query of the dashboard gives a number', async () => {
    const { panels, templating } = JSON.parse(read('config/grafana-dashboard.json'));
    const variables = templating.list.filter(({ type }) => type === 'query');
    const queries = [
      ...panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => expr)),
      ...variables.map(({ query }) => query.replace(/label_values\((\w+), (\w+)\)/, '$1{$2!=""}')),
    ];
    expect(queries.length).toBeGreaterThan(30);
    const fill = (query) =>
      variables
        .reduce((text, { name, allValue }) => text.replaceAll(`$${name}`, allValue), query)
        .replaceAll('$__rate_interval', '5m');
    for (const query of queries) {
      await until(async () => {
        if ((await prometheus.query(fill(query))).some(Number.isFinite)) return true;
        // Rates need traffic between two scrapes.
        await Promise.all([invert(1), invert(0)]);
        throw new Error(`No data for ${query}`);
      });
    }
  });

  it('every selector of the alerts matches a series', async () => {
    const { groups } = parse(read('config/prometheus-alerts.yaml'));
    const selectors = groups.flatMap(({ rules }) =>
      rules.flatMap(({ expr }) => expr.match(/outrigger_\w+(\{.*?\})?/g)),
    );
    const unmatched = [];
    for (const selector of selectors)
      if ((await prometheus.query(selector)).length === 0) unmatched.push(selector);
    // This sidecar has no certificate. The TLS tests check that metric.
    expect(unmatched).toEqual(['outrigger_tls_certificate_expiry_timestamp_seconds']);
  });

  it('docs/monitoring.md lists every metric with its type and labels', async () => {
    const metrics = await sidecar.metrics();
    const exported = [...metrics.matchAll(/^# TYPE (\w+) (\w+)/gm)].map(([, name, type]) => {
      const line = new RegExp(`^${name}(?:_count)?\\{(.*)\\}`, 'm').exec(metrics)?.[1] ?? '';
      return [name, type, [...line.matchAll(/(\w+)="/g)].map(([, label]) => label).join(', ')].join(' ');
    });
    const rows = [
      ...read('docs/monitoring.md').matchAll(/^\| `(\w+)` +\| (counter|gauge|histogram) +\|(.*?)\|/gm),
    ];
    expect(rows.map(([, name, type, labels]) => [name, type, labels.trim()].join(' ')).sort()).toEqual(
      exported.sort(),
    );
  });
});
