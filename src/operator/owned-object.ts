import { API_GROUP } from '../api/names.ts';
import type { Logger } from '../common/log.ts';
import { digest } from '../common/objects.ts';
import { ProblemError, type Problem } from '../common/problem.ts';
import { hasStatus, type Kube } from '../kube/client.ts';
import type { Informer } from '../kube/informer.ts';
import { foreignPodFields, trimManagedFields } from '../kube/managed-fields.ts';
import { belongsTo, isOwnedBy, type Manifest, type Owner } from '../kube/manifests/metadata.ts';
import { keyOf, type KubeObject, type Ref, type Resource } from '../kube/resources.ts';
import { contains, touchesOurFields, withForeignItems, type PodSpec } from './drift.ts';
import { revertedEdit, SAME_WARNING_MS } from './reverted-edit.ts';

/** A digest of the manifest, bar its size. It tells the next operator that nothing has been taken out since. */
const APPLIED = `${API_GROUP}/applied`;

interface ObjectContent {
  spec?: { selector?: object; replicas?: number; template?: { spec?: PodSpec } };
  data?: unknown;
  binaryData?: unknown;
}

export interface OwnerContext {
  kube: Kube;
  owner: Owner;
  /** As an Event. */
  warn: (warning: Problem) => void;
  log: Logger;
}

/** One object that a group owns. It is written when the manifest changes, or when someone else has changed it. */
export class OwnedObject<T extends KubeObject & ObjectContent> {
  private readonly kube: Kube;
  private readonly resource: Resource<T>;
  private readonly informer: Informer<T>;
  private readonly owner: Owner;
  private readonly warn: OwnerContext['warn'];
  private isKnownUnadopted = false;
  private lastReverted = { message: '', at: -Infinity };
  /** The object as Drover left it. Unknown after a write has failed, since that may have changed it all the same. */
  private left: T | undefined;
  private applied: { version: string; result: T } | undefined;

  constructor(resource: Resource<T>, informer: Informer<T>, { kube, owner, warn }: OwnerContext) {
    this.kube = kube;
    this.resource = resource;
    this.informer = informer;
    this.owner = owner;
    this.warn = warn;
  }

  /** As cached, or as last written if the watch has yet to deliver that. */
  latest(ref: Ref): T | undefined {
    const live = this.informer.get(keyOf(ref));
    const written = this.applied?.result;
    if (written && live && isOlder(live, written)) return written;
    return live && belongsTo(live, this.owner) ? live : undefined;
  }

  /** Gives the object as it is now. */
  async converge(given: Manifest & ObjectContent): Promise<T> {
    const stamp = digest({ ...given, spec: { ...given.spec, replicas: 0 } });
    const manifest = { ...given, metadata: { ...given.metadata, annotations: { [APPLIED]: stamp } } };
    const version = `${stamp} ${given.spec?.replicas}`;
    const live = await this.find(manifest);
    const { left } = this;
    this.left = undefined;
    const result = (live && this.upToDate(live, manifest, version)) ?? (await this.write(manifest, live));
    [this.applied, this.left] = [{ version, result }, result];
    if (left && live && given.kind === 'Deployment') this.reportReverted(left, live, result);
    return result;
  }

  private reportReverted(left: T, found: T, written: T): void {
    if (found === left || found.metadata.uid !== left.metadata.uid || isOlder(found, left)) return;
    const specs = { left: left.spec ?? {}, found: found.spec ?? {}, written: written.spec ?? {} };
    const warning = revertedEdit(this.owner, written.metadata.name, specs);
    const { message, at } = this.lastReverted;
    if (!warning || (warning.message === message && performance.now() - at < SAME_WARNING_MS)) return;
    this.lastReverted = { message: warning.message, at: performance.now() };
    this.warn(warning);
  }

  private async find({ kind, metadata }: Manifest): Promise<T | undefined> {
    const live = this.informer.get(keyOf(metadata)) ?? (await this.kube.get(this.resource, metadata));
    if (!live || belongsTo(live, this.owner)) return live;
    throw new ProblemError(
      'NameTaken',
      `A ${kind} named "${metadata.name}" exists and is not this group's. Delete it, or give the group another name.`,
    );
  }

  /** The newest state of the object, if that needs no writing. */
  private upToDate(live: T, manifest: Manifest & ObjectContent, version: string): T | undefined {
    if (!this.applied) return matches(live, manifest) ? live : undefined;
    const { result } = this.applied;
    if (this.applied.version !== version) return undefined;
    if (isOlder(live, result)) return result;
    return live === result || fingerprint(live) === fingerprint(result) ? live : undefined;
  }

  private async write(manifest: Manifest & ObjectContent, before: T | undefined): Promise<T> {
    const result = trimManagedFields(await this.apply(manifest, before));
    const [ours, live] = [manifest.spec?.template?.spec, result.spec?.template?.spec];
    if (!ours || !live || !hasForeignEdits(result, manifest)) return result;
    // Applying takes back our own fields, but leaves what someone has added to them.
    const replacement = { op: 'replace', path: '/spec/template/spec', value: withForeignItems(ours, live) };
    return trimManagedFields(await this.kube.patch(this.resource, manifest.metadata, [replacement]));
  }

  /** Some clusters, OpenShift among them, let only those who may delete an object change its owner. */
  private async apply(manifest: Manifest, before: T | undefined): Promise<T> {
    try {
      return await this.kube.apply(this.resource, manifest);
    } catch (error) {
      if (!before || isOwnedBy(before, this.owner) || !hasStatus(error, 403)) throw error;
      const { ownerReferences = [] } = before.metadata;
      const { kind, metadata } = manifest;
      const unowned = { ...manifest, metadata: { ...metadata, ownerReferences } };
      const result = await this.kube.apply(this.resource, unowned);
      if (this.isKnownUnadopted) return result;
      this.isKnownUnadopted = true;
      this.warn({
        reason: 'NotAdopted',
        message: `${kind} "${metadata.name}" is from an earlier group of this name. It is in use, but may outlive this group, since Kubernetes forbids a change of owner. Delete it, and Drover makes it anew.`,
      });
      return result;
    }
  }
}

function matches(live: KubeObject & ObjectContent, manifest: Manifest & ObjectContent): boolean {
  const { metadata, spec, data, binaryData } = manifest;
  // The API server leaves `paused` out while it is false.
  const stored = { ...live, spec: { paused: false, ...live.spec } };
  return contains(stored, { metadata, spec, data, binaryData }) && !hasForeignEdits(live, manifest);
}

function hasForeignEdits(live: KubeObject, { spec }: ObjectContent): boolean {
  return foreignPodFields(live).some((fields) => touchesOurFields(fields, spec?.template?.spec ?? {}));
}

/** The watch has yet to deliver our own write. */
function isOlder(live: KubeObject, written: KubeObject): boolean {
  return (
    live.metadata.uid === written.metadata.uid &&
    Number(live.metadata.resourceVersion) < Number(written.metadata.resourceVersion)
  );
}

function fingerprint({ metadata, spec, data, binaryData }: KubeObject & ObjectContent): string {
  return JSON.stringify([metadata.uid, metadata.labels, metadata.ownerReferences, spec, data, binaryData]);
}
