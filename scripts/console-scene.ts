// A shop's groups under `drover run`, with traffic and a console: one of each kind that the console has to show.
import { spawn, type ChildProcessByStdio } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { DatabaseSync } from 'node:sqlite';
import type { Readable } from 'node:stream';
import { stringify } from 'yaml';

interface Part {
  /** NAMESPACE/NAME. */
  id: string;
  /** How long a message takes, on average. */
  ms: number;
  /** The share of attempts that fail, and how. */
  fails?: { share: number; error: string; permanent?: boolean };
  /** The messages that arrive in each second since the start. */
  arrivals: (second: number) => number;
  spec?: object;
}

const wave = (mean: number, second: number): number => mean * (1 + 0.4 * Math.sin(second / 9));
const ONE = { scaling: { maxReplicas: 1 } };
const PARTS: Part[] = [
  {
    id: 'shop/orders',
    ms: 300,
    fails: { share: 0.012, error: 'The stock service answered 503' },
    arrivals: (second) => wave(14, second) + (second > 40 && second < 75 ? 95 : 0),
    spec: { concurrency: 5, scaling: { maxReplicas: 4, drainTime: '20s' } },
  },
  {
    id: 'billing/invoices',
    ms: 150,
    fails: { share: 1, error: 'No tax rate for region "CH-ZH"', permanent: true },
    arrivals: () => 2,
    spec: ONE,
  },
  {
    id: 'shop/webhooks',
    ms: 80,
    arrivals: (second) => (second === 5 ? 6000 : 4),
    spec: { ...ONE, rateLimit: { rate: 20 } },
  },
  {
    id: 'billing/reports',
    ms: 2500,
    arrivals: (second) => (second === 5 ? 600 : 1),
    spec: { ...ONE, tenants: { json: '/customer', concurrency: 3 } },
  },
  {
    id: 'shop/thumbnails',
    ms: 400,
    arrivals: (second) => wave(8, second),
    spec: { ...ONE, rollout: { canary: { messages: 2000 } } },
  },
  { id: 'shop/newsletter', ms: 50, arrivals: (second) => (second === 5 ? 1840 : 0), spec: { paused: true } },
  { id: 'billing/refunds', ms: 50, arrivals: () => 0 },
];
const CUSTOMERS = ['acme', 'acme', 'acme', 'acme', 'globex', 'globex', 'initech', 'corner-shop'];
const HANDLER = `export default async (_message, { config: { ms, fails } }) => {
  await new Promise((resolve) => setTimeout(resolve, ms * (0.5 + Math.random())));
  if (Math.random() < fails?.share) throw Object.assign(new Error(fails.error), { permanent: fails.permanent });
}`;
/** When thumbnails gets a new revision. */
const RELEASE_SECOND = 30;

const nameOf = ({ id }: Part): string => id.replace(/.*\//, '');

function manifestOf(part: Part, isReleased: boolean): string {
  const name = nameOf(part);
  return stringify({
    apiVersion: 'drover.dev/v1',
    kind: 'ConsumerGroup',
    metadata: { name, namespace: part.id.replace(/\/.*/, '') },
    spec: {
      source: { sqlite: { path: `${name}.db`, table: name, declare: {} } },
      handler: { module: { inline: HANDLER } },
      config: { ms: isReleased && name === 'thumbnails' ? 250 : part.ms, fails: part.fails },
      ...part.spec,
    },
  });
}

function publish(folder: string, part: Part, amount: number): void {
  using database = new DatabaseSync(join(folder, `${nameOf(part)}.db`), { timeout: 5000 });
  const insert = database.prepare(`INSERT INTO ${nameOf(part)} (body) VALUES (?)`);
  database.exec('BEGIN IMMEDIATE');
  for (let left = Math.round(amount); left > 0; left--)
    insert.run(JSON.stringify({ customer: CUSTOMERS[Math.floor(Math.random() * CUSTOMERS.length)] }));
  database.exec('COMMIT');
}

export async function startScene(): Promise<{ address: string; stop(): Promise<void> }> {
  const folder = mkdtempSync(join(tmpdir(), 'drover-picture-'));
  const save = (isReleased: boolean): void =>
    writeFileSync(join(folder, 'shop.yaml'), PARTS.map((part) => manifestOf(part, isReleased)).join('---\n'));
  save(false);
  const start = (command: string): ChildProcessByStdio<null, Readable, null> =>
    spawn(process.execPath, [resolve('dist/drover.js'), command, 'shop.yaml'], {
      cwd: folder,
      stdio: ['ignore', 'pipe', 'inherit'],
    });
  const [runner, ui] = [start('run'), start('ui')];
  const ended = Promise.all([once(runner, 'close'), once(ui, 'close')]);
  const printed = once(createInterface({ input: ui.stdout }), 'line');

  // A group's table is there once its source has been read.
  const read = new Set<string>();
  createInterface({ input: runner.stdout }).on('line', (line) => {
    const { group, waiting } = JSON.parse(line) as { group: string; waiting?: number };
    if (waiting !== undefined) read.add(group);
  });
  let second = 0;
  const traffic = setInterval(() => {
    if (read.size < PARTS.length) return;
    if (++second === RELEASE_SECOND) save(true);
    for (const part of PARTS) publish(folder, part, part.arrivals(second));
  }, 1000);

  return {
    address: String((await printed)[0]),
    async stop() {
      clearInterval(traffic);
      runner.kill();
      ui.kill();
      await ended;
      rmSync(folder, { recursive: true });
    },
  };
}
