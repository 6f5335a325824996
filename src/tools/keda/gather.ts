// Finds ScaledObjects and what they refer to, in files or in a cluster.
import type * as z from 'zod';
import { valueAt } from '../../common/objects.ts';
import { check } from '../../files/check.ts';
import { dataIn, type Data } from '../../files/data-objects.ts';
import { FaultyFiles, type Finding, type Located } from '../../files/documents.ts';
import { objectsIn, readSnapshot } from '../../files/snapshot.ts';
import { hasStatus } from '../../kube/client.ts';
import { CONFIG_MAPS, DEPLOYMENTS, SECRETS, STATEFUL_SETS, type Resource } from '../../kube/resources.ts';
import type { ClusterClient } from '../cluster/client.ts';
import type { GroupLocation } from '../group.ts';
import {
  authenticationSchema,
  CLUSTER_WIDE,
  deploymentSchema,
  scaledObjectSchema,
  type KedaApp,
} from './objects.ts';
import { bulkSourcesOf } from './parameters.ts';

const KEDA = '/apis/keda.sh/v1alpha1';
const RESOURCES: Record<string, Resource<object>> = {
  ScaledObject: { prefix: KEDA, plural: 'scaledobjects' },
  TriggerAuthentication: { prefix: KEDA, plural: 'triggerauthentications' },
  [CLUSTER_WIDE]: { prefix: KEDA, plural: 'clustertriggerauthentications' },
  Deployment: DEPLOYMENTS,
};

export interface ImportOptions extends GroupLocation {
  scaleOnly?: boolean;
}

/** With no names, all of them. */
export async function gather(paths: string[], names: string[], options: ImportOptions): Promise<KedaApp[]> {
  const client =
    paths.length > 0 ? undefined : new (await import('../cluster/client.ts')).ClusterClient(options);
  const { objects, faults } = client
    ? { objects: await listInCluster(client, options), faults: [] }
    : objectsIn(await readSnapshot(paths));
  const scaled = objects.filter(({ value }) => value.kind === 'ScaledObject');
  const apps = scaled
    .filter((object) => names.length === 0 || names.includes(nameOf(object)))
    .flatMap((object) => appOf(object, objects, faults, options));
  if (faults.length > 0) throw new FaultyFiles(faults);
  const missing = names.filter((name) => !scaled.some((object) => nameOf(object) === name));
  if (missing.length > 0 || apps.length === 0) {
    const where = paths.length > 0 ? 'the files' : 'the namespace';
    throw new Error(
      `There is no ScaledObject ${missing.map((name) => `"${name}" `).join('or ')}in ${where}. A ScaledJob cannot be imported.`,
    );
  }
  if (client && options.scaleOnly) for (const app of apps) app.data = await dataInCluster(client, app);
  return apps;
}

function nameOf({ value }: Located): string {
  return String(valueAt(value, ['metadata', 'name']));
}

function appOf(
  object: Located,
  objects: Located[],
  faults: Finding[],
  { scaleOnly }: ImportOptions,
): KedaApp[] {
  if (isOfKeda1(object)) {
    const cure = "Convert it by KEDA's guide for migrating to version 2, and import that";
    faults.push(object.at(['apiVersion'], `This ScaledObject is for KEDA 1. ${cure}.`));
    return [];
  }
  const scaledObject = check(scaledObjectSchema, object, faults);
  if (!scaledObject) return [];
  const { namespace } = scaledObject.metadata;
  // A file that names no namespace is for whichever it is applied in.
  const isBeside = ({ value }: Located): boolean =>
    !namespace || (valueAt(value, ['metadata', 'namespace']) ?? namespace) === namespace;
  function find<T>(
    schema: z.ZodType<T>,
    ref: { kind: string; name: string } | undefined,
    into = faults,
  ): T | undefined {
    const found = objects.find(
      (other) => other.value.kind === ref?.kind && nameOf(other) === ref?.name && isBeside(other),
    );
    return found && check(schema, found, into);
  }
  const { scaleTargetRef, triggers } = scaledObject.spec;
  // A scale-only group copies nothing of the workload, so its faults do not matter.
  const template = find(deploymentSchema, scaleTargetRef, scaleOnly ? [] : faults)?.spec.template;
  const authentications = triggers.map(
    (trigger) => find(authenticationSchema, trigger.authenticationRef)?.spec,
  );
  return [
    { scaledObject, template, authentications, ...(scaleOnly && { data: dataOf(objects.filter(isBeside)) }) },
  ];
}

function isOfKeda1({ value }: Located): boolean {
  const target = ['spec', 'scaleTargetRef'];
  const isNamedAsThen = valueAt(value, [...target, 'deploymentName']) !== undefined;
  return (
    valueAt(value, [...target, 'name']) === undefined &&
    (isNamedAsThen || String(value.apiVersion).startsWith('keda.k8s.io/'))
  );
}

/** A faulty one counts as unread, since files often have a Secret with stand-ins for its values. */
function dataOf(objects: Located[]): Map<string, Data> {
  const entries = objects.flatMap((object) => {
    const faults: Finding[] = [];
    const [data] = dataIn([object], '', faults).values();
    return data && faults.length === 0
      ? [[`${String(object.value.kind).toLowerCase()}/${nameOf(object)}`, data] as const]
      : [];
  });
  return new Map(entries);
}

/** Only those that the app names, and as far as the user may read them. */
async function dataInCluster(
  client: ClusterClient,
  { scaledObject, template, authentications }: KedaApp,
): Promise<Map<string, Data>> {
  const { metadata, spec } = scaledObject;
  const own = authentications.filter(
    (_, index) => spec.triggers[index]?.authenticationRef?.kind !== CLUSTER_WIDE,
  );
  const containers = template?.spec.containers ?? [];
  const variables = containers.flatMap(({ env = [] }) => env.map(({ valueFrom }) => valueFrom));
  const read = (
    kind: 'Secret' | 'ConfigMap',
    refs: ({ name: string } | undefined)[],
  ): Promise<Located[]>[] => {
    const inBulk = containers.flatMap(bulkSourcesOf).filter((source) => source.kind === kind.toLowerCase());
    return [...new Set([...refs, ...inBulk].flatMap((ref) => ref?.name ?? []))].map(async (name) => {
      const ref = { namespace: metadata.namespace ?? client.namespace, name };
      const item = await client
        .explained(client.kube.get<object>(kind === 'Secret' ? SECRETS : CONFIG_MAPS, ref))
        .catch((error: unknown) => {
          if (!hasStatus(error, 403)) throw error;
        });
      return item ? [located(kind, item)] : [];
    });
  };
  const found = await Promise.all([
    ...read('Secret', [
      ...own.flatMap((one) => one?.secretTargetRef),
      ...variables.map((one) => one?.secretKeyRef),
    ]),
    ...read('ConfigMap', [
      ...own.flatMap((one) => one?.configMapTargetRef),
      ...variables.map((one) => one?.configMapKeyRef),
    ]),
  ]);
  return dataOf(found.flat());
}

async function listInCluster(
  client: ClusterClient,
  { allNamespaces, scaleOnly }: ImportOptions,
): Promise<Located[]> {
  const resources = { ...RESOURCES, ...(scaleOnly && { StatefulSet: STATEFUL_SETS }) };
  const optional = [CLUSTER_WIDE, ...(scaleOnly ? ['Deployment', 'StatefulSet'] : [])];
  const lists = Object.entries(resources).map(async ([kind, resource]) => {
    const namespace = allNamespaces || kind === CLUSTER_WIDE ? undefined : client.namespace;
    const items = await client.list(resource, namespace).catch((error: unknown) => {
      if (hasStatus(error, 404) || (optional.includes(kind) && hasStatus(error, 403))) return [];
      throw error;
    });
    return items.map((item) => located(kind, item));
  });
  return (await Promise.all(lists)).flat();
}

function located(kind: string, item: object): Located {
  return {
    value: { ...item, kind },
    at: (path, message) => ({
      file: `${kind}/${String(valueAt(item, ['metadata', 'name']))}`,
      field: path.join('.'),
      message,
    }),
    textAt: () => undefined,
  };
}
