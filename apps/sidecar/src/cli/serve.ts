import { createLogger } from '#telemetry/log.js';
import type { Controls } from '../sidecar.js';
import { launch } from './launch.js';
import type { Run } from './run.js';

export const run: Run = async (flags) => {
  // Node would print the message and the fields of the error, and those can quote a value.
  process.on('uncaughtException', (error, origin) => {
    createLogger('error').error({ err: error, origin }, 'Outrigger failed unexpectedly, and exits');
    process.exit(1);
  });

  // Before the slow imports: as process 1 of a container, Node ignores a signal that has no handler.
  let onListening!: (controls: Controls) => void;
  const listening = new Promise<Controls>((resolve) => (onListening = resolve));
  process.on('SIGTERM', () => void listening.then(({ lifecycle }) => lifecycle.request()));
  process.on('SIGINT', () => void listening.then(({ lifecycle }) => lifecycle.interrupt()));
  // A refusal has been logged already.
  process.on('SIGHUP', () => void listening.then(({ settings }) => settings.reload()).catch(() => undefined));

  const sidecar = await launch({ flags, env: process.env }, onListening);
  await sidecar.stopped;
  return 0;
};
