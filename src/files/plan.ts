// What a set of manifest files asks for.
import { stripTypeScriptTypes } from 'node:module';
import { dirname, resolve } from 'node:path';
import { codeMapOf } from '../api/handler.ts';
import { manifestSchema } from '../api/manifest.ts';
import { API_GROUP, KIND } from '../api/names.ts';
import type { Spec } from '../api/spec.ts';
import { describeMissingKey, resolveConnection } from '../brokers/connection-keys.ts';
import { locatedIn, secretNameOf } from '../brokers/index.ts';
import { valueAt } from '../common/objects.ts';
import { messageOf } from '../common/problem.ts';
import { check } from './check.ts';
import { dataIn, type Data } from './data-objects.ts';
import type { FieldPath, Finding, Located } from './documents.ts';
import { objectsIn, type FileSnapshot } from './snapshot.ts';

export const NO_GROUP = 'There is no ConsumerGroup in the files. Name a manifest that has one.';

export interface GroupPlan<S extends Spec = Spec> {
  name: string;
  namespace: string;
  spec: S;
  /** The manifest's folder, in which the workers run. */
  folder: string;
  /** With the keys of `connection`. */
  secret: Data | undefined;
  /** The files of the handler's ConfigMap. */
  moduleFiles: Data | undefined;
  origin: Located;
  /** References to objects that are not in the files. A cluster may have them; `drover run` cannot do without. */
  unresolved: Finding[];
}

export interface Plan {
  /** By `NAMESPACE/NAME`. */
  groups: Map<string, GroupPlan>;
  faults: Finding[];
  /** Of every kind. */
  objects: Located[];
}

/** `namespace` is for objects that name none. */
export function planOf(snapshot: FileSnapshot, namespace = 'default'): Plan {
  const { objects, faults } = objectsIn(snapshot);
  const plan: Plan = { groups: new Map(), faults, objects };
  const data = dataIn(objects, namespace, faults);
  // Other kinds are passed over, but not a misspelling of ours.
  const ours = objects.filter(
    ({ value }) => value.kind === KIND || String(value.apiVersion).startsWith(API_GROUP),
  );
  for (const origin of ours) {
    const parsed = check(manifestSchema, origin, faults);
    checkInlineModule(origin, faults);
    if (!parsed) continue;
    const { spec, metadata } = parsed;
    const folder = folderOf(origin.at([], '').file);
    const group = {
      name: metadata.name,
      namespace: metadata.namespace || namespace,
      spec: { ...spec, source: locatedIn(folder, spec.source) },
      folder,
      origin,
    };
    const key = `${group.namespace}/${group.name}`;
    if (plan.groups.has(key))
      faults.push(origin.at(['metadata', 'name'], `there is another group "${group.name}". Rename one`));
    plan.groups.set(key, { ...group, ...resolveReferences(group, data, faults) });
  }
  return plan;
}

export function secretPathOf({ source, connection }: Spec): FieldPath {
  if (connection && secretNameOf(source) === undefined) return ['spec', 'connection'];
  return ['spec', 'source', ...Object.keys(source), 'secretName'];
}

/** A pipe has no folder of its own. */
function folderOf(file: string): string {
  return resolve(/^\/(?:dev|proc)\//.test(file) ? '.' : dirname(file));
}

function resolveReferences(
  { namespace, spec, origin }: Pick<GroupPlan, 'namespace' | 'spec' | 'origin'>,
  data: Map<string, Data>,
  faults: Finding[],
): Pick<GroupPlan, 'secret' | 'moduleFiles' | 'unresolved'> {
  const unresolved: Finding[] = [];
  function find(kind: string, name: string, path: FieldPath): Data | undefined {
    const found = data.get(`${kind}/${namespace}/${name}`);
    const message = `${kind} "${name}" of namespace ${namespace} is in none of the files. Add it, or name its file too`;
    if (!found) unresolved.push(origin.at(path, message));
    return found;
  }
  const secretName = secretNameOf(spec.source);
  const own = secretName === undefined ? {} : find('Secret', secretName, secretPathOf(spec));
  const { keys, missing } = resolveConnection(spec.connection, (name) =>
    data.get(`Secret/${namespace}/${name}`),
  );
  for (const one of missing) {
    const path = ['spec', 'connection', one.index, 'secretKeyRef'];
    if (one.found) unresolved.push(origin.at([...path, 'key'], describeMissingKey(one)));
    else if (one.name !== secretName) find('Secret', one.name, [...path, 'name']);
  }
  const secret = own && missing.length === 0 ? { ...own, ...keys } : undefined;
  const wanted = codeMapOf(spec.handler);
  const modulePath = ['spec', ...(wanted?.field ?? [])];
  const moduleFiles = wanted && find('ConfigMap', wanted.name, modulePath);
  if (wanted && moduleFiles && !Object.hasOwn(moduleFiles, wanted.key))
    faults.push(
      origin.at(
        modulePath,
        `ConfigMap "${wanted.name}" has no key "${wanted.key}". Add it, or correct the key`,
      ),
    );
  return { secret, moduleFiles, unresolved };
}

/** It does not wait for the rest of the group to be valid. */
function checkInlineModule(object: Located, faults: Finding[]): void {
  const path = ['spec', 'handler', 'module', 'inline'];
  const source = valueAt(object.value, path);
  try {
    if (typeof source === 'string') stripTypeScriptTypes(source);
  } catch (error) {
    const line = error instanceof Error ? /^[^\n]*:(\d+)\n/.exec(error.stack ?? '')?.[1] : undefined;
    faults.push(object.at(path, `${messageOf(error)}, at line ${line ?? 1} of the module`));
  }
}
