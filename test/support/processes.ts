import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { onTestFailed, onTestFinished } from 'vitest';
import { until } from './basics.ts';

/** Every test ends with these questions, and a program for each answer is costly. Linux has them in files. */
const HAS_PROC = existsSync(`/proc/self/task/${process.pid}/children`);

const ask = (program, ...args) => spawnSync(program, args.map(String), { encoding: 'utf8' }).stdout.trim();

/** A process or a thread can end at any time, and its files go with it. */
function unlessGone(read) {
  try {
    return read();
  } catch (error: any) {
    if (!['ENOENT', 'ESRCH'].includes(error.code)) throw error;
    return undefined;
  }
}

const procFile = (path) => unlessGone(() => readFileSync(`/proc/${path}`, 'utf8')) ?? '';

/** A process's state as one letter, or undefined if there is no such process. */
export const stateOf = (pid) =>
  HAS_PROC ? /^State:\s(.)/m.exec(procFile(`${pid}/status`))?.[1] : ask('ps', '-o', 'stat=', '-p', pid)[0];

function childrenOf(pid) {
  const threads = () => unlessGone(() => readdirSync(`/proc/${pid}/task`)) ?? [];
  const list = HAS_PROC
    ? threads().map((id) => procFile(`${pid}/task/${id}/children`))
    : ask('pgrep', '-P', pid);
  return String(list).match(/\d+/g)?.map(Number) ?? [];
}

/** A process that has ended but has not been collected yet shows as Z. */
export const isRunning = (pid) => ![undefined, 'Z'].includes(stateOf(pid));

/** Starts a process. It and its descendants are gone before the test's earlier folders and servers are removed. */
export function launch(program, args, options = {}) {
  const child = spawn(program, args, options);
  onTestFinished(async () => {
    // The id of a process that has ended may be another's by now.
    if (child.pid && child.exitCode === null && child.signalCode === null) await killTree(child.pid);
  });
  return child;
}

/** It goes by parents, since workers, handlers and what runs on a terminal each have a process group of their own. */
async function killTree(pid) {
  // Frozen, it starts no more children, and the ids of those that end stay reserved.
  signal(pid, 'SIGSTOP');
  await until(() => [undefined, 'Z', 'T'].includes(stateOf(pid)));
  await Promise.all(childrenOf(pid).map(killTree));
  signal(pid, 'SIGKILL');
  await until(() => !isRunning(pid));
}

function signal(pid, name) {
  try {
    process.kill(pid, name);
  } catch (error: any) {
    if (error.code !== 'ESRCH') throw error;
  }
}

/** Collects a process's JSON log, and shows its end if the test fails. */
export function followOutput(child) {
  const lines: any[] = [];
  let stderr = '';
  // A killed process can leave half a line.
  createInterface({ input: child.stdout }).on(
    'line',
    (line) => line.endsWith('}') && lines.push(JSON.parse(line)),
  );
  child.stderr.on('data', (chunk) => (stderr += chunk));
  onTestFailed(() =>
    console.log([...lines.slice(-30).map((line) => JSON.stringify(line)), stderr].join('\n')),
  );
  const logged = (message) => lines.filter(({ msg }) => msg === message);
  return {
    lines,
    logged,
    count: (message) => logged(message).length,
    stderr: () => stderr,
    output: () => JSON.stringify(lines) + stderr,
    exited: once(child, 'close').then(([code, signal]) => code ?? signal),
  };
}
