// Makes one source of a ScaledObject's triggers, since a workload can have only one group. Pure.
import { isDeepStrictEqual } from 'node:util';
import { isRecord } from '../../../common/objects.ts';
import { CARRIED_OF_AUTHENTICATION, CARRIED_OF_TRIGGER, namesBesides } from '../convert.ts';
import type { Authentication, KedaApp } from '../objects.ts';
import { containersOf, Parameters, variablesOf, type Parameter } from '../parameters.ts';
import { isSameBroker } from '../same-broker.ts';
import { managementKeys } from './management.ts';
import { readTrigger, type Consumer, type Reading } from './readings.ts';

export interface Findings {
  /** What KEDA scales on, and the group would not. */
  losses: string[];
  toCheck: string[];
  leftBehind: string[];
}

export interface OneSource {
  kind: string;
  fields: Record<string, unknown>;
  keys: Record<string, Parameter | undefined>;
  messagesPerReplica: number | undefined;
}

/** The first trigger that can be a source chooses the broker. */
export function oneSourceOf(app: KedaApp, findings: Findings): OneSource | undefined {
  const [container] = containersOf(app);
  const consumer = { container, variables: variablesOf(container, app.data) };
  const readings = readTriggers(app, consumer, findings);
  const [first] = readings;
  if (!first) return undefined;
  const [kind] = first.source;
  findings.toCheck.push(...readings.flatMap(({ notes }) => notes));
  const queues = [...new Set(readings.flatMap((reading) => reading.queues))];
  const management = kind === 'rabbitmq' ? readings.find(({ server }) => server)?.server : undefined;
  const keys = { ...(readings.find(({ secret }) => secret.url) ?? first).secret };
  if (management) Object.assign(keys, managementKeys(management, keys, consumer, findings.toCheck));
  else if (kind === 'rabbitmq')
    findings.toCheck.push(
      'Over AMQP alone, a busy workload with an empty queue looks idle, to KEDA too. Add { key: managementUrl, value: "http://HOST:15672" } to connection, and remove messagesPerReplica.',
    );

  // With the management API, as on Kafka, Drover finds out what a pod can do.
  const thresholds = management
    ? []
    : readings.map(({ threshold }) => Number(threshold)).filter((value) => value > 0);
  if (thresholds.length > 0 && queues.length > 1)
    findings.toCheck.push(
      'KEDA follows the longest queue, and Drover the sum of all. messagesPerReplica is the lowest of the targets.',
    );
  return {
    kind,
    fields: { ...queueFields(first, queues), ...first.source[1] },
    keys,
    messagesPerReplica: thresholds.length > 0 ? Math.max(1, Math.round(Math.min(...thresholds))) : undefined,
  };
}

function readTriggers(
  app: KedaApp,
  consumer: Consumer,
  { losses, toCheck, leftBehind }: Findings,
): Reading[] {
  const readings: Reading[] = [];
  for (const [index, trigger] of app.scaledObject.spec.triggers.entries()) {
    const { type, authenticationRef: ref } = trigger;
    if (type === 'cron') continue;
    const authentication = app.authentications[index];
    const given = new Parameters(trigger, authentication, containersOf(app), app.data);
    for (const [name, provider] of keptInVaults(authentication))
      given.add(name, { wanted: `what KEDA reads from ${provider} as ${name}` });
    const reading = readTrigger(type, given, consumer);
    const fault = reading
      ? (reading.fault ?? misfitOf(reading, readings))
      : 'Drover scales only on queues and schedules';
    if (fault || !reading) {
      losses.push(`Trigger ${index + 1} (${type}): ${fault}.`);
      continue;
    }
    readings.push(reading);
    const unread = [...given.unused(), ...namesBesides(trigger, CARRIED_OF_TRIGGER)];
    if (unread.length > 0) leftBehind.push(`Of the ${type} trigger: ${unread.join(', ')}.`);
    if (ref && !authentication)
      toCheck.push(
        `${ref.kind} "${ref.name}" was not found. Add its login under connection, or import from the cluster.`,
      );
    const provider = isRecord(authentication?.podIdentity)
      ? String(authentication.podIdentity.provider)
      : 'none';
    if (!/^(?:none|aws.*)$/.test(provider))
      toCheck.push(`podIdentity: Drover cannot log in by ${provider}. Add a login under connection.`);
  }
  return readings;
}

/** Vault and the clouds' secret stores all list their parameters under `secrets`. */
function keptInVaults(authentication: Authentication | undefined): [name: string, provider: string][] {
  return namesBesides(authentication ?? {}, CARRIED_OF_AUTHENTICATION).flatMap((provider) => {
    const settings = authentication?.[provider];
    const secrets: unknown[] = isRecord(settings) && Array.isArray(settings.secrets) ? settings.secrets : [];
    return secrets.filter(isRecord).map(({ parameter }): [string, string] => [String(parameter), provider]);
  });
}

function misfitOf(reading: Reading, earlier: Reading[]): string | undefined {
  if (!earlier.every((other) => isSameBroker(other, reading)))
    return 'it has another broker or login than an earlier trigger, and a group has one';
  if (!earlier.every((other) => isDeepStrictEqual(other.source, reading.source)))
    return 'it cannot share a source with an earlier trigger, since they differ in more than the queue';
  const most = reading.source[0] === 'kafka' ? 64 : 10;
  const queues = new Set([...earlier, reading].flatMap((one) => one.queues));
  return queues.size > most ? `a group has at most ${most} queues` : undefined;
}

function queueFields({ source: [kind, { group }] }: Reading, queues: string[]): object {
  if (kind === 'kafka') return { topics: queues };
  if (queues.length > 1) return { queues };
  const ofRedis = group === undefined ? 'list' : 'stream';
  return queues.length === 0 ? {} : { [kind === 'redis' ? ofRedis : 'queue']: queues[0] };
}
