import type { VNode } from 'preact';
import type { GroupRow } from '../../console/api.ts';
import { Figure } from './figure.tsx';

/** The ready workers, and those that are wanted if they differ. */
export function WorkersFigure({ of }: { of: Pick<GroupRow, 'readyReplicas' | 'desiredReplicas'> }): VNode {
  const { readyReplicas: ready, desiredReplicas: desired } = of;
  return (
    <>
      <Figure value={ready} />
      {ready !== undefined && desired !== undefined && ready !== desired && (
        <span class="faint"> of {desired}</span>
      )}
    </>
  );
}
