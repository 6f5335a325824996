// The built command, run as a person would.
import { once } from 'node:events';
import { resolve } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { shellWord } from '../../src/common/text.ts';
import { until } from './basics.ts';
import { manifestOf } from './runner.ts';
import { launch } from './processes.ts';
import { scratch } from './scratch.ts';

export const DROVER = resolve('dist/drover.js');

/** It finds no cluster but the tests' own. Without `input`, its standard input stays open. */
export function start(program, args, { input, env, cwd }: any = {}) {
  const kubeconfig = process.env.TEST_HOST ? {} : { KUBECONFIG: resolve('no-such-kubeconfig') };
  const child = launch(program, args, { cwd, env: { ...process.env, ...kubeconfig, ...env } });
  const [out, errors]: Buffer[][] = [[], []];
  child.stdout.on('data', (chunk) => out.push(chunk));
  child.stderr.on('data', (chunk) => errors.push(chunk));
  child.stdin.on('error', () => {});
  if (input !== undefined) child.stdin.end(input);
  const stdout = () => Buffer.concat(out).toString();
  const ended = once(child, 'close').then(([code, signal]) => ({
    code: code ?? signal,
    stdout: stdout(),
    stderr: Buffer.concat(errors).toString(),
    bytes: Buffer.concat(out),
  }));
  return { child, stdout, ended };
}

export const startDrover = (args, options = {}) => start(process.execPath, [DROVER, ...args], options);

export const drover = (args, options = {}) => startDrover(args, { input: '', ...options }).ended;

/** What a command prints with -o json. It must succeed. */
export async function jsonOf(args, options = {}) {
  const { code, stdout, stderr } = await drover([...args, '-o', 'json'], options);
  if (code !== 0) throw new Error(`drover ${args.join(' ')} ended with ${code}: ${stderr}`);
  return JSON.parse(stdout);
}

export function onTerminal(args, { env, cwd }: any = {}) {
  const line = [process.execPath, DROVER, ...args].map(shellWord).join(' ');
  const terminal = { TERM: 'xterm', NO_COLOR: undefined, CI: undefined, SHELL: '/bin/sh', ...env };
  const running = start('script', ['-qefc', `stty rows 50 cols 120; exec ${line}`, '/dev/null'], {
    cwd,
    env: terminal,
  });
  return {
    ...running,
    type: (keys) => running.child.stdin.write(keys),
    shows: (pattern) => until(() => pattern.test(stripVTControlCharacters(running.stdout()))),
  };
}

/** A folder with the group "jobs" on a source, and its Secret. */
export function projectOn({ source, secret = {} }: any, spec = {}) {
  const secretName = Object.values<any>(source)[0].secretName ?? 'unused';
  const handler = { module: { inline: 'export default () => {}' } };
  const text = manifestOf(
    {
      apiVersion: 'drover.dev/v1',
      kind: 'ConsumerGroup',
      metadata: { name: 'jobs' },
      spec: { source, handler, ...spec },
    },
    { apiVersion: 'v1', kind: 'Secret', metadata: { name: secretName }, stringData: secret },
  );
  return { folder: scratch({ 'drover.yaml': text }), text };
}
