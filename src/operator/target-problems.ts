// Why a scale-only group may not scale its target, or why that does no work. Pure.
import { KEDA_PAUSED, KEDA_PAUSED_REPLICAS } from '../api/keda.ts';
import { GROUP_LABEL, SCALED_BY_LABEL } from '../api/names.ts';
import { describeTarget, type ScaleTarget } from '../api/scale-target.ts';
import { messageOf, type Problem } from '../common/problem.ts';
import type { Autoscaler } from '../kube/autoscalers.ts';
import { hasStatus } from '../kube/client.ts';
import { MANAGED_BY } from '../kube/manifests/metadata.ts';
import type { Ref, Workload } from '../kube/resources.ts';
import { NONE_READY_MINUTES } from './unreadiness.ts';

export type Target = ScaleTarget & Ref;

const ENABLE = 'Upgrade the chart with --set rbac.scaleWorkloads=true';

export const NOT_ENABLED = {
  reason: 'ScalingNotEnabled',
  message: `This installation may not scale workloads that are not its own. ${ENABLE}`,
};

/** What the workload itself has against it. `claims` says whether another group exists and names the target. */
export function refusalBy(
  workload: Workload | undefined,
  target: Target,
  group: string,
  claims: (other: string) => boolean,
): Problem | undefined {
  const it = describeTarget(target);
  if (!workload)
    return {
      reason: 'TargetNotFound',
      message: `${it} does not exist in namespace ${target.namespace}. Create it, or correct spec.scaleTargetRef.`,
    };
  const { labels = {} } = workload.metadata;
  if (labels[MANAGED_BY] === 'drover' && labels[GROUP_LABEL])
    return conflict(
      `${it} runs Drover's own workers for ConsumerGroup "${labels[GROUP_LABEL]}". Name a workload of your own in spec.scaleTargetRef.`,
    );
  const named = labels[SCALED_BY_LABEL];
  if (named === group) return undefined;
  const label = `kubectl label ${argumentsFor(target)} ${SCALED_BY_LABEL}=${group}${named === undefined ? '' : ' --overwrite'}`;
  if (named && claims(named))
    return conflict(`ConsumerGroup "${named}" scales ${it}. To hand it to this group: ${label}`);
  const state = named ? `has opted in to "${named}", and not to this group` : 'has not opted in';
  return { reason: 'TargetNotOptedIn', message: `${it} ${state}. To let this group scale it: ${label}` };
}

export function scaledByAnother({ kind, name }: Autoscaler, target: Target): Problem {
  const object = argumentsFor({ kind, name, namespace: target.namespace });
  const cure =
    kind === 'ScaledObject'
      ? `paused or deleted: kubectl annotate ${object} ${KEDA_PAUSED}=true ${KEDA_PAUSED_REPLICAS}- --overwrite`
      : `deleted: kubectl delete ${object}`;
  return conflict(
    `${kind} "${name}" scales ${describeTarget(target)}. Drover takes over once that is ${cure}`,
  );
}

/** For a request that failed, without which it is not safe to scale. */
export function cannotTell(target: Target, error: unknown): Problem {
  const lead = `Drover does not scale ${describeTarget(target)} while it cannot read it, or tell whether an autoscaler has it.`;
  return hasStatus(error, 403)
    ? { reason: NOT_ENABLED.reason, message: `${lead} ${ENABLE}, to restore its rights. ${messageOf(error)}` }
    : { reason: 'ApiRequestFailed', message: `${lead} It is trying again. ${messageOf(error)}` };
}

export function podsRefusedOf(target: Target, cause: string): Problem {
  const advice = "Check the namespace's quota and policies.";
  return notReady(`Kubernetes refuses the pods of ${describeTarget(target)}. ${advice} ${cause}`);
}

export function noneReady(target: Target): Problem {
  return notReady(
    `No pod of ${describeTarget(target)} has stayed ready in the last ${NONE_READY_MINUTES} minutes. Look at its pods, and at its Events: kubectl describe ${argumentsFor(target)}`,
  );
}

function argumentsFor({ kind, name, namespace }: Ref & { kind: string }): string {
  return `${kind.toLowerCase()} ${name} -n ${namespace}`;
}

function conflict(message: string): Problem {
  return { reason: 'TargetConflict', message };
}

function notReady(message: string): Problem {
  return { reason: 'TargetNotReady', message };
}
