import { isPausedIn, type GroupState } from '../api/group-state.ts';
import { isScaleOnly } from '../api/spec.ts';
import { digest } from '../common/objects.ts';
import { messageOf } from '../common/problem.ts';
import { sleep } from '../common/time.ts';
import { describeFinding, FaultyFiles } from '../files/documents.ts';
import { NO_GROUP, planOf, type GroupPlan } from '../files/plan.ts';
import { followFiles, readSnapshot, type FileSnapshot } from '../files/snapshot.ts';
import { StateFile } from '../local/state-file.ts';
import { isStopped } from '../rollout/plan.ts';
import { DirectSession } from './admin/direct-session.ts';
import type { FollowedGroups, Group } from './group.ts';

const POLL_MS = 50;
/** `drover run` usually catches up within a second or two. After this, the command says what it waits for. */
const SAVE_PATIENCE_MS = 10_000;

const NOT_RUNNING = {
  isSupervised: false,
  running: 0,
  readyReplicas: 0,
  desiredReplicas: 0,
  workers: [],
  events: [],
  blindSpots: [],
};

export async function groupsInFiles(
  paths: string[],
  namespace: string | undefined,
  name: string | undefined,
): Promise<Group[]> {
  return plansIn(await readSnapshot(paths), namespace, name).map(fileGroup);
}

/** A save with a fault leaves the groups as they were, as it does under `drover run`. */
export async function followGroupsInFiles(
  paths: string[],
  namespace: string | undefined,
  stop: AbortSignal,
): Promise<FollowedGroups> {
  const groups = new Map<string, Group>();
  let byContent = new Map<string, Group>();
  let stale: FollowedGroups['stale'];
  function apply(snapshot: FileSnapshot): void {
    const entries = plansIn(snapshot, namespace, undefined).map((plan) => {
      const content = digest([plan.namespace, plan.name, plan.spec, plan.secret]);
      return [content, byContent.get(content) ?? fileGroup(plan)] as const;
    });
    byContent = new Map(entries);
    groups.clear();
    for (const group of byContent.values()) groups.set(`${group.namespace}/${group.name}`, group);
  }
  const first = await readSnapshot(paths);
  apply(first);
  async function follow(): Promise<void> {
    for await (const snapshot of followFiles(paths, first, stop, () => {})) {
      try {
        apply(snapshot);
        stale = undefined;
      } catch (error) {
        const message = error instanceof FaultyFiles ? String(error.errors[0]) : messageOf(error);
        stale = {
          since: stale?.since ?? new Date().toISOString(),
          problem: { reason: 'InvalidManifest', message },
        };
      }
    }
  }
  void follow();
  return {
    isInCluster: false,
    place: paths.join(', '),
    namespace,
    groups,
    get stale() {
      return stale;
    },
  };
}

function plansIn(
  snapshot: FileSnapshot,
  namespace: string | undefined,
  name: string | undefined,
): GroupPlan[] {
  const { groups, faults } = planOf(snapshot, namespace);
  if (faults.length > 0) throw new FaultyFiles(faults);
  const wanted = [...groups.values()].filter(
    (plan) => plan.name === (name ?? plan.name) && plan.namespace === (namespace ?? plan.namespace),
  );
  if (wanted.length > 0) return wanted;
  if (groups.size === 0) throw new Error(NO_GROUP);
  const missing = name === undefined ? `of namespace ${namespace}` : `"${name}"`;
  throw new Error(
    `There is no group ${missing} in the files, which have ${[...groups.keys()].join(', ')}. Name the group first.`,
  );
}

function fileGroup(plan: GroupPlan): Group {
  const { name, namespace, spec, secret, unresolved } = plan;
  const stateFile = new StateFile(plan);
  const noSecret = `${unresolved.slice(0, 1).map(describeFinding).join()} with -f. For the group in a cluster, give its name and no file.`;
  /** What was saved before then is what the user asks about. */
  let askedAt: number | undefined;
  return {
    name,
    namespace,
    spec,
    isInCluster: false,
    sourceId: digest([namespace, name, spec.source, spec.deadLetter, isScaleOnly(spec), secret]),
    async readState() {
      const idle = { ...NOT_RUNNING, at: Date.now() };
      if (!isScaleOnly(spec)) return stateFile.read() ?? idle;
      // `drover run` does without its Secret, so the lack of that must not hide the other groups.
      return {
        ...idle,
        running: undefined,
        problem: secret ? undefined : { reason: 'SecretNotFound', message: noSecret },
      };
    },
    async readRollout() {
      const since = (askedAt ??= Date.now());
      const isBehind = (one: GroupState | undefined): boolean => (one?.savesSeenAt ?? Infinity) <= since;
      let state = stateFile.read();
      for (; isBehind(state) && Date.now() - since < SAVE_PATIENCE_MS; state = stateFile.read())
        await sleep(POLL_MS);
      const seen = isBehind(state) ? 'behind' : 'current';
      return {
        ...(state ?? NOT_RUNNING),
        supervisor: state ? seen : 'stopped',
        isStopped: isStopped({ ...spec, paused: isPausedIn(state ?? {}, spec) }),
      };
    },
    requestRollout: async (text) => stateFile.request('rollout', text),
    async setPaused(isPaused) {
      stateFile.request('pause', String(isPaused));
      const isDone = (state: GroupState | undefined): boolean =>
        !!state && isPausedIn(state, spec) === isPaused;
      for (const since = Date.now(); !isDone(stateFile.read()); await sleep(POLL_MS)) {
        if (Date.now() - since < SAVE_PATIENCE_MS) continue;
        stateFile.takeRequest('pause');
        throw new Error('drover run has not answered. If it is older than this command, start it again.');
      }
    },
    async openAdminSession(_, onlyLooks) {
      if (!secret) throw new Error(noSecret);
      return DirectSession.open(
        {
          group: `${namespace}/${name}`,
          source: spec.source,
          deadLetterName: spec.deadLetter?.name,
          isScaleOnly: isScaleOnly(spec),
          onlyLooks,
        },
        secret,
      );
    },
  };
}
