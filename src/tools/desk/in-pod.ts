// The two processes of a desk's pod. The desk is started by exec, since a first process's output would be logged.
import { statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readSecretFolder } from '../../brokers/secret-folder.ts';
import { sleep } from '../../common/time.ts';
import { BrokerDesk } from './broker-desk.ts';
import { serveDesk, SILENCE_MS } from './remote-desk.ts';

const LAST_HEARD = join(tmpdir(), 'drover-desk');

/** Keeps the pod up for as long as the command is heard from, so that one that is killed leaves nothing running. */
export async function holdPod(stop: AbortSignal): Promise<void> {
  const startedAt = Date.now();
  const heardAt = (): number => statSync(LAST_HEARD, { throwIfNoEntry: false })?.mtimeMs ?? startedAt;
  while (!stop.aborted && Date.now() - heardAt() < SILENCE_MS) await sleep(1000, stop);
}

export function serveInPod(secretFolder: string): Promise<void> {
  process.stdin.on('data', () => writeFileSync(LAST_HEARD, ''));
  return serveDesk({ input: process.stdin, output: process.stdout }, async (brief) =>
    BrokerDesk.open(brief, await readSecretFolder(secretFolder)),
  );
}
