// Where a trigger's parameters come from. Pure.
import {
  envFromSchema,
  type Authentication,
  type Container,
  type KedaApp,
  type Trigger,
  CLUSTER_WIDE,
} from './objects.ts';

export interface KeyRef {
  kind: 'secret' | 'configmap';
  name: string;
  key: string;
  /** A Secret's value, if it could be read. It tells what kind of value this is, and is not for printing. */
  known?: string | undefined;
  isInKedasNamespace?: boolean;
}

export type Parameter =
  | { text: string }
  | KeyRef
  /** Only the user can supply it. */
  | { wanted: string };

export function literalOf(parameter: Parameter | undefined): string | undefined {
  return parameter && 'text' in parameter ? parameter.text : undefined;
}

/** Also of a Secret that could be read. */
export function valueOf(parameter: Parameter | undefined): string | undefined {
  return parameter && 'kind' in parameter ? parameter.known?.trim() : literalOf(parameter);
}

/** Remembers what has been asked for, so that the rest can be listed as left behind. */
export class Parameters {
  private readonly all = new Map<string, Parameter>();
  private readonly used = new Set<string>();

  /** The container that KEDA reads variables from comes first. Without `data`, references stay as they are. */
  constructor(
    { metadata, authenticationRef }: Trigger,
    authentication: Authentication | undefined,
    containers: Container[],
    data?: KedaApp['data'],
  ) {
    const resolve = (ref: KeyRef): Parameter =>
      data && authenticationRef?.kind === CLUSTER_WIDE
        ? { ...ref, isInKedasNamespace: true }
        : lookUp(ref, data);
    for (const [name, text] of Object.entries(metadata)) {
      if (name.endsWith('FromEnv') && text !== '')
        this.all.set(name.replace(/FromEnv$/, ''), variable(text, containers[0], data));
    }
    for (const [name, text] of Object.entries(metadata))
      if (!name.endsWith('FromEnv') && text !== '') this.all.set(name, { text });
    for (const { parameter, name, containerName } of authentication?.env ?? [])
      this.all.set(
        parameter,
        variable(name, containers.find((other) => other.name === containerName) ?? containers[0], data),
      );
    for (const { parameter, ...ref } of authentication?.configMapTargetRef ?? [])
      this.all.set(parameter, resolve({ kind: 'configmap', ...ref }));
    for (const { parameter, ...ref } of authentication?.secretTargetRef ?? [])
      this.all.set(parameter, resolve({ kind: 'secret', ...ref }));
  }

  add(name: string, parameter: Parameter): void {
    this.all.set(name, parameter);
  }

  get(name: string): Parameter | undefined {
    this.used.add(name);
    return this.all.get(name);
  }

  /** For names and settings, never for a login. Undefined also for a value that is kept out of reach. */
  text(name: string): string | undefined {
    return valueOf(this.get(name));
  }

  unused(): string[] {
    return [...this.all.keys()].filter((name) => !this.used.has(name));
  }
}

/** The container that KEDA reads variables from comes first. */
export function containersOf({ scaledObject, template }: KedaApp): Container[] {
  const rank = ({ name }: Container): number =>
    name === scaledObject.spec.scaleTargetRef.envSourceContainerName ? 0 : 1;
  return (template?.spec.containers ?? []).toSorted((a, b) => rank(a) - rank(b));
}

/** All that are known by name. */
export function variablesOf(
  container: Container | undefined,
  data: KedaApp['data'],
): [name: string, Parameter][] {
  const names = [
    ...(container?.env ?? []).map(({ name }) => name),
    ...bulkSourcesOf(container).flatMap(({ kind, name, prefix }) =>
      Object.keys(data?.get(`${kind}/${name}`) ?? {}).map((key) => prefix + key),
    ),
  ];
  return [...new Set(names)].map((name) => [name, variable(name, container, data)]);
}

/** What `envFrom` names. */
export function bulkSourcesOf(
  container: Container | undefined,
): (Pick<KeyRef, 'kind' | 'name'> & { prefix: string })[] {
  return envFromSchema.parse(container?.envFrom).flatMap(({ prefix, secretRef, configMapRef }) => {
    const ref = secretRef ?? configMapRef;
    return ref ? [{ kind: secretRef ? 'secret' : 'configmap', name: ref.name, prefix }] : [];
  });
}

function variable(name: string, container: Container | undefined, data: KedaApp['data']): Parameter {
  const entry = container?.env?.findLast((other) => other.name === name);
  const { value, valueFrom: { secretKeyRef, configMapKeyRef } = {} } = entry ?? {};
  if (secretKeyRef) return lookUp({ kind: 'secret', name: secretKeyRef.name, key: secretKeyRef.key }, data);
  if (configMapKeyRef)
    return lookUp({ kind: 'configmap', name: configMapKeyRef.name, key: configMapKeyRef.key }, data);
  if (value !== undefined && !value.includes('$(')) return { text: value };
  const inBulk = data && !entry ? bulkVariable(name, container, data) : undefined;
  return inBulk ?? { wanted: `what the container has in ${name}` };
}

/** The last source that has the key wins. If none is seen to have it, a single unread one must. */
function bulkVariable(
  wanted: string,
  container: Container | undefined,
  data: NonNullable<KedaApp['data']>,
): Parameter | undefined {
  const refs = bulkSourcesOf(container)
    .filter(({ prefix }) => wanted.startsWith(prefix))
    .map(({ kind, name, prefix }) => ({ kind, name, key: wanted.slice(prefix.length) }));
  const unread = refs.filter(({ kind, name }) => !data.has(`${kind}/${name}`));
  const ref =
    refs.findLast((one) => valueAtKey(one, data) !== undefined) ??
    (unread.length === 1 ? unread[0] : undefined);
  return ref && lookUp(ref, data);
}

function lookUp(ref: KeyRef, data: KedaApp['data']): Parameter {
  const value = valueAtKey(ref, data);
  if (value === undefined) return ref;
  return ref.kind === 'secret' ? { ...ref, known: value } : { text: value };
}

function valueAtKey({ kind, name, key }: KeyRef, data: KedaApp['data']): string | undefined {
  const values = data?.get(`${kind}/${name}`) ?? {};
  return Object.hasOwn(values, key) ? values[key] : undefined;
}
