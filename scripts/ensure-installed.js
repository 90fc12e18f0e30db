// Lets `npm run demo` and `npm test` work in a fresh clone: installs what is missing, and builds what is stale.
import { execSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const filesIn = (folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name));

if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json')) {
  execSync('npm ci --ignore-scripts --include=dev --include=optional', { stdio: 'inherit' });
}

const inputs = [
  'package.json',
  'package-lock.json',
  'tsconfig.json',
  ...['apps', 'libs', 'scripts'].flatMap(filesIn),
];
const builtAt = changedAt('dist/bin/outrigger.js');
if (inputs.some((path) => changedAt(path) > builtAt)) await import('./build.js');
