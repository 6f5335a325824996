// Points spec.connection at the Secrets that KEDA reads. No password is copied. Pure.
import type { Connection } from '../../../api/connection.ts';
import type { KedaApp } from '../objects.ts';
import { containersOf, literalOf, variablesOf, type KeyRef, type Parameter } from '../parameters.ts';
import type { FieldRef } from '../secret-command.ts';

/** Any other key may be a credential. */
const PUBLIC_KEYS = new Set([
  'url',
  'managementUrl',
  'endpoint',
  'host',
  'port',
  'vhost',
  'database',
  'region',
  'username',
  'sentinelMaster',
  'sentinelUsername',
  'sslmode',
  'tlsVerify',
  'ca.crt',
  'saslMechanism',
  'oauthTokenUrl',
  'oauthClientId',
  'oauthScope',
  'oauthExtensions',
]);
/** A login in an address, or in the options that follow it. */
const LOGIN = /@|(?:pass|pwd|secret|token|key|auth|sig)\w{0,20}\s{0,9}=/i;
/** Drover logs in to RabbitMQ as guest unless it is told otherwise. */
const GUEST = /^(amqps?:\/\/)guest:guest@/;

export interface Access {
  connection: Connection;
  /** What no Secret in the namespace holds yet. */
  newSecret: Record<string, Parameter | FieldRef>;
}

export function accessOf(keys: Record<string, Parameter | undefined>, app: KedaApp): Access {
  const access: Access = { connection: [], newSecret: {} };
  for (const [key, given] of Object.entries(keys)) {
    if (!given) continue;
    const value = key === 'url' ? literalOf(given)?.replace(GUEST, '$1') : literalOf(given);
    if (value !== undefined && PUBLIC_KEYS.has(key) && !LOGIN.test(value)) {
      access.connection.push({ key, value });
      continue;
    }
    const place = 'text' in given ? placeOf(given.text, app) : given;
    if ('kind' in place && place.kind === 'secret' && !place.isInKedasNamespace)
      access.connection.push({ key, secretKeyRef: { name: place.name, key: place.key } });
    else access.newSecret[key] = place;
  }
  return access;
}

/** Where the cluster has a credential that KEDA was given as plain text. A Secret of the workload's is best. */
function placeOf(text: string, app: KedaApp): Parameter | FieldRef {
  const { metadata, spec } = app.scaledObject;
  const containers = containersOf(app);
  const places: (KeyRef | FieldRef)[] = [
    ...variablesOf(containers[0], app.data).flatMap(([, parameter]) =>
      'kind' in parameter && parameter.known === text ? [parameter] : [],
    ),
    ...spec.triggers.flatMap((trigger, index) =>
      keysWith(text, trigger.metadata)
        .filter((key) => /^\w+$/.test(key))
        .map((key) => ({
          object: `scaledobject/${metadata.name}`,
          jsonPath: `.spec.triggers[${index}].metadata.${key}`,
        })),
    ),
    ...containers.flatMap(({ name: container, env = [] }) =>
      env
        .filter(({ value }) => value === text)
        .map(({ name }) => ({
          object: `${spec.scaleTargetRef.kind.toLowerCase()}/${spec.scaleTargetRef.name}`,
          jsonPath: `.spec.template.spec.containers[?(@.name==${JSON.stringify(container)})].env[?(@.name==${JSON.stringify(name)})].value`,
        })),
    ),
    ...[...(app.data ?? [])].flatMap(([object, values]) => {
      const [kind, name = ''] = object.split('/');
      return kind === 'configmap' ? keysWith(text, values).map((key): KeyRef => ({ kind, name, key })) : [];
    }),
  ];
  return places[0] ?? { wanted: 'the value that KEDA was given' };
}

function keysWith(text: string, values: Record<string, string>): string[] {
  return Object.keys(values).filter((key) => values[key] === text);
}
