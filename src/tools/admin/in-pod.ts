// The two processes of the admin pod. The session is started by exec, since a first process's output would be logged.
import { statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readSecretFolder } from '../../brokers/secret-folder.ts';
import { sleep } from '../../common/time.ts';
import { DirectSession } from './direct-session.ts';
import { serveSession, SILENCE_MS } from './remote-session.ts';

const LAST_HEARD = join(tmpdir(), 'drover-heartbeat');

/** Keeps the pod up for as long as the command is heard from, so that one that is killed leaves nothing running. */
export async function holdPod(stop: AbortSignal): Promise<void> {
  const startedAt = Date.now();
  const heardAt = (): number => statSync(LAST_HEARD, { throwIfNoEntry: false })?.mtimeMs ?? startedAt;
  while (!stop.aborted && Date.now() - heardAt() < SILENCE_MS) await sleep(1000, stop);
}

export function serveInPod(secretFolder: string): Promise<void> {
  process.stdin.on('data', () => writeFileSync(LAST_HEARD, ''));
  return serveSession({ input: process.stdin, output: process.stdout }, async (target) =>
    DirectSession.open(target, readSecretFolder(secretFolder)),
  );
}
