import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describeTarget } from '../api/scale-target.ts';
import { messageOf } from '../common/problem.ts';
import type { FollowedGroups, Group, GroupLocation } from './group.ts';

/** A word with a slash, or a manifest's ending, is a path. Any other is a name. */
export function isPath(word: string): boolean {
  return /^\.\.?$|[/\\]|\.(?:ya?ml|json)$/i.test(word) || word === '-';
}

/** `word` is what the user calls the group: its name, or the file or folder that has it. */
export async function findGroups(location: GroupLocation, word: string | undefined): Promise<Group[]> {
  const named = word?.replace(/^(?:cg|consumergroups?(?:\.drover\.dev)?)\//i, '');
  const path = named !== undefined && isPath(named) ? named : undefined;
  const name = path === undefined ? named : undefined;
  const paths = [...(path === undefined ? [] : [path]), ...(location.filename ?? [])];
  if (paths.length > 0)
    return (await import('./file-group.ts')).groupsInFiles(paths, location.namespace, name);
  try {
    return await (await import('./cluster/cluster-group.ts')).groupsInCluster(location, name);
  } catch (error) {
    const folder = [name ?? '', ''].find((candidate) => existsSync(join(candidate, 'drover.yaml')));
    if (folder === undefined) throw error;
    const words = name === undefined || name === folder ? `./${folder}` : `${name} -f .`;
    throw new Error(`${messageOf(error)} For the project on this machine, name the group as: ${words}`);
  }
}

/** The groups of this folder that `drover run` is at work on. A flag that says where to look comes first. */
export async function groupsRunHere(location: GroupLocation): Promise<Group[]> {
  const { filename, allNamespaces, namespace, context, kubeconfig } = location;
  if (filename || allNamespaces || namespace || context || kubeconfig) return [];
  const { groupsInFiles } = await import('./file-group.ts');
  const groups = await groupsInFiles(['.'], undefined, undefined)
    .catch(() => groupsInFiles(['drover.yaml'], undefined, undefined))
    .catch(() => []);
  const states = await Promise.all(groups.map((group) => group.readState(false)));
  return groups.filter((_, index) => states[index]?.isSupervised);
}

/** Those in the files; or else those of a run in this folder, or of the cluster. It fails if they cannot be read at first. */
export async function followGroups(location: GroupLocation, stop: AbortSignal): Promise<FollowedGroups> {
  if (!location.filename && (await groupsRunHere(location)).length === 0)
    return (await import('./cluster/followed-cluster.ts')).FollowedCluster.start(location, stop);
  const { followGroupsInFiles } = await import('./file-group.ts');
  if (location.filename) return followGroupsInFiles(location.filename, location.namespace, stop);
  return followGroupsInFiles(['.'], undefined, stop).catch(() =>
    followGroupsInFiles(['drover.yaml'], undefined, stop),
  );
}

/** For a command that needs Drover's worker, `lack` says what a scale-only group goes without. Such groups are passed over. */
export async function findGroup(
  location: GroupLocation,
  word: string | undefined,
  lack?: string,
): Promise<Group> {
  if (word === undefined && !location.filename)
    throw new Error('Name a group, or the manifest file that has it. For this folder, write a dot.');
  const found = await findGroups(location, word);
  const groups = found.filter(({ spec }) => !(lack && spec.scaleTargetRef));
  const [first] = found;
  if (groups.length === 0 && first?.spec.scaleTargetRef)
    throw new Error(
      `Group "${first.name}" only scales ${describeTarget(first.spec.scaleTargetRef)}, so ${lack}`,
    );
  const [only] = groups;
  if (only && groups.length === 1) return only;
  const names = groups.map(({ namespace, name }) => `${name} in ${namespace}`).join(', ');
  throw new Error(
    `There are several groups: ${names}. Name one after the command, as in: ${only?.name} -f PATH. -n chooses its namespace.`,
  );
}
