import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import { readyOf, type Status } from '../api/status.ts';
import type { Answer } from '../common/http.ts';
import { groupMetrics, type GroupSnapshot } from '../supervisor/metrics.ts';

export interface OperatorSnapshot {
  isLeader: boolean;
  namespaces: { namespace: string; isUp: boolean }[];
  groups: GroupSnapshot[];
}

/** The stable workers serve all through a canary, however long it may take. */
export function countsAsReady(status: Status | undefined): boolean {
  const ready = readyOf(status);
  return ready?.status === 'True' || (ready?.status === 'Unknown' && ready.reason === 'Canary');
}

/** What the operator serves at /metrics. */
export class OperatorMetrics {
  private readonly labels: Record<string, string>;
  private readonly registry = new Registry();
  private readonly registers = [this.registry];
  private readonly namespaceUp = new Gauge({
    name: 'drover_namespace_up',
    help: 'Whether a namespace that the operator is limited to can be watched.',
    labelNames: ['consumer_group_namespace'],
    registers: this.registers,
  });
  private readonly reconciles = new Counter({
    name: 'drover_reconciles_total',
    help: 'Passes over a group.',
    labelNames: ['result'],
    registers: this.registers,
  });
  private readonly reconcileSeconds = new Histogram({
    name: 'drover_reconcile_seconds',
    help: 'The time that a pass over a group takes.',
    registers: this.registers,
  });

  /** The figures of a named shard have it as a label, but for those of its groups, which can move. */
  constructor(shard?: string) {
    this.labels = shard ? { operator_shard: shard } : {};
    this.registry.setDefaultLabels(this.labels);
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 100 });
    // These gauges have the names of counters, and repeat the ones that are split by type.
    for (const kind of ['handles', 'requests', 'resources'])
      this.registry.removeSingleMetric(`nodejs_active_${kind}_total`);
    for (const result of ['success', 'error']) this.reconciles.inc({ result }, 0);
  }

  async timeReconcile<T>(reconcile: () => Promise<T>): Promise<T> {
    const stop = this.reconcileSeconds.startTimer();
    let result = 'error';
    try {
      const outcome = await reconcile();
      result = 'success';
      return outcome;
    } finally {
      stop();
      this.reconciles.inc({ result });
    }
  }

  async answer({ isLeader, namespaces, groups }: OperatorSnapshot): Promise<Answer> {
    for (const { namespace, isUp } of namespaces)
      this.namespaceUp.set({ consumer_group_namespace: namespace }, Number(isUp));
    const content = groupMetrics(groups, isLeader, Date.now(), this.labels) + (await this.registry.metrics());
    return { ok: true, text: { type: this.registry.contentType, content } };
  }
}
