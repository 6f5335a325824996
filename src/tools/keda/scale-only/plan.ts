// From a ScaledObject to the one scale-only group that takes its place, or to why there is none. Pure.
import { manifestSchema } from '../../../api/manifest.ts';
import { API_VERSION, KIND } from '../../../api/names.ts';
import { valueAt } from '../../../common/objects.ts';
import { isOn, KEDA_PAUSED, KEDA_PAUSED_REPLICAS } from '../../../api/keda.ts';
import { CARRIED, namesBesides, WHY_NOT } from '../convert.ts';
import type { KedaApp, ScaledObject } from '../objects.ts';
import { accessOf, type Access } from './connection.ts';
import { windowOf } from './cron.ts';
import { oneSourceOf, type Findings, type OneSource } from './source.ts';

const KEDA_COOLDOWN_S = 300;
/** The group's name is also a label's value. */
const MAX_NAME_LENGTH = 63;

export interface HandOver {
  group: object;
  name: string;
  namespace: string | undefined;
  /** As kubectl takes it. */
  workload: string;
  scaledObject: string;
  secret: { name: string; keys: Access['newSecret'] } | undefined;
  /** KEDA's annotations, as they are before the hand-over. */
  isPaused: boolean;
  pausedReplicas: string | undefined;
  restoresReplicas: boolean;
}

export interface Plan extends Findings {
  title: string;
  /** Why it can have no group. */
  obstacles: string[];
  /** Undefined if it stays with KEDA. */
  handOver: HandOver | undefined;
}

interface Options {
  /** For files that name none. */
  namespace?: string | undefined;
  /** Whether to accept losses. */
  partial?: boolean;
}

export function planHandOvers(apps: KedaApp[], options: Options): Plan[] {
  const plans = apps.map((app) => planOf(app, options));
  const ids = apps.map(
    ({ scaledObject: { metadata, spec } }) =>
      `${metadata.namespace ?? options.namespace}/${groupNameOf(spec)}`,
  );
  return plans.map((plan, index) => {
    if (ids.filter((id) => id === ids[index]).length === 1) return plan;
    const clash = 'Another ScaledObject is for a workload of the same name. Import only one of them.';
    return { ...plan, obstacles: [...plan.obstacles, clash], handOver: undefined };
  });
}

/** The workload's name, which an import for Drover's worker never takes. */
function groupNameOf({ scaleTargetRef }: ScaledObject['spec']): string {
  return scaleTargetRef.name.slice(0, MAX_NAME_LENGTH).replace(/[-.]+$/, '');
}

function planOf(app: KedaApp, options: Options): Plan {
  const { metadata, spec } = app.scaledObject;
  const { apiVersion = 'apps/v1', kind } = spec.scaleTargetRef;
  const namespace = metadata.namespace ?? options.namespace;
  const plan: Plan = {
    title: `ScaledObject ${namespace ? `${namespace}/` : ''}${metadata.name}`,
    obstacles: [],
    losses: [],
    toCheck: [],
    leftBehind: [],
    handOver: undefined,
  };
  const source = oneSourceOf(app, plan);
  if (!source) {
    const reasons =
      plan.losses.length > 0 ? plan.losses : ['It has only cron triggers, and a group needs a queue.'];
    return { ...plan, obstacles: reasons, losses: [] };
  }
  if (!/^(?:Deployment|StatefulSet)$/.test(kind) || !apiVersion.startsWith('apps/'))
    return {
      ...plan,
      obstacles: [
        `Its target is a ${kind} of ${apiVersion}. Drover scales Kubernetes' own Deployments and StatefulSets.`,
      ],
    };

  const handOver = handOverOf(app, source, namespace, plan);
  reviewSettings(app.scaledObject, handOver, plan);
  const faults = manifestSchema.safeParse(handOver.group).error?.issues ?? [];
  plan.obstacles.push(
    ...faults.map(({ path, message }) => `Its group would not be valid: ${path.join('.')}: ${message}.`),
  );
  return faults.length > 0 || (plan.losses.length > 0 && !options.partial) ? plan : { ...plan, handOver };
}

function handOverOf(
  app: KedaApp,
  source: OneSource,
  namespace: string | undefined,
  findings: Findings,
): HandOver {
  const { metadata, spec } = app.scaledObject;
  const { kind, name: target } = spec.scaleTargetRef;
  const name = groupNameOf(spec);
  const { connection, newSecret } = accessOf(source.keys, app);
  // KEDA's Secrets are not named as the source's, or Drover would read their other keys too.
  const secret = Object.keys(newSecret).length > 0 ? { name: `${name}-drover`, keys: newSecret } : undefined;
  if (secret)
    findings.toCheck.push(
      `No Secret in its namespace has the ${Object.keys(newSecret).join(' and ')}, so create Secret ${secret.name}, as shown below.`,
    );
  if (!app.template && Object.values(newSecret).some((place) => 'wanted' in place))
    findings.toCheck.push(
      `${kind} "${target}" could not be read. If its variables have what is missing, add its file, or import from the cluster.`,
    );
  const pausedReplicas = metadata.annotations?.[KEDA_PAUSED_REPLICAS];
  const schedule = scheduleOf(spec, findings);
  const group = {
    apiVersion: API_VERSION,
    kind: KIND,
    metadata: { name, namespace },
    spec: {
      scaleTargetRef: { kind, name: target },
      source: { [source.kind]: { secretName: secret?.name, ...source.fields } },
      connection: connection.length > 0 ? connection : undefined,
      scaling: {
        minReplicas: spec.minReplicaCount,
        maxReplicas: spec.maxReplicaCount,
        idleTimeout: `${spec.cooldownPeriod ?? KEDA_COOLDOWN_S}s`,
        messagesPerReplica: source.messagesPerReplica,
        schedule: schedule.length > 0 ? schedule : undefined,
      },
      replicas: pausedReplicas === undefined ? undefined : Number(pausedReplicas),
    },
  };
  return {
    group,
    name,
    namespace,
    workload: `${kind.toLowerCase()}/${target}`,
    scaledObject: `scaledobject/${metadata.name}`,
    secret,
    isPaused: isOn(metadata.annotations?.[KEDA_PAUSED]),
    pausedReplicas,
    restoresReplicas: valueAt(spec, ['advanced', 'restoreToOriginalReplicaCount']) === true,
  };
}

function scheduleOf({ triggers, maxReplicaCount }: ScaledObject['spec'], { losses }: Findings): object[] {
  return triggers.flatMap(({ type, metadata }, index) => {
    const window = type === 'cron' ? windowOf(metadata, maxReplicaCount) : [];
    if (typeof window !== 'string') return window;
    losses.push(`Trigger ${index + 1} (cron): ${window}.`);
    return [];
  });
}

function reviewSettings(
  { metadata: { annotations }, spec }: ScaledObject,
  { isPaused, pausedReplicas }: HandOver,
  { losses, toCheck, leftBehind }: Findings,
): void {
  if (valueAt(spec, ['advanced', 'scalingModifiers', 'formula']))
    losses.push('The formula in scalingModifiers: Drover follows the queues alone.');
  if (pausedReplicas !== undefined)
    toCheck.push(
      `It is paused at ${pausedReplicas}, and so is its group. Remove replicas from that to let it scale.`,
    );
  else if (isPaused) losses.push('Its pause: the group would start to scale the workload.');
  for (const name of [
    `${KEDA_PAUSED}-scale-in`,
    `${KEDA_PAUSED}-scale-out`,
    'autoscaling.keda.sh/force-activation',
  ])
    if (isOn(annotations?.[name])) losses.push(`The annotation ${name}: Drover has nothing like it.`);
  const settings = namesBesides(spec, CARRIED);
  leftBehind.push(
    ...settings.map((name) => `${name}: ${WHY_NOT.get(name) ?? 'Drover has nothing like it'}.`),
  );
}
