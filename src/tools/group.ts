// The group that a command is about, wherever it is.
import type { GroupState } from '../api/group-state.ts';
import type { Spec } from '../api/spec.ts';
import type { Desk } from './desk/desk.ts';

export interface Group {
  readonly name: string;
  readonly namespace: string;
  readonly spec: Spec;
  readonly isInCluster: boolean;
  /** Without detail, it may leave out the workers and the events. It does not ask the broker. */
  look(inDetail: boolean): Promise<GroupState>;
  openDesk(stop: AbortSignal): Promise<Desk>;
}

/** The flags that say where to look. */
export interface Place {
  filename?: string[];
  namespace?: string;
  allNamespaces?: boolean;
  context?: string;
  kubeconfig?: string;
  image?: string;
}

export async function atDesk<T>(
  group: Group,
  stop: AbortSignal,
  work: (desk: Desk) => Promise<T>,
): Promise<T> {
  const desk = await group.openDesk(stop);
  try {
    return await work(desk);
  } finally {
    await desk.close();
  }
}
