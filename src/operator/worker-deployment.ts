import type { WorkerSpec } from '../api/spec.ts';
import { digest, isRecord, valueAt } from '../common/objects.ts';
import { messageOf, ProblemError } from '../common/problem.ts';
import { ApiError, hasStatus } from '../kube/client.ts';
import { buildDeployment, deploymentOf, TRIAL_LABELS, trialName } from '../kube/manifests/deployment.ts';
import { relabellingOf, type Labels } from '../kube/manifests/inherited-labels.ts';
import { merge } from '../kube/manifests/merge.ts';
import { buildPodTemplate } from '../kube/manifests/pod.ts';
import { DEPLOYMENTS, type Deployment, type Pod, type Ref } from '../kube/resources.ts';
import { codeItems, type Files } from '../kube/stored-rollout.ts';
import type { Track } from '../rollout/plan.ts';
import type { ClusterAccess } from './cluster.ts';
import { OwnedObject, type OwnerContext } from './owned-object.ts';
import { RefusedPods } from './refused-pods.ts';
import { withAdditions } from './template-additions.ts';

export interface DeploymentInputs {
  track: Track;
  /** The copies of handlers' code. */
  code: Files;
  /** Those of the group's that its objects get. */
  labels: Labels;
  /** For the pods, which a change replaces. */
  annotations: Record<string, string>;
  /** Whether a new worker would find its source and its handler. If not, no old one is given up for it. */
  couldWork: boolean;
}

/** Writes one of a group's Deployments. */
export class WorkerDeployment {
  readonly refusedPods: RefusedPods;
  private readonly cluster: ClusterAccess;
  private readonly context: OwnerContext;
  private readonly isTrial: boolean;
  private readonly ref: Ref;
  private readonly child: OwnedObject<Deployment>;
  /** What was last applied: a digest of the template as the spec has it, and the pods' labels by their origin. */
  private applied: { base: string; own: Labels; inherited: Labels } | undefined;

  constructor(cluster: ClusterAccess, context: OwnerContext, kind: 'main' | 'trial') {
    this.isTrial = kind === 'trial';
    this.ref = this.isTrial ? { ...context.owner, name: trialName(context.owner) } : context.owner;
    this.cluster = cluster;
    this.context = context;
    this.child = new OwnedObject(DEPLOYMENTS, cluster.cache.deployments, context);
    this.refusedPods = new RefusedPods(cluster.kube, this.latest);
  }

  get latest(): Deployment | undefined {
    return this.child.latest(this.ref);
  }

  /** `pods` have not ended, and the newest is first. A ProblemError means that the user has to act. */
  async converge(inputs: DeploymentInputs, replicas: number, pods: Pod[]): Promise<Deployment> {
    const live = this.latest;
    await this.refusedPods.update(live, pods, inputs.couldWork).catch((error: unknown) => {
      this.context.log.warn(`Refused pods could not be tried again: ${messageOf(error)}`);
    });
    try {
      return await this.apply(inputs, replicas, live);
    } catch (error) {
      const refusal = refusalOf(error, this.cluster.podDefaults.template !== undefined);
      // The last good template goes on scaling.
      if (refusal && live && live.spec?.replicas !== replicas)
        await this.context.kube.patch(DEPLOYMENTS, this.ref, { spec: { replicas } });
      throw refusal ?? error;
    }
  }

  /** Throws if Kubernetes finds the spec's template invalid, and there is a Deployment to fall back on. */
  async checkTemplate(spec: WorkerSpec): Promise<void> {
    const { kube, owner } = this.context;
    if (spec.template === undefined || !this.latest) return;
    const { image, podDefaults: defaults } = this.cluster;
    const deployment = buildDeployment(owner, 0, { spec, annotations: {}, image, defaults });
    await kube.apply(DEPLOYMENTS, deployment, { isDryRun: true }).catch((error: unknown) => {
      const refusal = refusalOf(error, defaults.template !== undefined);
      // Any other fault is for the real request to meet.
      if (refusal?.reason === 'InvalidTemplate') throw refusal;
    });
  }

  /** The patch, if any, for a pod that was made before the group's labels changed. */
  relabellingOf({ metadata }: Pod): object | undefined {
    return this.applied && relabellingOf(metadata, this.applied.inherited, this.applied.own);
  }

  private async apply(
    { track: { spec, revision }, code, labels, annotations }: DeploymentInputs,
    replicas: number,
    live: Deployment | undefined,
  ): Promise<Deployment> {
    const {
      isTrial,
      context: { owner },
    } = this;
    const { image, podDefaults: defaults } = this.cluster;
    const kept = { ...revision, codeItems: codeItems(code, revision.code) };
    const pod = buildPodTemplate(owner, { spec, annotations, image, defaults, revision: kept });
    const base = isTrial ? (merge(pod, { metadata: { labels: TRIAL_LABELS } }) as typeof pod) : pod;
    const own = base.metadata?.labels ?? {};
    // With null, the spec's template keeps a label from the pods.
    const stated = valueAt(spec.template, ['metadata', 'labels']);
    const taken = { ...own, ...(isRecord(stated) && stated) };
    const inherited = Object.fromEntries(
      Object.entries(labels).filter(([name]) => !Object.hasOwn(taken, name)),
    );
    const next = { base: digest(base), own, inherited };
    const isChanged = this.applied && this.applied.base !== next.base;
    const template = withAdditions({ base, isChanged, labels: inherited, live });
    // A canary that a second edit has outdated goes at once.
    const maxUnavailable = isTrial ? 1 : this.refusedPods.maxUnavailable(replicas);
    const result = await this.child.converge(
      deploymentOf(owner, { replicas, maxUnavailable, labels, template, isTrial }),
    );
    this.applied = next;
    return result;
  }
}

function refusalOf(error: unknown, hasDefaultTemplate: boolean): ProblemError | undefined {
  if (error instanceof ProblemError) return error;
  if (hasStatus(error, 403)) {
    const advice = "Check the namespace's quota and policies, and the operator's rights.";
    return new ProblemError(
      'DeploymentRefused',
      `Kubernetes forbids the Deployment. ${advice} ${messageOf(error)}`,
    );
  }
  // Server-side apply answers 500 to a field that is unknown or of the wrong type.
  if (!(
    error instanceof ApiError &&
    ([400, 422].includes(error.status) || error.message.includes('typed patch object'))
  ))
    return undefined;
  const templates = hasDefaultTemplate ? "spec.template, or the chart's workerTemplate" : 'spec.template';
  const advice = `Correct ${templates}; the worker's container is named worker.`;
  return new ProblemError('InvalidTemplate', `Kubernetes refused the Deployment. ${advice} ${error.message}`);
}
