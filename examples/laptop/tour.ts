// Runs this folder's manifest in a scratch copy, gives it a burst of work, and tells what happens.
// In a terminal, the run and its console then stay up until Ctrl-C.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { DatabaseSync } from 'node:sqlite';

const ROWS = 24;
const folder = mkdtempSync(join(tmpdir(), 'drover-tour-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
for (const file of ['drover.yaml', 'render.ts']) cpSync(join(import.meta.dirname, file), join(folder, file));

const staysUp = process.stdin.isTTY && process.stdout.isTTY;
const command = join(import.meta.dirname, '../../dist/drover.js');
const drover = (verb: string, errors: 'inherit' | 'ignore') =>
  spawn(process.execPath, [command, verb, 'drover.yaml'], { cwd: folder, stdio: ['ignore', 'pipe', errors] });

const [ui, master] = [drover('ui', 'ignore'), drover('run', 'inherit')];
const exited = once(master, 'exit');
process.on('exit', () => ui.kill());
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => master.kill());

const address =
  (await createInterface({ input: ui.stdout })[Symbol.asyncIterator]().next()).value ?? 'It has not started.';
console.log(`$ drover ui examples/laptop/drover.yaml\n${address}\n`);
console.log('$ drover run examples/laptop/drover.yaml\n');

const say = (text: string) => console.log(`${process.uptime().toFixed(1).padStart(5)} s  ${text}`);

function enqueue(): DatabaseSync {
  const database = new DatabaseSync(join(folder, 'jobs.db'), { timeout: 5000 });
  database.exec('BEGIN IMMEDIATE; CREATE TABLE picture (body TEXT)');
  const insert = database.prepare("INSERT INTO jobs (body, reply_to) VALUES (?, 'picture')");
  for (let row = 0; row < ROWS; row++) insert.run(JSON.stringify({ row, flaky: row === 3 }));
  insert.run('This is not JSON');
  database.exec('COMMIT');
  say(`Inserted ${ROWS + 1} jobs: the rows of a picture, of which one fails once, and one that is not JSON`);
  return database;
}

let db: DatabaseSync | undefined;
let [handled, retried, mostWorkers, lastSize, isOver] = [0, 0, 0, '', false];
for await (const line of createInterface({ input: master.stdout })) {
  const event = JSON.parse(line);
  if (event.retryInMs !== undefined) {
    retried++;
    say(`Job ${event.messageId} failed, and is retried in ${event.retryInMs} ms`);
  }
  if (event.msg === 'Dead-lettered') say(`Job ${event.messageId} is a dead letter: ${event.error}`);
  if (event.reason && event.level === 'warn') say(event.msg);
  if (event.msg !== 'Status' || event.waiting === undefined) continue;

  handled = event.handled;
  mostWorkers = Math.max(mostWorkers, event.replicas);
  const size = `${event.replicas} of ${event.desiredReplicas}`;
  if (size !== lastSize && !master.killed)
    say(`${'■'.repeat(event.replicas).padEnd(4, '·')}  ${event.explanation}`);
  lastSize = size;
  db ??= enqueue();
  if (isOver || event.replicas > 0 || db.prepare("SELECT 1 FROM jobs WHERE drover_state <> 'dead'").get())
    continue;
  isOver = true;
  sumUp(db);
  if (!staysUp) master.kill();
  else
    console.log(
      `\nIn the console, look at the dead letter, or send {"row": 12}. Ctrl-C ends the tour.\n${address}\n`,
    );
}
[process.exitCode] = await exited;
ui.kill();

function sumUp(database: DatabaseSync): void {
  const picture = database
    .prepare("SELECT body ->> 'text' AS text FROM picture GROUP BY body ->> 'row'")
    .all();
  const dead = database.prepare("SELECT id FROM jobs WHERE drover_state = 'dead'").all();
  console.log(`\n${picture.map(({ text }) => String(text).trimEnd()).join('\n')}\n`);
  console.log(
    `${handled} handled, ${retried} retried, ${dead.length} dead-lettered, by up to ${mostWorkers} workers.`,
  );
  console.log('For the live view, run: npm run drover -- run examples/laptop/drover.yaml');
}
