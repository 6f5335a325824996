// What the files show of why the operator would refuse a scale-only group's workload.
import { isKedaPaused, KEDA_PAUSED } from '../api/keda.ts';
import { SCALED_BY_LABEL } from '../api/names.ts';
import { describeTarget, type ScaleTarget } from '../api/scale-target.ts';
import { isRecord, valueAt } from '../common/objects.ts';
import type { Finding, Located } from './documents.ts';
import type { GroupPlan, Plan } from './plan.ts';

/** A workload that is not in the files is no fault, since most are kept elsewhere. */
export function checkScaleTargets({ groups, objects }: Plan, usualNamespace = 'default'): Finding[] {
  const all = [...groups.values()];
  return all.flatMap((group) => {
    const { namespace, spec } = group;
    if (!spec.scaleTargetRef) return [];
    const neighbours = objects.filter(
      ({ value }) => (valueAt(value, ['metadata', 'namespace']) || usualNamespace) === namespace,
    );
    const origins = all.filter((other) => other !== group).map(({ origin }) => origin);
    return [
      ...checkLabel(group, spec.scaleTargetRef, neighbours),
      ...checkRivals(
        group,
        spec.scaleTargetRef,
        neighbours.filter((object) => origins.includes(object) || isAutoscaler(object)),
      ),
    ];
  });
}

function checkLabel({ name }: GroupPlan, target: ScaleTarget, objects: Located[]): Finding[] {
  const labelOf = ({ value }: Located, ...path: string[]): unknown =>
    valueAt(value, [...path, 'metadata', 'labels', SCALED_BY_LABEL]);
  // A patch of Kustomize's may be what has the label.
  const copies = objects.filter(
    (object) => object.value.kind === target.kind && nameOf(object) === target.name,
  );
  const [workload] = copies;
  if (!workload || copies.some((copy) => labelOf(copy) === name)) return [];
  const onPods = labelOf(workload, 'spec', 'template') === name ? ' here, and not only on its pods' : '';
  const message = `group "${name}" may not scale ${describeTarget(target)} yet. Set the label ${SCALED_BY_LABEL}: ${name}${onPods}`;
  return [workload.at(['metadata', 'labels'], message)];
}

function checkRivals({ origin }: GroupPlan, target: ScaleTarget, scalers: Located[]): Finding[] {
  return scalers
    .filter(({ value }) => {
      const named = (field: string): unknown => valueAt(value, ['spec', 'scaleTargetRef', field]);
      return named('name') === target.name && (named('kind') ?? 'Deployment') === target.kind;
    })
    .map((rival) => {
      const { kind } = rival.value;
      const cure =
        kind === 'ScaledObject'
          ? `Give it the annotation ${KEDA_PAUSED}: "true" and no paused-replicas, or remove it`
          : 'Remove one of the two';
      const message = `${String(kind)} "${String(nameOf(rival))}" scales ${describeTarget(target)} too, and a workload can have only one scaler. ${cure}`;
      return origin.at(['spec', 'scaleTargetRef'], message);
    });
}

function isAutoscaler({ value }: Located): boolean {
  if (value.kind !== 'ScaledObject') return value.kind === 'HorizontalPodAutoscaler';
  const annotations = valueAt(value, ['metadata', 'annotations']);
  return !isRecord(annotations) || !isKedaPaused(annotations);
}

function nameOf({ value }: Located): unknown {
  return valueAt(value, ['metadata', 'name']);
}
