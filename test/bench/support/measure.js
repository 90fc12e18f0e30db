// What Linux says of a process, and the arithmetic of the reports.
import { readdirSync, readFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';

const TICK_US = 10_000;

/** User and system time, over all threads. */
export function cpuMicroseconds(pid) {
  const fields = statOf(pid);
  return (fields[11] + fields[12]) * TICK_US;
}

/** The same for a process and its children, living or ended, such as PostgreSQL's backends. */
export function familyCpuMicroseconds(pid) {
  const own = statOf(pid);
  let ticks = own[11] + own[12] + own[13] + own[14];
  for (const other of readdirSync('/proc').filter(Number)) {
    try {
      const fields = statOf(other);
      if (fields[1] === pid) ticks += fields[11] + fields[12];
    } catch {
      // It has just ended.
    }
  }
  return ticks * TICK_US;
}

export const parentOf = (pid) => statOf(pid)[1];

function statOf(pid) {
  return readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ').map(Number);
}

/** Resident memory in MB of 1,000,000 bytes: now, or with `VmHWM` the most that it has been. */
export function memoryMb(pid, field = 'VmRSS') {
  const kib = new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];
  return (kib * 1024) / 1e6;
}

/** Runs `work`, and adds to its result the most memory that the process was seen to hold meanwhile. */
export async function withPeakMemory(pid, work) {
  let peakMb = memoryMb(pid);
  const sampler = setInterval(() => (peakMb = Math.max(peakMb, memoryMb(pid))), 100);
  try {
    const result = await work();
    return { ...result, peakMb: Math.max(peakMb, memoryMb(pid)) };
  } finally {
    clearInterval(sampler);
  }
}

export function percentile(values, fraction) {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * fraction))];
}

export const median = (values) => percentile(values, 0.5);

export function machine() {
  return `${cpus().length} cores (${cpus()[0].model.trim()}), ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}`;
}

/** Prints rows as a Markdown table; the first row is the heading. */
export function printTable([heading, ...rows]) {
  const lines = [heading, heading.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`);
  console.log(`\n${lines.join('\n')}\n`);
}

export const whole = (number) => Math.round(number).toLocaleString('en-US');
export const verdict = (met) => (met ? 'met' : '**missed**');

/** Gives a function that tells what share of the CPU time since then a hypervisor has given to other machines. */
export function watchSteal() {
  const read = () => readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number);
  const before = read();
  return () => {
    const ticks = read().map((count, index) => count - before[index]);
    return `Stolen CPU time: ${whole((100 * ticks.at(-1)) / ticks.reduce((sum, count) => sum + count))}%`;
  };
}
