import { backoffMs, sleep } from '../../common/time.ts';

const BACKOFF = { firstMs: 250, maxMs: 3000 };

/** Calls `subscribe` again each time that it fails, until the consumer closes. A subscription that ends has failed. */
export async function keepSubscribed(
  closing: AbortSignal,
  subscribe: () => Promise<unknown>,
  onFailure: (error: unknown) => void,
): Promise<void> {
  for (let failures = 1; !closing.aborted; failures++) {
    const startedAt = performance.now();
    await subscribe().catch((error: unknown) => closing.aborted || onFailure(error));
    if (performance.now() - startedAt > BACKOFF.maxMs) failures = 1;
    // The jitter keeps a group's workers from all coming back at once.
    await sleep(backoffMs(failures, BACKOFF) * (0.5 + Math.random()), closing);
  }
}
