// Lets `npm run demo` and `npm test` work in a fresh clone: installs what is missing, then builds.
import { execSync } from 'node:child_process';
import { statSync } from 'node:fs';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json')) {
  execSync('npm ci --ignore-scripts --include=dev --include=optional', { stdio: 'inherit' });
}
await import('./build.js');
