// The group that a command is about, wherever it is.
import type { GroupState } from '../api/group-state.ts';
import type { Spec } from '../api/spec.ts';
import type { Problem } from '../common/problem.ts';
import type { AdminSession } from './admin/session.ts';
import type { RolloutView } from './rollout/view.ts';

export interface Group {
  readonly name: string;
  readonly namespace: string;
  readonly spec: Spec;
  readonly isInCluster: boolean;
  /** It changes with any edit after which an admin session of the group might reach the wrong messages. */
  readonly sourceId: string;
  /** Without detail, it may leave out the workers and the events. It does not ask the broker. */
  readState(inDetail: boolean): Promise<GroupState>;
  readRollout(): Promise<RolloutView>;
  /** `text` is from `rolloutRequest`. */
  requestRollout(text: string): Promise<void>;
  /** Only a cluster keeps a request. */
  withdrawRollout?(text: string): Promise<void>;
  setPaused(isPaused: boolean): Promise<void>;
  /** With `onlyLooks`, reading does not create a source that the spec declares. */
  openAdminSession(stop: AbortSignal, onlyLooks?: boolean): Promise<AdminSession>;
  /** Which right the user lacks for this, and where to get it. Only a cluster has rights. */
  missingRight?(need: Need): Promise<string | undefined>;
}

/** `edit` is for a pause or a rollout's request, and `admin` for a session. */
export type Need = 'edit' | 'admin';

/** The groups of a cluster or of some files, kept up to date. */
export interface FollowedGroups {
  readonly isInCluster: boolean;
  /** The kubeconfig's context, or the files. */
  readonly place: string;
  /** Set if only this namespace is followed. */
  readonly namespace: string | undefined;
  /** By `NAMESPACE/NAME`. */
  readonly groups: ReadonlyMap<string, Group>;
  /** Set while they cannot be kept up to date. */
  readonly stale: { since: string; problem: Problem } | undefined;
}

/** The flags that say where to find a group. */
export interface GroupLocation {
  filename?: string[];
  namespace?: string;
  allNamespaces?: boolean;
  context?: string;
  kubeconfig?: string;
  image?: string;
}

export async function withAdminSession<T>(
  group: Group,
  stop: AbortSignal,
  work: (session: AdminSession) => Promise<T>,
): Promise<T> {
  const session = await group.openAdminSession(stop);
  try {
    return await work(session);
  } finally {
    await session.close();
  }
}
