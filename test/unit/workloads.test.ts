import { expect, test } from 'vitest';
import { selectorOf } from '../../src/kube/workloads.ts';
import { unreadinessAfter } from '../../src/operator/unreadiness.ts';

/** Each look is a second, the pods that are wanted, and those that are ready. */
function isNotReadyAfter(...looks) {
  let state;
  for (const [second, replicas, readyReplicas] of looks)
    state = unreadinessAfter(state, { spec: { replicas }, status: { readyReplicas } } as any, second * 1000);
  return state?.isLasting ?? false;
}

test('a workload is not ready after five minutes in which pods were wanted and none was ready', () => {
  expect(isNotReadyAfter([0, 1, 0], [299, 1, 0])).toBe(false);
  expect(isNotReadyAfter([0, 1, 0], [301, 1, 0])).toBe(true);
  expect(isNotReadyAfter([0, 1, 0], [100, 0, 0], [200, 1, 0], [400, 1, 0])).toBe(false);
  expect(isNotReadyAfter([0, 1, 0], [295, 1, 1], [305, 1, 1])).toBe(false);
});

test('a pod that is ready for a moment before each crash does not count, and one that stays does', () => {
  const crashing = [
    [0, 1, 0],
    [200, 1, 1],
    [202, 1, 0],
    [301, 1, 0],
    [400, 1, 1],
  ];
  expect(isNotReadyAfter(...crashing)).toBe(true);
  expect(isNotReadyAfter(...crashing, [431, 1, 1])).toBe(false);
});

test("the status has the workload's selector as kubectl takes it", () => {
  const selector = {
    matchLabels: { app: 'mail' },
    matchExpressions: [
      { key: 'tier', operator: 'NotIn', values: ['web', 'db'] },
      { key: 'team', operator: 'Exists' },
      { key: 'canary', operator: 'DoesNotExist' },
    ],
  };
  expect(selectorOf({ spec: { selector } } as any)).toBe('app=mail,tier notin (web,db),team,!canary');
});
