import { CountingDatabase, SimulatedPod } from './simulation.js';

let scenarios = 0;

/** Simulated pods under a key prefix of their own, stopped when the test of `context` ends. */
export function scenario(context, settings, databaseOptions) {
  const database = new CountingDatabase(databaseOptions);
  const common = { keyPrefix: `test${++scenarios}`, leaseMs: 4000, ...settings };
  const create = (overrides, options) => {
    const pod = new SimulatedPod(database, { ...common, ...overrides }, options);
    context.onTestFinished(() => pod.stop());
    return pod;
  };
  const pod = (overrides, options) => create(overrides, options).start();
  const pods = (count) => Promise.all(Array.from({ length: count }, () => pod()));
  return { database, keyPrefix: common.keyPrefix, create, pod, pods };
}

/** Something a test has started, stopped when it ends. */
export async function owned(context, starting) {
  const thing = await starting;
  context.onTestFinished(() => thing.stop());
  return thing;
}
