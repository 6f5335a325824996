// From a ScaledObject to a ConsumerGroup for each queue that it scales on. Pure.
import { isDeepStrictEqual } from 'node:util';
import { manifestSchema } from '../../api/manifest.ts';
import { API_VERSION, KIND } from '../../api/names.ts';
import { KEDA_PAUSED, KEDA_PAUSED_REPLICAS } from '../../api/keda.ts';
import { CLUSTER_WIDE, type Container, type KedaApp, type ScaledObject } from './objects.ts';
import { containersOf, Parameters } from './parameters.ts';
import { UNKNOWN, type Conversion } from './conversion.ts';
import { isSameBroker } from './same-broker.ts';
import { secretCommand } from './secret-command.ts';
import { CONVERTERS } from './triggers.ts';
import { workloadOf } from './workload.ts';

export const CARRIED = new Set([
  'scaleTargetRef',
  'minReplicaCount',
  'maxReplicaCount',
  'cooldownPeriod',
  'triggers',
]);
export const CARRIED_OF_TRIGGER = new Set(['type', 'name', 'metadata', 'authenticationRef']);
export const CARRIED_OF_AUTHENTICATION = new Set(['secretTargetRef', 'configMapTargetRef', 'env']);
export const WHY_NOT = new Map([
  ['pollingInterval', 'Drover reads the source about once a second'],
  ['idleReplicaCount', 'minReplicas holds at rest too, so set that to 0 to rest at no workers'],
  ['fallback', 'a group keeps its size while its source cannot be read'],
  ['advanced', 'there is no HPA to configure'],
]);
/** Of a group's 63 characters, the rest are for suffixes. */
const MAX_NAME_LENGTH = 54;

export interface Import {
  groups: object[];
  /** Each as its words. */
  secretCommands: string[][];
  /** What the user's container has to do differently. */
  changes: string[];
  toCheck: string[];
  leftBehind: string[];
}

export function convert(app: KedaApp): Import {
  const { metadata, spec } = app.scaledObject;
  const containers = containersOf(app);
  const workload = workloadOf(app.template, containers[0]);
  const result: Import = {
    groups: [],
    secretCommands: [],
    changes: workload.changes,
    toCheck: [],
    leftBehind: [],
  };
  if (!app.template)
    result.leftBehind.push(
      `scaleTargetRef: ${spec.scaleTargetRef.kind} "${spec.scaleTargetRef.name}" was not found as a Deployment.`,
    );

  // The old Deployment keeps its name while both run.
  const base = metadata.name.slice(0, MAX_NAME_LENGTH).replace(/[-.]+$/, '');
  const stem = base === spec.scaleTargetRef.name ? `${base}-group` : base;
  for (const [index, conversion] of convertTriggers(app, containers, result).entries()) {
    const name = index === 0 ? stem : `${stem}-${index + 1}`;
    const [kind, fields] = conversion.source;
    const unknown = Object.keys(fields).filter((field) => [fields[field]].flat().includes(UNKNOWN));
    const isPaused = conversion.isPaused || unknown.length > 0;
    const hasSecret = Object.values(conversion.secret).some(Boolean);
    const group = {
      apiVersion: API_VERSION,
      kind: KIND,
      metadata: { name, namespace: metadata.namespace },
      spec: {
        source: { [kind]: { ...(hasSecret && { secretName: `${name}-broker` }), ...fields } },
        handler: { http: { url: `http://127.0.0.1:${workload.port}/` } },
        concurrency: 1,
        ...scalingOf(app.scaledObject),
        ...(isPaused && { paused: true }),
        template: workload.template,
      },
    };
    result.groups.push(group);
    if (hasSecret)
      result.secretCommands.push(secretCommand(`${name}-broker`, metadata.namespace, conversion.secret));
    result.toCheck.push(
      ...conversion.notes.map((note) => `${name}: ${note}`),
      ...unknown.map(
        (field) =>
          `${name}: spec.source.${kind}.${field}: the ScaledObject does not say. Replace ${UNKNOWN}.`,
      ),
      ...(manifestSchema.safeParse(group).error?.issues ?? []).map(
        ({ path, message }) => `${name}: ${path.join('.')}: ${message}.`,
      ),
      ...(isPaused ? [`Group ${name} is paused. Remove paused once the above is done.`] : []),
    );
    if (conversion.threshold)
      result.leftBehind.push(
        `The ${kind} target of ${conversion.threshold} for each replica of ${name}: Drover scales on how long the work takes. To keep it, set scaling.messagesPerReplica.`,
      );
  }
  if (result.groups.length > 1)
    result.toCheck.push('Each group has the whole of minReplicaCount and maxReplicaCount. Share them out.');
  result.leftBehind.push(...unreadSettings(app.scaledObject), ...workload.leftBehind);
  return result;
}

function convertTriggers(
  { scaledObject, authentications }: KedaApp,
  containers: Container[],
  { leftBehind }: Import,
): Conversion[] {
  const conversions: Conversion[] = [];
  for (const [index, trigger] of scaledObject.spec.triggers.entries()) {
    const { type, authenticationRef: ref } = trigger;
    const converter = CONVERTERS.get(type);
    if (!converter) {
      leftBehind.push(`The ${type} trigger: Drover's sources are ${[...CONVERTERS.keys()].join(', ')}.`);
      continue;
    }
    const authentication = authentications[index];
    const parameters = new Parameters(trigger, authentication, containers);
    const conversion = converter(parameters);
    if (!conversions.some((earlier) => takesTopics(earlier, conversion) || takesQueue(earlier, conversion)))
      conversions.push(conversion);

    const unread = [...parameters.unused(), ...namesBesides(trigger, CARRIED_OF_TRIGGER)];
    if (unread.length > 0) leftBehind.push(`Of the ${type} trigger: ${unread.join(', ')}.`);
    const providers = namesBesides(authentication ?? {}, CARRIED_OF_AUTHENTICATION);
    if (ref && (!authentication || providers.length > 0))
      leftBehind.push(
        `${ref.kind} "${ref.name}": ${authentication ? providers.join(', ') : 'it was not found'}. Add its login to the Secret.`,
      );
    if (ref?.kind === CLUSTER_WIDE && authentication)
      conversion.notes.push(
        `${ref.kind} "${ref.name}" has its Secrets in KEDA's namespace: name that after each inner kubectl.`,
      );
  }
  return conversions;
}

/** Kafka's triggers have a topic each, but one consumer group must be one group's. */
function takesTopics(earlier: Conversion, later: Conversion): boolean {
  const [[kind, ours], [, theirs]] = [earlier.source, later.source];
  if (kind !== 'kafka' || ours.group !== theirs.group || !isDeepStrictEqual(earlier.secret, later.secret))
    return false;
  ours.topics = [...new Set([ours.topics, theirs.topics].flat())];
  return true;
}

/** A queue may have a trigger for its depth and another for its rate. */
function takesQueue(earlier: Conversion, later: Conversion): boolean {
  const isNamed = !Object.values(later.source[1]).flat().includes(UNKNOWN);
  if (!isNamed || !isDeepStrictEqual(earlier.source, later.source) || !isSameBroker(earlier, later))
    return false;
  // Of RabbitMQ's two addresses, the group needs the one for AMQP.
  if (earlier.server && !later.server)
    Object.assign(earlier, { secret: later.secret, notes: later.notes, server: undefined });
  earlier.threshold ??= later.threshold;
  return true;
}

function scalingOf({ metadata: { annotations }, spec }: ScaledObject): object {
  const pinned = annotations?.[KEDA_PAUSED_REPLICAS];
  return {
    scaling: {
      minReplicas: spec.minReplicaCount,
      maxReplicas: spec.maxReplicaCount,
      idleTimeout: spec.cooldownPeriod === undefined ? undefined : `${spec.cooldownPeriod}s`,
    },
    replicas: pinned === undefined ? undefined : Number(pinned),
  };
}

function unreadSettings({ metadata, spec }: ScaledObject): string[] {
  const pauses = Object.keys(metadata.annotations ?? {}).filter(
    (name) => name.startsWith(KEDA_PAUSED) && name !== KEDA_PAUSED_REPLICAS,
  );
  return [
    ...namesBesides(spec, CARRIED).map(
      (name) => `${name}: ${WHY_NOT.get(name) ?? 'Drover has nothing like it'}.`,
    ),
    ...pauses.map((name) => `${name}: to hold a group at one size, set replicas.`),
  ];
}

export function namesBesides(object: object, known: Set<string>): string[] {
  return Object.keys(object).filter((name) => !known.has(name));
}
