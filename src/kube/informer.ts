import type { Logger } from '../common/log.ts';
import { messageOf } from '../common/problem.ts';
import { backoffMs, sleep } from '../common/time.ts';
import { ApiError, hasStatus, type Kube } from './client.ts';
import { trimManagedFields } from './managed-fields.ts';
import { keyOf, pathOf, type KubeObject, type Resource } from './resources.ts';

const PAGE_SIZE = 200;
const WATCH_SECONDS = 600;
const BACKOFF = { firstMs: 250, maxMs: 5000 };
const GONE = 410;

type WatchEvent<T> =
  | { type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK'; object: T }
  | { type: 'ERROR'; object: { code: number; message: string } };

interface ListPage<T> {
  items: T[];
  metadata: { resourceVersion: string; continue?: string };
}

interface InformerOptions<T> {
  resource: Resource<T>;
  /** Without one, all are watched. */
  namespace?: string | undefined;
  labelSelector?: string;
  /** What to keep of an object. */
  trim?: (object: T) => T;
  /** An object that is replaced by another of its name is reported as one that went and one that came. */
  onChange: (before: T | undefined, after: T | undefined) => void;
}

/** A copy of all objects of one kind, kept current by list and watch. The library's stops for good at an error. */
export class Informer<T extends KubeObject> {
  private readonly firstList = Promise.withResolvers<void>();
  /** Resolves after the first full list. */
  readonly synced = this.firstList.promise;
  private readonly kube: Kube;
  private readonly options: InformerOptions<T>;
  private readonly objects = new Map<string, T>();
  private resourceVersion: string | undefined;

  constructor(kube: Kube, options: InformerOptions<T>) {
    this.kube = kube;
    this.options = options;
  }

  get(key: string): T | undefined {
    return this.objects.get(key);
  }

  keys(): Iterable<string> {
    return this.objects.keys();
  }

  async run(log: Logger, signal: AbortSignal): Promise<void> {
    for (let shortRuns = 1; !signal.aborted; shortRuns++) {
      const startedAt = performance.now();
      try {
        this.resourceVersion ??= await this.list();
        this.firstList.resolve();
        await this.watch(this.resourceVersion, signal);
      } catch (error) {
        if (hasStatus(error, GONE)) this.resourceVersion = undefined;
        else if (!signal.aborted)
          log.warn(`Cannot watch ${this.options.resource.plural}: ${messageOf(error)}`);
      }
      if (performance.now() - startedAt > BACKOFF.maxMs) shortRuns = 1;
      await sleep(backoffMs(shortRuns, BACKOFF), signal);
    }
  }

  private async list(): Promise<string> {
    const listed = new Map<string, T>();
    let page: ListPage<T> | undefined;
    do {
      page = await this.kube.call<ListPage<T>>(
        this.path({ limit: String(PAGE_SIZE), continue: page?.metadata.continue ?? '' }),
      );
      for (const object of page.items) listed.set(keyOf(object.metadata), this.trim(object));
    } while (page.metadata.continue);
    for (const key of new Set([...this.objects.keys(), ...listed.keys()])) this.store(key, listed.get(key));
    return page.metadata.resourceVersion;
  }

  private async watch(resourceVersion: string, signal: AbortSignal): Promise<void> {
    const path = this.path({
      watch: 'true',
      allowWatchBookmarks: 'true',
      timeoutSeconds: String(WATCH_SECONDS),
      resourceVersion,
    });
    // A server that was restored from a backup says nothing until it reaches our version. So a watch that
    // ends without so much as a bookmark is followed by a list.
    this.resourceVersion = undefined;
    for await (const { type, object } of this.kube.watch<WatchEvent<T>>(path, signal)) {
      if (type === 'ERROR') throw new ApiError(object.code, object.message);
      this.resourceVersion = object.metadata.resourceVersion;
      if (type !== 'BOOKMARK')
        this.store(keyOf(object.metadata), type === 'DELETED' ? undefined : this.trim(object));
    }
  }

  private trim(object: T): T {
    return (this.options.trim ?? trimManagedFields)(object);
  }

  private store(key: string, after: T | undefined): void {
    const before = this.objects.get(key);
    if (before?.metadata.resourceVersion === after?.metadata.resourceVersion) return;
    if (before && after && before.metadata.uid !== after.metadata.uid) this.store(key, undefined);
    const replaced = this.objects.get(key);
    if (after) this.objects.set(key, after);
    else this.objects.delete(key);
    this.options.onChange(replaced, after);
  }

  private path(query: Record<string, string>): string {
    const { resource, namespace, labelSelector = '' } = this.options;
    return `${pathOf(resource, { namespace })}?${new URLSearchParams({ ...query, labelSelector }).toString()}`;
  }
}
