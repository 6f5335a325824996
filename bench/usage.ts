import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';

const TICKS_PER_SECOND = 100;

export function cpuSeconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND;
}

const statusMiB = (pid, field) =>
  Math.round(Number(readFileSync(`/proc/${pid}/status`, 'utf8').split(`${field}:`)[1].split('kB')[0]) / 1024);

export const residentMiB = (pid) => statusMiB(pid, 'VmRSS');

export const peakMiB = (pid) => statusMiB(pid, 'VmHWM');

export const openFiles = (pid) => readdirSync(`/proc/${pid}/fd`).length;

/** The most memory that a process has at any second of a period, and its share of a core. */
export async function usageOf(pid, seconds) {
  const [before, startedAt] = [cpuSeconds(pid), performance.now()];
  let mib = 0;
  for (let second = 0; second < seconds; second++) {
    await setTimeout(1000);
    mib = Math.max(mib, residentMiB(pid));
  }
  const share = (cpuSeconds(pid) - before) / ((performance.now() - startedAt) / 1000);
  return `${mib} MiB, ${(share * 100).toFixed(1)}% of a core`;
}
