// Finds ScaledObjects and what they refer to, in files or in a cluster.
import type * as z from 'zod';
import { valueAt } from '../../common/objects.ts';
import { check } from '../../files/check.ts';
import { FaultyFiles, type Finding, type Located } from '../../files/documents.ts';
import { objectsIn, readSnapshot } from '../../files/snapshot.ts';
import { hasStatus } from '../../kube/client.ts';
import { DEPLOYMENTS, type Resource } from '../../kube/resources.ts';
import type { GroupLocation } from '../group.ts';
import { authenticationSchema, deploymentSchema, scaledObjectSchema, type KedaApp } from './objects.ts';

const KEDA = '/apis/keda.sh/v1alpha1';
const CLUSTER_WIDE = 'ClusterTriggerAuthentication';
const RESOURCES: Record<string, Resource<object>> = {
  ScaledObject: { prefix: KEDA, plural: 'scaledobjects' },
  TriggerAuthentication: { prefix: KEDA, plural: 'triggerauthentications' },
  [CLUSTER_WIDE]: { prefix: KEDA, plural: 'clustertriggerauthentications' },
  Deployment: DEPLOYMENTS,
};

/** With no names, all of them. */
export async function gather(paths: string[], names: string[], location: GroupLocation): Promise<KedaApp[]> {
  const { objects, faults } =
    paths.length > 0
      ? objectsIn(await readSnapshot(paths))
      : { objects: await listInCluster(location), faults: [] };
  const scaled = objects.filter(({ value }) => value.kind === 'ScaledObject');
  const apps = scaled
    .filter((object) => names.length === 0 || names.includes(nameOf(object)))
    .flatMap((object) => appOf(object, objects, faults));
  if (faults.length > 0) throw new FaultyFiles(faults);
  const missing = names.filter((name) => !scaled.some((object) => nameOf(object) === name));
  if (missing.length > 0 || apps.length === 0) {
    const where = paths.length > 0 ? 'the files' : 'the namespace';
    throw new Error(
      `There is no ScaledObject ${missing.map((name) => `"${name}" `).join('or ')}in ${where}. A ScaledJob cannot be imported.`,
    );
  }
  return apps;
}

function nameOf({ value }: Located): string {
  return String(valueAt(value, ['metadata', 'name']));
}

function appOf(object: Located, objects: Located[], faults: Finding[]): KedaApp[] {
  const scaledObject = check(scaledObjectSchema, object, faults);
  if (!scaledObject) return [];
  const { namespace } = scaledObject.metadata;
  // A file that names no namespace is for whichever it is applied in.
  const isBeside = ({ value }: Located): boolean =>
    !namespace || (valueAt(value, ['metadata', 'namespace']) ?? namespace) === namespace;
  function find<T>(schema: z.ZodType<T>, ref: { kind: string; name: string } | undefined): T | undefined {
    const found = objects.find(
      (other) => other.value.kind === ref?.kind && nameOf(other) === ref?.name && isBeside(other),
    );
    return found && check(schema, found, faults);
  }
  const { scaleTargetRef, triggers } = scaledObject.spec;
  const template = find(deploymentSchema, scaleTargetRef)?.spec.template;
  const authentications = triggers.map(
    (trigger) => find(authenticationSchema, trigger.authenticationRef)?.spec,
  );
  return [{ scaledObject, template, authentications }];
}

async function listInCluster(location: GroupLocation): Promise<Located[]> {
  const client = new (await import('../cluster/client.ts')).ClusterClient(location);
  const lists = Object.entries(RESOURCES).map(async ([kind, resource]) => {
    const namespace = location.allNamespaces || kind === CLUSTER_WIDE ? undefined : client.namespace;
    const items = await client.list(resource, namespace).catch((error: unknown) => {
      if (hasStatus(error, 404) || (kind === CLUSTER_WIDE && hasStatus(error, 403))) return [];
      throw error;
    });
    return items.map((item): Located => ({
      value: { ...item, kind },
      at: (path, message) => ({
        file: `${kind}/${String(valueAt(item, ['metadata', 'name']))}`,
        field: path.join('.'),
        message,
      }),
      textAt: () => undefined,
    }));
  });
  return (await Promise.all(lists)).flat();
}
