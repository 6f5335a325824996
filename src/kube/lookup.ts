import { hasStatus, type Kube } from './client.ts';
import { keyOf, type Ref, type Resource } from './resources.ts';

const FORGET_AFTER_MS = 300_000;

/** Shares each reading among those who ask for it while it is young enough. One that fails is not kept. */
export class SharedReadings<T> {
  private readonly readings = new Map<string, { at: number; value: Promise<T> }>();

  /** `read` is given the reading before, if there is one. */
  get(key: string, maxAgeMs: number, read: (last: Promise<T> | undefined) => Promise<T>): Promise<T> {
    const now = performance.now();
    const last = this.readings.get(key);
    if (last && now - last.at < maxAgeMs) return last.value;
    const value = read(last?.value).catch((error: unknown) => {
      this.readings.delete(key);
      throw error;
    });
    // The map stays in order of age, so the unused readings are at its front.
    this.readings.delete(key);
    this.readings.set(key, { at: now, value });
    for (const [oldKey, { at }] of this.readings) {
      if (now - at < FORGET_AFTER_MS) break;
      this.readings.delete(oldKey);
    }
    return value;
  }
}

/**
 * Reads users' objects one by one, and shares each reading among the groups that name it. Watching
 * them would need the right to list every Secret in the cluster.
 */
export class Lookup<T> {
  private readonly kube: Kube;
  private readonly resource: Resource<T>;
  private readonly readings = new SharedReadings<T | undefined>();

  constructor(kube: Kube, resource: Resource<T>) {
    this.kube = kube;
    this.resource = resource;
  }

  /** Undefined if there is no such object. If the API server fails, rather than forbids it, an earlier reading stands. */
  get(ref: Ref, maxAgeMs: number): Promise<T | undefined> {
    return this.readings.get(keyOf(ref), maxAgeMs, (last) =>
      this.kube.get(this.resource, ref).catch((error: unknown) => {
        if (last && !hasStatus(error, 403)) return last;
        throw error;
      }),
    );
  }
}
