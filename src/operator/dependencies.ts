import { createHmac } from 'node:crypto';
import { API_GROUP } from '../api/names.ts';
import type { Spec } from '../api/spec.ts';
import type { Access } from '../brokers/contract.ts';
import { secretNameOf } from '../brokers/index.ts';
import { digest } from '../common/objects.ts';
import { ProblemError, type Problem } from '../common/problem.ts';
import type { ConfigMap, KubeSecret } from '../kube/resources.ts';
import { SourceSlot, type SourceAccess } from '../supervisor/source-slot.ts';
import type { ClusterAccess } from './cluster.ts';
import { resolverFor } from './resolver.ts';

const SECRET_HASH = `${API_GROUP}/secret-hash`;
const MODULE_HASH = `${API_GROUP}/module-hash`;

interface Resolved {
  source: SourceAccess;
  /** What is wrong with the handler's ConfigMap. */
  problem: Problem | undefined;
  /** For the pods: digests of the objects that a worker reads only as it starts. */
  annotations: Record<string, string>;
}

/** The Secret and the ConfigMap that a group names, and the broker connection that follows from them. */
export class Dependencies {
  private readonly cluster: ClusterAccess;
  private readonly namespace: string;
  private readonly slot: SourceSlot;

  constructor(cluster: ClusterAccess, namespace: string, startOffsets: string | undefined) {
    this.cluster = cluster;
    this.namespace = namespace;
    this.slot = new SourceSlot(startOffsets);
  }

  get startOffsets(): string | undefined {
    return this.slot.startOffsets;
  }

  /** `before` has the pods' present annotations. An object that is missing or unusable replaces no pod. */
  async resolve(spec: Spec, before: Record<string, string>, maxAgeMs: number): Promise<Resolved> {
    const { namespace, cluster } = this;
    const name = secretNameOf(spec.source);
    // The CRD refuses this too, but the operator must never open a file that a manifest names.
    if (name === undefined)
      throw new ProblemError('InvalidSpec', 'spec.source: this source is for drover run only');
    const wanted = spec.handler.module?.configMap;
    const [secret, module] = await Promise.all([
      cluster.userSecrets.get({ namespace, name }, maxAgeMs),
      wanted && cluster.userConfigMaps.get({ namespace, name: wanted.name }, maxAgeMs),
    ]);
    // Keyed, or anyone who can read a pod could test guesses at the password.
    const secretHash =
      secret &&
      createHmac('sha256', secret.metadata.uid)
        .update(JSON.stringify(secret.data ?? {}))
        .digest('hex')
        .slice(0, 16);
    const source = await this.slot.open(spec, this.accessBy(name, secret));
    const problem = wanted && moduleProblem(wanted, module);
    const moduleHash = problem ? before[MODULE_HASH] : module && digest([module.data, module.binaryData]);
    return {
      source,
      problem,
      annotations: {
        [SECRET_HASH]: ('monitor' in source ? secretHash : before[SECRET_HASH]) ?? 'none',
        [MODULE_HASH]: moduleHash ?? 'none',
      },
    };
  }

  close(): void {
    this.slot.close();
  }

  private accessBy(name: string, secret: KubeSecret | undefined): Access | { problem: Problem } {
    if (!secret) {
      const advice = `Create it: kubectl create secret generic ${name} -n ${this.namespace} --from-literal=url=...`;
      return { problem: { reason: 'SecretNotFound', message: `Secret "${name}" does not exist. ${advice}` } };
    }
    const entries = Object.entries(secret.data ?? {}).map(
      ([key, value]) => [key, Buffer.from(value, 'base64').toString()] as const,
    );
    return { secret: { name, data: Object.fromEntries(entries) }, resolver: resolverFor(this.namespace) };
  }
}

function moduleProblem(
  { name, key }: { name: string; key: string },
  found: ConfigMap | undefined,
): Problem | undefined {
  const reason = 'HandlerNotFound';
  if (!found)
    return {
      reason,
      message: `ConfigMap "${name}" does not exist. Create it: kubectl create configmap ${name} --from-file=${key}`,
    };
  if (Object.hasOwn({ ...found.data, ...found.binaryData }, key)) return undefined;
  return {
    reason,
    message: `ConfigMap "${name}" has no key "${key}". Add it, or correct handler.module.configMap.key.`,
  };
}
