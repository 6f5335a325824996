import { backoffMs, sleep } from '../../common/time.ts';

const FIRST_PAUSE_MS = 250;
const MAX_PAUSE_MS = 3000;

/** Calls `subscribe` again each time that it fails, until the consumer closes. A subscription that ends has failed. */
export async function keepSubscribed(
  closing: AbortSignal,
  subscribe: () => Promise<unknown>,
  onFailure: (error: unknown) => void,
): Promise<void> {
  for (let failures = 1; !closing.aborted; failures++) {
    const startedAt = performance.now();
    await subscribe().catch((error: unknown) => closing.aborted || onFailure(error));
    if (performance.now() - startedAt > MAX_PAUSE_MS) failures = 1;
    // The jitter keeps a group's workers from all coming back at once.
    await sleep(backoffMs(failures, FIRST_PAUSE_MS, MAX_PAUSE_MS) * (0.5 + Math.random()), closing);
  }
}
