// What ManagedGroup asks of each kind of group: one with Drover's workers, or one that only scales.
import type { Spec } from '../api/spec.ts';
import { storedHandlingMs, storedStartupMs } from '../api/status.ts';
import type { Problem } from '../common/problem.ts';
import type { Owner } from '../kube/manifests/metadata.ts';
import type { ConsumerGroup, Pod } from '../kube/resources.ts';
import { Supervisor } from '../supervisor/supervisor.ts';
import type { Fleet } from '../supervisor/fleet.ts';
import type { ClusterAccess } from './cluster.ts';
import type { Dependencies, Resolved } from './dependencies.ts';
import type { Reporter } from './reporter.ts';
import type { FleetFacts } from './status.ts';

/** What outlasts an edit from one kind to the other. */
export interface GroupContext {
  cluster: ClusterAccess;
  owner: Owner;
  dependencies: Dependencies;
  reporter: Reporter;
  reconcile: Record<'soon' | 'atOnce', () => void>;
}

/** One pass over a group. */
export interface Pass {
  group: ConsumerGroup;
  /** Whether it is the first since an edit. */
  isNew: boolean;
  lastGoodText: string | undefined;
  /** Reads the Secret and the handler's ConfigMap. It is given the pods' present annotations. */
  resolve: (before: Record<string, string>) => Promise<Resolved>;
}

export interface GroupMode<S extends Spec = Spec> {
  readonly supervisor: Supervisor;
  /** `replicas` is the size that the supervisor wants. */
  readonly fleet: { readonly replicas: number };
  /** For the status and the metrics. */
  readonly facts: FleetFacts;
  /** Whether the status should wait for an answer that is on its way, and brings another pass. */
  readonly isAwaited: boolean;
  /** Whether the spec is one for its `converge`. If not, another takes its place. */
  suits(spec: Spec): boolean;
  /** Makes the cluster match, and gives what is amiss all the same. A ProblemError means that the user has to act. */
  converge(spec: S, pass: Pass): Promise<Problem | undefined>;
  notePodChange?(before: Pod, after: Pod | undefined): void;
}

/** It goes on from what an earlier leader left in the status. */
export function resumeSupervisor(
  fleet: Fleet & GroupMode['fleet'],
  { metadata, status }: ConsumerGroup,
  { reporter, reconcile }: GroupContext,
): Supervisor {
  const stored = {
    replicas: fleet.replicas,
    handlingMs: storedHandlingMs(status),
    startupMs: storedStartupMs(status),
    lastError: status?.lastError,
    ceiling: status?.observedGeneration === metadata.generation ? status?.ceiling : undefined,
  };
  return new Supervisor(fleet, stored, (isOnlyFigures) => {
    if (!(isOnlyFigures && reporter.holdsCounts)) reconcile.soon();
  });
}
