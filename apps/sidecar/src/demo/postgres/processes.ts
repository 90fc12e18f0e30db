import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

export interface Account {
  uid?: number;
  gid?: number;
}

/** PostgreSQL refuses to run as root, so root hands it to `nobody`. Anyone else runs it themselves. */
export function serverAccount(): Account {
  if (process.getuid?.() !== 0) return {};
  const id = (flag: string) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

/** Returns false if the process has already gone. */
export function signal(pid: number, name: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, name);
  } catch {
    return false;
  }
}

/** Signals a server and its backends, which no process group holds: each starts a session of its own. */
export function signalTree(pid: number, name: 'SIGSTOP' | 'SIGCONT' | 'SIGKILL'): void {
  // Stopped first, so that it starts no backend that the list would miss.
  if (!signal(pid, 'SIGSTOP')) return;
  for (const child of childrenOf(pid)) signal(child, name);
  signal(pid, name);
}

function childrenOf(pid: number): number[] {
  let list: string;
  try {
    list = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8');
  } catch {
    list = spawnSync('pgrep', ['-P', String(pid)], { encoding: 'utf8' }).stdout ?? '';
  }
  return (list.match(/\d+/g) ?? []).map(Number);
}

/** A killed server leaves its System V segment behind, and the kernel allows only so many. */
export function freeSharedMemory(dataDir: string): void {
  let lockFile: string;
  try {
    lockFile = readFileSync(join(dataDir, 'postmaster.pid'), 'utf8');
  } catch {
    return;
  }
  const segment = /^\s*\d+\s+(\d+)$/.exec(lockFile.split('\n')[6] ?? '')?.[1];
  if (segment) spawnSync('ipcrm', ['-m', segment]);
}
