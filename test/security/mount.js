// A folder that changes as a mounted Kubernetes Secret does.
import { mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Each name is a symlink through `..data`, and `swap` points that at a new folder in one rename. */
export function mountSecret(initial) {
  const root = mkdtempSync(join(tmpdir(), 'outrigger-secret-'));
  let contents = {};
  let version = 0;
  const swap = (changes) => {
    contents = { ...contents, ...changes };
    const folder = `..v${++version}`;
    mkdirSync(join(root, folder));
    for (const [name, text] of Object.entries(contents)) writeFileSync(join(root, folder, name), text);
    symlinkSync(folder, join(root, '..data_tmp'));
    renameSync(join(root, '..data_tmp'), join(root, '..data'));
    rmSync(join(root, `..v${version - 1}`), { recursive: true, force: true });
  };
  swap(initial);
  for (const name of Object.keys(initial)) symlinkSync(join('..data', name), join(root, name));
  return { path: (name) => join(root, name), swap, remove: () => rmSync(root, { recursive: true }) };
}
