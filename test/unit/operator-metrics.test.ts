import { expect, test } from 'vitest';
import { countsAsReady } from '../../src/operator/metrics.ts';
import { groupMetrics } from '../../src/supervisor/metrics.ts';

const MAIL = 'consumer_group="mail",consumer_group_namespace="shop"';

function seriesOf(facts, names) {
  const group = { group: { name: 'mail', namespace: 'shop' }, supervisor: {}, status: {}, ...facts };
  return groupMetrics([group], true, 0).match(new RegExp(`^drover_group_(?:${names})\\{.*`, 'gm'));
}

test('a trial, a rollback and a rise each name their revision, for as long as they last', () => {
  const of = (phase, warnings) =>
    seriesOf(
      { status: { revision: 'old', rollout: { phase, latest: 'new' }, warnings } },
      'roll\\w+|failures_rising',
    );
  expect(of('RolledBack', [{ reason: 'FailuresRising' }])).toEqual([
    `drover_group_rolled_back{${MAIL},revision="new"} 1`,
    `drover_group_failures_rising{${MAIL},revision="old"} 1`,
  ]);
  expect(of('Canary', [])).toEqual([`drover_group_rollout{${MAIL},revision="new",phase="Canary"} 1`]);
  expect(of('Complete', [])).toBeNull();
});

test("a reason has one series, and a queue's name stays a label", () => {
  const status = { warnings: [{ reason: 'HandlerFailing' }, { reason: 'QuotaFull' }] };
  const supervisor = { waitingByQueue: [['a"\\\nb', 3]] };
  expect(seriesOf({ status, supervisor, fault: 'HandlerFailing' }, 'problem|queue_waiting')).toEqual([
    String.raw`drover_group_queue_waiting{${MAIL},queue="a\"\\\nb"} 3`,
    `drover_group_problem{${MAIL},reason="HandlerFailing"} 1`,
    `drover_group_problem{${MAIL},reason="QuotaFull"} 1`,
  ]);
});

test('a workload that another scales has no bounds', () => {
  const facts = { spec: { scaling: { maxReplicas: 9 } }, supervisor: { minReplicas: 2 } };
  const bounds = (isScaled) => seriesOf({ ...facts, isScaled }, 'm\\w+_replicas');
  expect([bounds(true)?.length, bounds(false)]).toEqual([2, null]);
});

test.each([
  ['True', 'Working', true],
  ['Unknown', 'Canary', true],
  ['Unknown', 'Starting', false],
  ['False', 'RolledBack', false],
])('Ready=%s with the reason %s counts as ready: %s', (status, reason, expected) => {
  expect(countsAsReady({ conditions: [{ type: 'Ready', status, reason }] } as any)).toBe(expected);
});
