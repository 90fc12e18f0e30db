import { startSidecar } from '../sidecar.js';
import type { Run } from './commands.js';

export const run: Run = async (flags) => {
  const starting = startSidecar({ flags, env: process.env });
  const whenStarted = (act: (sidecar: Awaited<typeof starting>) => unknown) => (): void =>
    void starting.then(act).catch(() => undefined);
  // As process 1 of a container, Node ignores a signal that has no handler.
  process.on(
    'SIGTERM',
    whenStarted((sidecar) => sidecar.lifecycle.request()),
  );
  process.on(
    'SIGINT',
    whenStarted((sidecar) => sidecar.lifecycle.interrupt()),
  );
  process.on(
    'SIGHUP',
    whenStarted((sidecar) => sidecar.settings.reload()),
  );
  await (
    await starting
  ).stopped;
  return 0;
};
