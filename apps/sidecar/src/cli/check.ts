import { describeDatasources } from '#config/describe.js';
import { loadSettings } from '#config/load.js';
import type { Settings } from '#config/settings.js';
import { Gateway } from '#query/gateway.js';
import { createLogger } from '#telemetry/log.js';
import type { Run } from './commands.js';

interface ServerReport {
  name: string;
  host: string;
  port: number;
  reachable?: boolean;
  role?: string;
  writable?: boolean;
  fenced?: boolean;
  error?: string;
}

interface Report {
  datasources: Record<string, { engine: string; database?: string | null; servers: ServerReport[] }>;
}

export const run: Run = async ({ offline, json, ...flags }) => {
  const { settings, warnings } = loadSettings({ flags, env: process.env });
  for (const warning of warnings) console.error(`Warning: ${warning}`);
  const report: Report = describeDatasources(settings);
  if (!offline) await addRoles(report, settings);
  console.log(json ? JSON.stringify(report, null, 2) : asText(report));
  const servers = Object.values(report.datasources).flatMap((datasource) => datasource.servers);
  return servers.some((server) => server.reachable === false) ? 1 : 0;
};

async function addRoles(report: Report, settings: Settings): Promise<void> {
  const gateway = new Gateway(createLogger('silent'));
  try {
    await gateway.datasources.apply(withoutSideEffects(settings));
    for (const { name, topology } of gateway.datasources.all) {
      await topology.started;
      for (const [index, { reachable, probe, fenced, problem }] of topology.servers.entries()) {
        const found = {
          reachable,
          role: probe?.role,
          writable: probe?.writable,
          fenced,
          error: problem?.message,
        };
        Object.assign(report.datasources[name]!.servers[index]!, found);
      }
    }
  } finally {
    await gateway.close();
  }
}

/** A check creates no ledger, and opens no connection that it does not need. */
function withoutSideEffects(settings: Settings): Settings {
  const copy = structuredClone(settings);
  for (const { idempotency, pool } of Object.values(copy.datasources)) {
    idempotency.enabled = false;
    pool.initial = pool.minIdle = 0;
  }
  return copy;
}

function asText({ datasources }: Report): string {
  const lines = Object.entries(datasources).flatMap(([name, { engine, database, servers }]) => [
    `${name}: ${engine}${database ? `, database ${database}` : ''}`,
    ...servers.map((server) => `  ${server.name}  ${standing(server)}`.trimEnd()),
  ]);
  return ['The settings are valid.', ...lines].join('\n');
}

function standing({ name, host, port, reachable, role, writable, fenced, error }: ServerReport): string {
  if (reachable === undefined) return name.includes(host) ? '' : `${host}:${port}`;
  if (!reachable) return `not reachable: ${error}`;
  if (fenced) return 'replaced as primary';
  return role === 'primary' && !writable ? 'primary, read-only' : role!;
}
