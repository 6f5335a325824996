// What the rest of Drover asks about a group's source, whatever its type.
import type { Source } from '../api/source.ts';
import { ProblemError } from '../common/problem.ts';
import type { Access, Broker, Envelope, Secret, SourceReading } from './contract.ts';
import { SOURCE_TYPES, type Place, type SourceName, type SourceType } from './source-types.ts';

export { SourceMissing } from './kit/checked-monitor.ts';

/** The fields that mean the same in every source's schema. */
interface CommonFields {
  secretName?: string;
  declare?: object;
  queues?: string[];
}

const ADDRESS_KEYS = ['url', 'host', 'port', 'username', 'password'];
const TLS_KEYS = ['ca.crt', 'tls.crt', 'tls.key', 'tlsVerify', 'tlsServerName'];

/** Checks the Secret and loads the source's client library, and no other. Nothing connects yet. */
export async function openBroker(source: Source, access: Access): Promise<Broker> {
  const type = typeOf(source);
  if (!type)
    throw new ProblemError(
      'UnknownSource',
      "This worker is too old for the group's source. Rebuild its image.",
    );
  const folder = await type.load();
  const { queues } = fieldsOf(source);
  if (!queues) return folder.open(fieldsOf(source), access);
  const { inOrder } = await import('./queues/index.ts');
  return inOrder(
    queues.map((name) => ({ name, broker: folder.open(fieldsOf(oneQueueOf(source, name)), access) })),
  );
}

/** A source with `queues`, as if it had only the one. Any other source stays as it is. */
export function oneQueueOf(source: Source, name = queuesOf(source)?.[0]): Source {
  const { queues, ...fields } = fieldsOf(source);
  return queues && name ? { [nameOf(source)]: typeOf(source)?.oneQueue?.(fields, name) } : source;
}

/** Undefined unless the source has the field `queues`. */
export function queuesOf(source: Source): string[] | undefined {
  return fieldsOf(source).queues;
}

export function canDeduplicate(source: Source): boolean {
  return typeOf(source)?.deduplicates === true;
}

export function canPrioritize(source: Source): boolean {
  return typeOf(source)?.prioritizes === true;
}

export function isLocalFile(source: Source): boolean {
  return typeOf(source)?.locate !== undefined;
}

/** Undefined for a local file, and for a source that logs in with the pod's own identity. */
export function secretNameOf(source: Source): string | undefined {
  return fieldsOf(source).secretName;
}

export function secretKeysOf(source: Source, isScaleOnly = false): string[] {
  const type = typeOf(source);
  if (!type?.secretKeys) return [];
  const own = [...type.secretKeys, ...((isScaleOnly && type.scaleOnlyKeys) || [])];
  return [...(type.exampleSecret ? [] : ADDRESS_KEYS), ...TLS_KEYS, ...own];
}

/** The flags of `kubectl create secret generic` for the least that the source needs. */
export function secretFlagsOf(name: SourceName): string {
  const keys = Object.keys(SOURCE_TYPES[name].exampleSecret ?? { url: '' }).filter(
    (key) => key !== 'endpoint',
  );
  return keys.map((key) => `--from-literal=${key}=...`).join(' ');
}

export function secretFor(source: Source, data: Secret['data']): Secret {
  return { name: secretNameOf(source) ?? '', data };
}

/** Whether Drover is to create the source if it is missing. */
export function isDeclared(source: Source): boolean {
  return fieldsOf(source).declare !== undefined;
}

export function describeSource(source: Source): string {
  return typeOf(source)?.describe(fieldsOf(source)) ?? nameOf(source);
}

export function placeOf(source: Source, message?: Envelope): Place {
  return { system: nameOf(source), ...typeOf(source)?.place?.(fieldsOf(source), message) };
}

/** The source, with any file that it names found from `folder`. */
export function locatedIn(folder: string, source: Source): Source {
  const located = typeOf(source)?.locate?.(fieldsOf(source), folder);
  return located ? { [nameOf(source)]: located } : source;
}

/** How many messages wait, when the workers say that they hold `running`. */
export function waitingIn({ ready, held = 0 }: SourceReading, running: number): number {
  return ready + Math.max(0, held - running);
}

export function nameOf(source: Source): SourceName {
  return (Object.entries(source).find(([, fields]) => fields)?.[0] ?? '') as SourceName;
}

function fieldsOf(source: Source): CommonFields {
  return Object.values(source).find(Boolean) ?? {};
}

/** Undefined for a type that a later release has added. */
function typeOf(source: Source): SourceType<CommonFields> | undefined {
  return SOURCE_TYPES[nameOf(source)];
}
