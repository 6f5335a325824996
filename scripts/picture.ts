// Draws docs/status.svg: what `drover status --watch` shows in the middle of a real burst.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';

const DROVER = resolve('dist/drover.js');
const [CELL, LINE, MARGIN, COLUMNS] = [8, 18, 16, 100];
const BARS = '▁▂▃▄▅▆▇█';
const COLOURS: Record<string, string> = {
  1: '#ffffff',
  2: '#8b949e',
  31: '#ff7b72',
  32: '#56d364',
  36: '#58c4dd',
};
const HANDLER = `export default async function (message) {
  await new Promise((resolve) => setTimeout(resolve, 400 + 200 * Math.random()));
  if (message.text() === '700') throw Object.assign(new Error('No such address'), { permanent: true });
}`;

async function recordFrame(cwd: string): Promise<string> {
  const drover = (args: string[], input = ''): Buffer =>
    execFileSync(process.execPath, [DROVER, ...args], { cwd, input });
  drover(['init', '--name', 'mail']);
  writeFileSync(join(cwd, 'handler.ts'), HANDLER);
  execFileSync('sed', ['-i', 's/maxReplicas: 10/maxReplicas: 4/', 'drover.yaml'], { cwd });
  const runner = spawn(process.execPath, [DROVER, 'run', '.'], { cwd, stdio: 'ignore' });
  const line = `stty rows 50 cols ${COLUMNS}; exec "$NODE" "$DROVER" status . --watch`;
  const env = { ...process.env, NODE: process.execPath, DROVER, TERM: 'xterm', NO_COLOR: undefined };
  const watcher = spawn('script', ['-qefc', line, '/dev/null'], { cwd, env });
  let screen = '';
  watcher.stdout.setEncoding('utf8').on('data', (text: string) => (screen += text));
  await setTimeout(8000);
  drover(['send', '.'], Array.from({ length: 4000 }, (_, number) => number).join('\n'));
  await setTimeout(36_000);
  watcher.stdin.write('\x03');
  runner.kill();
  await Promise.all([once(runner, 'close'), once(watcher, 'close')]);
  return screen.split('\x1b[?7l').at(-1)?.split('\x1b[?7h')[0] ?? '';
}

/** Bars are drawn as shapes, and each run of text is stretched to its cells, so that no font can shift a column. */
function drawLine(line: string, row: number): string[] {
  const y = MARGIN + (row + 1) * LINE - 4;
  const shapes: string[] = [];
  let column = 0;
  for (const [index, part] of line.split('\x1b[').entries()) {
    const [, code = '', text = part] = (index > 0 && /^(\d+)m(.*)/.exec(part)) || [];
    const fill = COLOURS[code] ?? '#c9d1d9';
    for (const { 0: run, index: offset } of text
      .slice(0, Math.max(0, COLUMNS - column))
      .matchAll(/[▁-█]|\S+(?: \S+)*/g)) {
      const [x, height] = [MARGIN + (column + offset) * CELL, 2 * (BARS.indexOf(run) + 1) - 1];
      const escaped = run.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
      shapes.push(
        height > 0
          ? `<rect x="${x}" y="${y + 2 - height}" width="${CELL - 1}" height="${height}" fill="${fill}"/>`
          : `<text x="${x}" y="${y}" textLength="${run.length * CELL}" fill="${fill}">${escaped}</text>`,
      );
    }
    column += text.length;
  }
  return shapes;
}

const folder = mkdtempSync(join(tmpdir(), 'drover-picture-'));
const frame = await recordFrame(folder).finally(() => rmSync(folder, { recursive: true }));
const lines = ['\x1b[2m$ drover status . --watch', ...frame.trimEnd().split('\r\n')];
const [width, height] = [2 * MARGIN + COLUMNS * CELL, 2 * MARGIN + lines.length * LINE];
const svg = [
  `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="ui-monospace, Menlo, Consolas, monospace" font-size="13.3">`,
  `<rect width="${width}" height="${height}" rx="6" fill="#0d1117"/>`,
  ...lines.map((line, row) => drawLine(line, row).join('')),
  '</svg>\n',
];
writeFileSync('docs/status.svg', svg.join('\n'));
