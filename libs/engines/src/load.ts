import type { EngineName } from '#config/settings.js';
import type { EngineFactory } from './contract.js';

/** Imported on demand, so that a sidecar pays only for the engines it uses. */
export async function loadEngine(name: EngineName): Promise<EngineFactory> {
  const module = (await import(`./${name}/engine.js`)) as { createEngine: EngineFactory };
  return module.createEngine;
}
