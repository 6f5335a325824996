// The workloads that a scale-only group can name, and the little that Drover keeps of one. Pure.
import type { ScaleTarget } from '../api/scale-target.ts';
import { DEPLOYMENTS, STATEFUL_SETS, type Resource, type Workload } from './resources.ts';

export const WORKLOADS: Record<ScaleTarget['kind'], Resource<Workload>> = {
  Deployment: DEPLOYMENTS,
  StatefulSet: STATEFUL_SETS,
};

/** Its pod template is large, and may hold credentials. */
export function trimWorkload({ metadata, spec, status }: Workload): Workload {
  const { name, namespace, uid, resourceVersion, labels } = metadata;
  return {
    metadata: { name, namespace, uid, resourceVersion, labels },
    spec: { replicas: spec?.replicas, selector: spec?.selector },
    status: {
      replicas: status?.replicas,
      readyReplicas: status?.readyReplicas,
      conditions: status?.conditions?.filter(({ type }) => type === 'ReplicaFailure'),
    },
  };
}

export function sizeOf(workload: Workload | undefined): number {
  return workload?.spec?.replicas ?? 0;
}

/** As `kubectl -l` takes it. */
export function selectorOf({ spec }: Workload): string {
  const { matchLabels = {}, matchExpressions = [] } = spec?.selector ?? {};
  const expressions = matchExpressions.map(({ key, operator, values }) =>
    values?.length
      ? `${key} ${operator.toLowerCase()} (${values.join()})`
      : `${operator === 'DoesNotExist' ? '!' : ''}${key}`,
  );
  return [...Object.entries(matchLabels).map((pair) => pair.join('=')), ...expressions].join();
}
