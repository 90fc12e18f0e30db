import type { ConnectionSettings } from '#config/settings.js';
import type { Engine } from '../contract.js';
import { createPostgresEngine } from './postgres/engine.js';
import { createStandardEngine } from './standard-engine.js';

export function createEngine(settings: () => ConnectionSettings): Engine {
  const subprotocol = /^jdbc:([^:]*)/i.exec(settings().servers[0]?.jdbcUrl ?? '')?.[1]?.toLowerCase() ?? '';
  return subprotocol === 'postgresql'
    ? createPostgresEngine(settings)
    : createStandardEngine(subprotocol, settings);
}
