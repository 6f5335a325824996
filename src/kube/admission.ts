// Whether Kubernetes admits the pods of a Deployment.
import type { Problem } from '../common/problem.ts';
import { ApiError, type Kube } from './client.ts';
import { pathOf, PODS, type Deployment, type Workload } from './resources.ts';

/** A webhook has ten seconds by default. */
const TIMEOUT_MS = 15_000;
/** These refuse the question, not the pod. */
const CANNOT_ASK = /cannot create resource "pods"|does not support dry run/;

/** Why Kubernetes failed to create a pod, if it is still short of one for that. */
export function replicaFailureOf(workload: Workload | undefined): string | undefined {
  const failure = workload?.status?.conditions?.find(
    ({ type, status }) => type === 'ReplicaFailure' && status === 'True',
  );
  return failure && (failure.message ?? '');
}

export function podsRefusedFor(cause: string): Problem {
  const advice = "Check template and the namespace's quota and policies.";
  return { reason: 'PodsRefused', message: `Kubernetes refuses the pods. ${advice} ${cause}` };
}

/** Asks with a dry run, which creates nothing. Undefined where that is not allowed. */
export async function dryRunPod(
  kube: Kube,
  { metadata: { name, namespace, uid }, spec }: Deployment,
): Promise<{ refusal?: string } | undefined> {
  const { labels, annotations } = spec?.template.metadata ?? {};
  // Policies often refuse a pod that no controller owns. A fixed name keeps the words of a refusal the same.
  const owner = { apiVersion: 'apps/v1', kind: 'ReplicaSet', name: `${name}-dryrun`, uid, controller: true };
  const metadata = {
    name: `${owner.name}-0`,
    generateName: `${owner.name}-`,
    labels: { ...labels, 'pod-template-hash': 'dryrun' },
    annotations,
    ownerReferences: [owner],
  };
  const body = { apiVersion: 'v1', kind: 'Pod', metadata, spec: spec?.template.spec };
  try {
    await kube.call(`${pathOf(PODS, { namespace })}?dryRun=All`, {
      method: 'POST',
      body,
      timeoutMs: TIMEOUT_MS,
    });
    return {};
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return CANNOT_ASK.test(error.message) ? undefined : { refusal: error.message };
  }
}

/** A webhook picks its own status. One that is down and fails closed refuses every pod. */
function isRefusal(error: unknown): error is ApiError {
  return (
    error instanceof ApiError && ([400, 403, 422].includes(error.status) || /webhook "/.test(error.message))
  );
}
