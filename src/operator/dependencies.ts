import type { Connection } from '../api/connection.ts';
import { codeMapOf } from '../api/handler.ts';
import { API_GROUP } from '../api/names.ts';
import type { Source } from '../api/source.ts';
import type { Spec } from '../api/spec.ts';
import type { Access } from '../brokers/contract.ts';
import { isLocalFile, nameOf, secretNameOf } from '../brokers/index.ts';
import { ProblemError, type Problem } from '../common/problem.ts';
import type { ConfigMap } from '../kube/resources.ts';
import { digestOfCode, type Files } from '../kube/stored-rollout.ts';
import { SourceSlot, type SourceAccess } from '../supervisor/source-slot.ts';
import type { ClusterAccess } from './cluster.ts';
import { readAccess } from './secrets.ts';

const SECRET_HASH = `${API_GROUP}/secret-hash`;
const EARLIER_SECRET_MS = 60_000;

/** The handler's ConfigMap. */
export interface Code {
  digest: string;
  files: Partial<Files>;
}

export interface Resolved {
  source: SourceAccess;
  /** What is wrong with the handler's ConfigMap. */
  problem: Problem | undefined;
  code: Code | undefined;
  /** For the pods: a digest of the Secret, which a worker reads only as it starts. */
  annotations: Record<string, string>;
}

/** The Secrets and the ConfigMap that a group names, and the broker connection that follows from them. */
export class Dependencies {
  private readonly cluster: ClusterAccess;
  private readonly namespace: string;
  private readonly slot: SourceSlot;
  /** What was last laid over each Secret, for a source that the group no longer has. */
  private readonly connections = new Map<string, Connection | undefined>();

  constructor(cluster: ClusterAccess, namespace: string, startOffsets: string | undefined) {
    this.cluster = cluster;
    this.namespace = namespace;
    this.slot = new SourceSlot(startOffsets);
  }

  get startOffsets(): string | undefined {
    return this.slot.startOffsets;
  }

  /** Throws if this installation does not allow what the spec names. */
  check(spec: Spec): void {
    refuseLocalFile(spec.source);
    const ban = this.banOn(spec);
    if (ban) throw new ProblemError(ban.reason, ban.message);
  }

  /** `before` has the pods' present annotations. An object that is missing or unusable replaces no pod. */
  async resolve(spec: Spec, before: Record<string, string>, maxAgeMs: number): Promise<Resolved> {
    const { namespace, cluster } = this;
    refuseLocalFile(spec.source);
    const { connection } = spec;
    // A last good spec may be from before the ban. Its workers go on and can be paused, but its source is not read.
    const ban = this.banOn(spec);
    if (!ban) this.connections.set(secretNameOf(spec.source) ?? nameOf(spec.source), connection);
    const wanted = codeMapOf(spec.handler);
    const [{ access, hash: secretHash }, module] = await Promise.all([
      ban ? { access: { problem: ban }, hash: undefined } : readAccess(cluster, namespace, spec, maxAgeMs),
      wanted && cluster.userConfigMaps.get({ namespace, name: wanted.name }, maxAgeMs),
    ]);
    const source = await this.slot.open(spec, access);
    const problem = wanted && moduleProblem(wanted, module);
    return {
      source,
      problem,
      code: module && !problem ? { digest: digestOfCode(module), files: module } : undefined,
      annotations: {
        [SECRET_HASH]: ('monitor' in source ? secretHash : before[SECRET_HASH]) ?? 'none',
      },
    };
  }

  /** For a source that the group had before. */
  async accessTo(source: Source): Promise<Access> {
    refuseLocalFile(source);
    const connection = this.connections.get(secretNameOf(source) ?? nameOf(source));
    const { access } = await readAccess(
      this.cluster,
      this.namespace,
      { source, connection },
      EARLIER_SECRET_MS,
    );
    if ('problem' in access) throw new ProblemError(access.problem.reason, access.problem.message);
    return access;
  }

  close(): void {
    this.slot.close();
  }

  private banOn({ source, connection }: Spec): Problem | undefined {
    if (!this.cluster.forbidsConnection || !connection?.length) return undefined;
    const name = secretNameOf(source);
    const cure = `Remove it, and put its keys in ${name ? `Secret "${name}"` : 'a Secret that secretName names'}.`;
    return { reason: 'ConnectionForbidden', message: `This installation forbids spec.connection. ${cure}` };
  }
}

/** The CRD refuses it too, but the operator must never open a file that a manifest names. */
function refuseLocalFile(source: Source): void {
  if (isLocalFile(source))
    throw new ProblemError('InvalidSpec', 'spec.source: this source is for drover run only');
}

function moduleProblem(
  { name, key, field }: { name: string; key: string; field: string[] },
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
    message: `ConfigMap "${name}" has no key "${key}". Add it, or correct ${field.join('.')}.key.`,
  };
}
