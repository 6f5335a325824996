import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout } from 'node:timers/promises';

export const range = (length) => Array.from({ length }, (_, index) => index);

export const uniqueName = (prefix) => `${prefix}-${randomBytes(4).toString('hex')}`;

/** Gives the first truthy result of `check`. Until the deadline, an error counts as "not yet". */
export async function until(check, timeoutMs = 90_000) {
  const deadline = performance.now() + timeoutMs;
  for (let cause; ; await setTimeout(50)) {
    if (performance.now() > deadline) throw new Error(`Never true: ${check}`, { cause });
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
  }
}

/** Publishes numbered messages at a rate until it is stopped, which gives their number. It ends within ten minutes. */
export function publishSteadily(publish, perSecond, prefix = 'message') {
  const startedAt = performance.now();
  let [published, endAt] = [0, startedAt + 600_000];
  const finished = (async () => {
    for (; performance.now() < endAt; await setTimeout(500 / perSecond)) {
      const due = Math.floor(((performance.now() - startedAt) * perSecond) / 1000) - published;
      if (due > 0) await publish(range(due).map(() => `${prefix} ${published++}`));
    }
    return published;
  })();
  return {
    stop: () => {
      endAt = 0;
      return finished;
    },
  };
}

const handedOut = new Set();

/**
 * A port for a server that has to be told one. Each test process has a block of its own, below the
 * range that the system picks from, so nothing else takes the port before the server has started.
 */
export async function freePort(): Promise<number> {
  const first = 20_000 + Number(process.env.VITEST_POOL_ID ?? 0) * 500;
  for (const port of range(500).map((offset) => first + offset)) {
    if (handedOut.has(port)) continue;
    handedOut.add(port);
    const server = createServer().listen(port, '127.0.0.1');
    const isFree = await once(server, 'listening').then(
      () => true,
      () => false,
    );
    await new Promise((resolve) => server.close(resolve));
    if (isFree) return port;
  }
  throw new Error(`No port is free from ${first} on`);
}
