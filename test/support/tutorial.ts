// Follows a part of the tutorial as a reader would.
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

/** Runs each block of commands, and expects the lines that the page shows after it. Gives the number of blocks. */
export async function follow(page, variables = {}) {
  const [bin, home] = [scratch(), scratch()];
  for (const name of ['drover', 'kubectl-drover']) symlinkSync(DROVER, join(bin, name));
  const env = { ...variables, PATH: `${bin}:${process.env.PATH}`, TMPDIR: bin };
  const steps = [...page.matchAll(/```sh\n([^]*?)\n```\n(?:\n```text\n([^]*?)\n```)?/g)];
  let [cwd, runner]: any[] = [home];
  const stop = (running) => (running?.type('\x03'), running?.ended);

  for (const [, commands, shown = ''] of steps) {
    const missingFrom = (output) =>
      shown.split('\n').filter((line) => !patternOf(line).test(stripVTControlCharacters(output)));
    if (/^drover run|--watch$/.test(commands)) {
      const running = onTerminal(commands.split(' ').slice(1), { cwd, env });
      await expect.poll(() => missingFrom(running.stdout())).toEqual([]);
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
      return code === 0 ? missingFrom(stdout) : stderr;
    }
    if (commands.startsWith('kubectl logs')) await expect.poll(runBlock).toEqual([]);
    else expect(await runBlock(), commands).toEqual([]);
  }
  await stop(runner);
  return steps.length;
}
