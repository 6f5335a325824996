// The annotations that pause a ScaledObject.

export const KEDA_PAUSED = 'autoscaling.keda.sh/paused';
export const KEDA_PAUSED_REPLICAS = 'autoscaling.keda.sh/paused-replicas';

/** KEDA takes any value for true that Go does not take for false. */
export function isOn(annotation: unknown): boolean {
  if (typeof annotation !== 'string') return annotation === true;
  return !/^(?:0|f|F|false|False|FALSE)$/.test(annotation);
}

/** Whether KEDA leaves the workload alone. With a number of replicas, it still sets the size. */
export function isKedaPaused(annotations: Record<string, unknown> = {}): boolean {
  return isOn(annotations[KEDA_PAUSED]) && !(KEDA_PAUSED_REPLICAS in annotations);
}
