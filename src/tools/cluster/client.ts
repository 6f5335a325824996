// The cluster as the user's kubeconfig has it.
import { existsSync } from 'node:fs';
import { delimiter } from 'node:path';
import { KubeConfig } from '@kubernetes/client-node';
import { codeOf, messageOf } from '../../common/problem.ts';
import { ApiError, Kube } from '../../kube/client.ts';
import { pathOf, type Resource } from '../../kube/resources.ts';
import type { GroupLocation } from '../group.ts';

/** What the library makes up when it finds no kubeconfig. */
const NO_CLUSTER = 'http://localhost:8080';

export class ClusterClient {
  readonly config = new KubeConfig();
  readonly kube = new Kube(this.config);
  readonly namespace: string;

  constructor({ kubeconfig, context, namespace }: GroupLocation) {
    load(this.config, kubeconfig);
    if (context !== undefined) {
      if (!this.config.getContextObject(context)) {
        const known = this.config.getContexts().map(({ name }) => name);
        throw new Error(`There is no context "${context}". The kubeconfig has: ${known.join(', ')}.`);
      }
      this.config.setCurrentContext(context);
    }
    const cluster = this.config.getCurrentCluster();
    if (!cluster || (cluster.server === NO_CLUSTER && cluster.name === 'cluster'))
      throw new Error(
        'No cluster is configured. Set KUBECONFIG, or name a manifest file to work without one.',
      );
    this.namespace =
      namespace ?? (this.config.getContextObject(this.config.getCurrentContext())?.namespace || 'default');
  }

  /** A new login may have been written to the kubeconfig. The context stays, whichever is now the current one. */
  reload(kubeconfig: string | undefined): void {
    const { config } = new ClusterClient({ kubeconfig, context: this.config.getCurrentContext() });
    this.config.loadFromOptions(config);
  }

  async list<T>(
    resource: Resource<T>,
    namespace: string | undefined,
    query: Record<string, string> = {},
  ): Promise<T[]> {
    const path = `${pathOf(resource, { namespace })}?${new URLSearchParams(query).toString()}`;
    return (await this.explained(this.kube.call<{ items: T[] }>(path))).items;
  }

  /** Says what a failure to reach the API server was a failure of. */
  async explained<T>(call: Promise<T>): Promise<T> {
    try {
      return await call;
    } catch (error) {
      if (error instanceof ApiError && error.status !== 401) throw error;
      const cause = typeof codeOf(error) === 'string' ? String(codeOf(error)) : messageOf(error);
      throw new Error(
        `Cannot use the cluster at ${this.config.getCurrentCluster()?.server} (${cause}). Check that kubectl can.`,
      );
    }
  }
}

/** Of the files in KUBECONFIG, kubectl passes over those that are missing, and the first to set a value wins. */
function load(config: KubeConfig, named: string | undefined): void {
  const listed = process.env.KUBECONFIG?.split(delimiter).filter(Boolean) ?? [];
  const files = named === undefined ? listed.filter((file) => existsSync(file)) : [named];
  try {
    if (named === undefined && listed.length === 0) return config.loadFromDefault();
    const parts = files.map((file) => {
      const part = new KubeConfig();
      part.loadFromFile(file);
      return part;
    });
    config.loadFromOptions({
      clusters: parts.flatMap(({ clusters }) => clusters),
      users: parts.flatMap(({ users }) => users),
      contexts: parts.flatMap(({ contexts }) => contexts),
      currentContext: parts.find(({ currentContext }) => currentContext)?.currentContext ?? '',
    });
  } catch (error) {
    // The parser's own words quote the file, which holds credentials.
    const cause = typeof codeOf(error) === 'string' ? String(codeOf(error)) : 'it is malformed';
    throw new Error(`Cannot read the kubeconfig (${cause}). Check it with: kubectl config view`);
  }
}
