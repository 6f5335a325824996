import type { Spec } from '../api/spec.ts';
import { messageOf, type Problem } from '../common/problem.ts';
import { hasStatus } from '../kube/client.ts';
import { budgetName, buildBudget } from '../kube/manifests/disruption-budget.ts';
import type { Labels } from '../kube/manifests/inherited-labels.ts';
import { belongsTo } from '../kube/manifests/metadata.ts';
import { BUDGETS, keyOf, pathOf, type DisruptionBudget } from '../kube/resources.ts';
import type { Cache } from './cache.ts';
import { OwnedObject, type OwnerContext } from './owned-object.ts';

/** A group's PodDisruptionBudget, which exists while the spec asks for one. The group runs without it too. */
export class WorkerBudget {
  /** Why the budget is not as the spec has it. */
  warning: Problem | undefined;
  private readonly cache: Cache;
  private readonly context: OwnerContext;
  private child: OwnedObject<DisruptionBudget> | undefined;

  constructor(cache: Cache, context: OwnerContext) {
    this.cache = cache;
    this.context = context;
  }

  get latest(): DisruptionBudget | undefined {
    const { owner } = this.context;
    return this.cache.budgets.get(keyOf({ ...owner, name: budgetName(owner) }));
  }

  async converge(budget: Spec['disruptionBudget'], labels: Labels): Promise<void> {
    try {
      if (budget) {
        this.child ??= new OwnedObject(BUDGETS, this.cache.budgets, this.context);
        await this.child.converge(buildBudget(this.context.owner, budget, labels));
      } else await this.remove();
      this.warning = undefined;
    } catch (error) {
      const message = `The PodDisruptionBudget is not as spec.disruptionBudget has it. Check the operator's rights and the namespace's policies. ${messageOf(error)}`;
      this.warning = { reason: 'DisruptionBudgetFailed', message };
    }
  }

  private async remove(): Promise<void> {
    const { kube, owner } = this.context;
    this.child = undefined;
    const live = this.latest;
    if (!live || live.metadata.deletionTimestamp || !belongsTo(live, owner)) return;
    const body = { preconditions: { uid: live.metadata.uid } };
    await kube.call(pathOf(BUDGETS, live.metadata), { method: 'DELETE', body }).catch((error: unknown) => {
      if (!hasStatus(error, 404, 409)) throw error;
    });
  }
}
