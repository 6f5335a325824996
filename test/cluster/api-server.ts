// Faults of the real API server.
import { readFileSync } from 'node:fs';
import { until } from '../support/basics.ts';
import { apply, command } from './tools.ts';

const pid = () => Number(readFileSync('/run/kube-apiserver.pid', 'utf8'));

/** Kills it. The rig starts another, which knows no version from before its start. */
export async function restartApiServer() {
  const killed = pid();
  process.kill(killed, 'SIGKILL');
  await until(() => pid() > 0 && pid() !== killed);
  await until(() => command('kubectl get --raw /readyz --request-timeout 5s'));
}

/** Leaves the operator no share of the API server, which then answers it with 429. Gives a function that undoes it. */
export async function throttleOperator() {
  const head = { apiVersion: 'flowcontrol.apiserver.k8s.io/v1', metadata: { name: 'throttle' } };
  const limited = {
    nominalConcurrencyShares: 0,
    borrowingLimitPercent: 0,
    limitResponse: { type: 'Reject' },
  };
  const everything = {
    verbs: ['*'],
    apiGroups: ['*'],
    resources: ['*'],
    namespaces: ['*'],
    clusterScope: true,
  };
  const operator = { kind: 'ServiceAccount', serviceAccount: { name: 'drover', namespace: 'drover' } };
  await apply([
    { ...head, kind: 'PriorityLevelConfiguration', spec: { type: 'Limited', limited } },
    {
      ...head,
      kind: 'FlowSchema',
      spec: {
        matchingPrecedence: 100,
        priorityLevelConfiguration: { name: 'throttle' },
        rules: [{ subjects: [operator], resourceRules: [everything] }],
      },
    },
  ]);
  await command('kubectl wait flowschema/throttle --for condition=Dangling=False');
  return () => command('kubectl delete flowschema,prioritylevelconfiguration throttle --ignore-not-found');
}
