// What only the rig's cluster offers, since the tests run as root on its node.
import { readdirSync, readFileSync } from 'node:fs';
import { command } from './tools.ts';

const IS_RIG = Boolean(process.env.AUDIT_LOG);

/** On any other cluster the test is left out, and the end of the run says so. */
export function needsRig({ skip }, purpose) {
  skip(!IS_RIG, `needs the rig ${purpose}`);
}

/** The process with a title. The node's PID namespace holds only the cluster. */
export function pidOf(title) {
  if (!IS_RIG) throw new Error('Only the rig has its processes in reach');
  const titleOf = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0')[0];
    } catch {
      return undefined;
    }
  };
  const pid = readdirSync('/proc').find((entry) => /^\d+$/.test(entry) && titleOf(entry) === title);
  if (!pid) throw new Error(`No process has the title "${title}"`);
  return Number(pid);
}

export const workerPid = (pod) => pidOf(`drover worker ${pod}`);

/** Drops all that a worker's pod sends to an address, as a NetworkPolicy would. Gives a function that undoes it. */
export async function cutOff(pod, address) {
  const route = (verb) =>
    command(`nsenter --target ${workerPid(pod)} --net ip route ${verb} blackhole ${address}`);
  await route('add');
  return () => route('delete');
}
