// A process that outlives a workspace's owner. It reads `+pid` and `-pid` lines until its input closes,
// which also happens when the owner is killed; then it ends what still runs and removes the folder.
import { rmSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout as delay } from 'node:timers/promises';
import { signal, signalTree } from './processes.js';

const PATIENCE_MS = 3000;

const running = new Set<number>();
for await (const line of createInterface({ input: process.stdin })) {
  const pid = Number(line.slice(1));
  if (line.startsWith('+')) running.add(pid);
  else running.delete(pid);
}

for (const pid of running) {
  signalTree(pid, 'SIGCONT');
  signal(pid, 'SIGQUIT');
}
for (const deadline = Date.now() + PATIENCE_MS; running.size > 0 && Date.now() < deadline; await delay(20)) {
  for (const pid of running) if (!signal(pid, 0)) running.delete(pid);
}
for (const pid of running) signalTree(pid, 'SIGKILL');
rmSync(process.argv[2]!, { recursive: true, force: true, maxRetries: 5 });
