// Preloaded into a sidecar, on Linux. On SIGUSR2 it prints the main thread's CPU time since the last one: the most
// between two ticks of a timer, and the sum. Unlike a clock, that leaves out the time that other processes took.
const { openSync, readSync } = require('node:fs');

const file = openSync('/proc/thread-self/schedstat', 'r');
const buffer = Buffer.alloc(64);
const cpuMs = () => parseInt(buffer.toString('latin1', 0, readSync(file, buffer, 0, buffer.length, 0))) / 1e6;

let [start, last, longest] = [cpuMs(), cpuMs(), 0];
setInterval(() => {
  const now = cpuMs();
  [longest, last] = [Math.max(longest, now - last), now];
}, 1).unref();
process.on('SIGUSR2', () => {
  const now = cpuMs();
  console.log(`turns ${Math.round(Math.max(longest, now - last))} ${Math.round(now - start)}`);
  [start, last, longest] = [now, now, 0];
});
