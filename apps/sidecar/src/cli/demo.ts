import { controlDemo, runDemo } from '../demo/demo.js';
import { launch } from './launch.js';
import type { Run } from './run.js';

export const run: Run = async (_, [action]) => {
  if (action !== undefined) await controlDemo(action);
  else await runDemo((env) => launch({ flags: {}, env: { ...process.env, ...env } }));
  return 0;
};
