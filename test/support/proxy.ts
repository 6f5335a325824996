import { onTestFinished } from 'vitest';
import { startRelay } from './relay.ts';

/** A relay that lasts until the end of the test. */
export async function startProxy(address) {
  const relay = await startRelay(address);
  onTestFinished(() => relay.close());
  return relay;
}
