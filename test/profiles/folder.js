import { mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll } from 'vitest';

/** Gives a function that makes a folder with these files. All are removed after the tests. */
export function scratchFolders() {
  const folders = [];
  afterAll(() => folders.forEach((folder) => rmSync(folder, { recursive: true, force: true })));
  return (files = {}) => {
    folders.push(mkdtempSync(join(tmpdir(), 'outrigger-profiles-')));
    return writeFiles(folders.at(-1), files);
  };
}

function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

/** As the kubelet does: a new hidden folder, a swap of the link `..data`, and a link for each file. */
export function publishConfigMap(folder, files) {
  const version = mkdtempSync(join(folder, '..version-'));
  writeFiles(version, files);
  symlinkSync(version, join(folder, '..data_tmp'));
  renameSync(join(folder, '..data_tmp'), join(folder, '..data'));
  for (const name of Object.keys(files)) {
    rmSync(join(folder, name), { force: true });
    symlinkSync(join('..data', name), join(folder, name));
  }
}

export function declare(name, access, sql) {
  return `-- name: ${name}\n-- access: ${access}\n${sql}\n`;
}
