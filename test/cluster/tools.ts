// kubectl and helm against the throw-away cluster, and a look at its processes from the node.
import { spawn } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { run } from '../support/programs.ts';

if (!process.env.NODE_IP || !process.env.AUDIT_LOG) {
  throw new Error('This must not run against a cluster of your own. Use: npm run test:cluster');
}

/** Runs a command whose arguments hold no spaces. */
export function command(line) {
  const [program, ...args] = line.split(' ');
  return run(program, args);
}

export const kubectl = (...args) => run('kubectl', args);

export function apply(objects, ...flags) {
  return run(
    'kubectl',
    ['apply', '-f', '-', ...flags],
    objects.map((object) => JSON.stringify(object)).join('\n'),
  );
}

export const post = (path, body) =>
  run('kubectl', ['create', '--raw', path, '-f', '-'], JSON.stringify(body));

export const get = async (...args) => JSON.parse(await kubectl('get', '-o', 'json', ...args));

/** `path` has a query. Kill the process that this gives to end the watch. */
export function watch(path, onEvent) {
  const child = spawn('kubectl', ['get', '--raw', `${path}&watch=1&timeoutSeconds=1800`], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  createInterface(child.stdout).on('line', (line) => onEvent(JSON.parse(line)));
  return child;
}

/** The process with a title. The node's PID namespace holds only the cluster. */
export function pidOf(title) {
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
