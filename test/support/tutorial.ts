// Follows the commands on a page of the manual as a reader would.
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { expect } from 'vitest';
import { DROVER, onTerminal, start } from './command.ts';
import { scratch } from './scratch.ts';

export const [ON_LAPTOP, ON_KUBERNETES] = readFileSync('docs/tutorial.md', 'utf8').split('## On Kubernetes');

/** Numbers and spacing vary, and an ellipsis stands for anything. */
function patternOf(line) {
  const parts = line.split(/ ?… ?/).map((part) =>
    part
      .replace(/[^\w\s]/g, '\\$&')
      .replace(/\d+(?=s\b)/g, '\\d+')
      .replace(/ +/g, ' +'),
  );
  return new RegExp(parts.join('.*'));
}

/** The lines of `shown` that the output lacks. */
export const missingLines = (shown, output) =>
  shown.split('\n').filter((line) => !patternOf(line).test(stripVTControlCharacters(output)));

/** Each block of commands, with the output that the page shows after it. */
export const stepsOf = (page) =>
  [...page.matchAll(/```sh\n([^]*?)\n```\n(?:\n```text\n([^]*?)\n```)?/g)].map(
    ([, commands, shown = '']) => ({ commands, shown }),
  );

/** The variables of a shell in which the command is installed. */
export function withCommandInstalled() {
  const bin = scratch();
  for (const name of ['drover', 'kubectl-drover']) symlinkSync(DROVER, join(bin, name));
  return { PATH: `${bin}:${process.env.PATH}`, TMPDIR: bin };
}

/** Runs each block of commands, and expects the lines that the page shows after it. Gives the number of blocks. */
export async function follow(page, variables = {}) {
  const env = { ...variables, ...withCommandInstalled() };
  const steps = stepsOf(page);
  let [cwd, runner]: any[] = [scratch()];
  const stop = (running) => (running?.type('\x03'), running?.ended);

  for (const { commands, shown } of steps) {
    if (/^drover run|--watch$/.test(commands)) {
      const running = onTerminal(commands.split(' ').slice(1), { cwd, env });
      await expect.poll(() => missingLines(shown, running.stdout())).toEqual([]);
      if (commands.endsWith('--watch')) await stop(running);
      else runner = running;
      continue;
    }
    // Here the page says to stop the group.
    if (commands.startsWith('cat >handler')) await stop(runner);
    async function runBlock() {
      const { code, stdout, stderr } = await start('bash', ['-ec', `${commands}\npwd`], {
        cwd,
        env,
        input: '',
      }).ended;
      if (code === 0) cwd = stdout.trimEnd().split('\n').at(-1);
      return code === 0 ? missingLines(shown, stdout) : stderr;
    }
    if (commands.includes('kubectl logs')) await expect.poll(runBlock).toEqual([]);
    else expect(await runBlock(), commands).toEqual([]);
  }
  await stop(runner);
  return steps.length;
}
