import type { DatasourceSettings, EngineName, Settings } from './settings.js';
import { isSecretProperty } from './urls/jdbc.js';

export interface DatasourceDescription {
  engine: EngineName;
  database: string | null;
  servers: { name: string; host: string; port: number }[];
  pool: Record<string, number | 'never'>;
  failover: DatasourceSettings['failover'];
  connectTimeoutMs: number;
  /** Informix only: there is no telling which properties of other drivers are secret. */
  properties?: Record<string, string>;
}

/** What `outrigger check --offline --json` prints. It holds no secret. */
export function describeDatasources({ datasources }: Settings): {
  datasources: Record<string, DatasourceDescription>;
} {
  return { datasources: mapValues(datasources, describe) };
}

function describe({ connection, pool, failover }: DatasourceSettings): DatasourceDescription {
  const { engine, database = null, servers, connectTimeoutMs, jdbc } = connection;
  return {
    engine,
    database,
    servers: servers.map(({ name, host, port }) => ({ name, host, port })),
    pool: mapValues({ ...pool }, (value) => (value === Infinity ? 'never' : value)),
    failover,
    connectTimeoutMs,
    properties: engine === 'informix' ? mapValues(jdbc!.properties, hideSecret) : undefined,
  };
}

function hideSecret(value: string, name: string): string {
  return isSecretProperty(name) ? '(hidden)' : value;
}

function mapValues<T, U>(record: Record<string, T>, map: (value: T, key: string) => U): Record<string, U> {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, map(value, key)]));
}
