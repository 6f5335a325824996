import { once } from 'node:events';
import { createServer } from 'node:net';

/** Below the range that the system picks from, so no outgoing connection takes a port before its server starts. */
const [FIRST, LAST, BLOCK] = [20_000, 32_000, 40];

const ports = candidates();

/** A port for a server that has to be told one. No other test process on this machine is given it meanwhile. */
export async function freePort(): Promise<number> {
  return (await ports.next()).value;
}

/** A process owns a block of ports for as long as it listens on the first, so the lock ends with the process. */
async function* candidates(): AsyncGenerator<number, never> {
  for (let block = FIRST; block < LAST; block += BLOCK) {
    if (!(await listenOn(block))) continue;
    for (let port = block + 1; port < block + BLOCK; port++) {
      const trial = await listenOn(port);
      if (!trial) continue;
      await new Promise((resolve) => trial.close(resolve));
      yield port;
    }
  }
  throw new Error(`No port is free from ${FIRST} to ${LAST}`);
}

function listenOn(port) {
  const server = createServer().listen(port, '127.0.0.1').unref();
  return once(server, 'listening').then(
    () => server,
    () => undefined,
  );
}
