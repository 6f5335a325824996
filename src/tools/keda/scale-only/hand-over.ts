// The commands that move workloads from KEDA to their groups, and back. Pure.
import { SCALED_BY_LABEL } from '../../../api/names.ts';
import { shellWord } from '../../../common/text.ts';
import { KEDA_PAUSED, KEDA_PAUSED_REPLICAS } from '../../../api/keda.ts';
import type { GroupLocation } from '../../group.ts';
import { kubectlIn, secretCommand } from '../secret-command.ts';
import type { HandOver } from './plan.ts';

const FILE = 'groups.yaml';
const READY_REASON = '{.status.conditions[?(@.type=="Ready")].reason}';
const TIMEOUT = '--timeout=2m';
const NO_RESTORING = JSON.stringify({ spec: { advanced: { restoreToOriginalReplicaCount: false } } });
/** KEDA's cooldown has run out while it was paused, so it would take a busy workload with an empty queue to zero. */
const ACTIVE_NOW = `--subresource=status --type=merge -p '{"status":{"lastActiveTime":"'$(date -u +%FT%TZ)'"}}'`;

/** The commands go to the cluster that the import was told to look in. */
export function kubectlFor({ kubeconfig, context }: GroupLocation): string {
  const flags = Object.entries({ kubeconfig, context }).flatMap(([flag, value]) =>
    value === undefined ? [] : [`--${flag}=${value}`],
  );
  return ['kubectl', ...flags].map(shellWord).join(' ');
}

/** Each step is one list of commands, which stops at the first that fails. */
export function handOverSteps(handOvers: HandOver[], kubectl: string): string[] {
  const each = (wordsOf: (handOver: HandOver, group: string) => string[] | false): string[] =>
    handOvers.flatMap((handOver) => {
      const words = wordsOf(handOver, `consumergroup/${handOver.name}`);
      return words ? [`${kubectlIn(handOver.namespace, kubectl)} ${words.map(shellWord).join(' ')}`] : [];
    });
  const secrets = handOvers.flatMap(({ secret, namespace }) =>
    secret ? [secretCommand(secret.name, namespace, secret.keys, kubectl).join(' \\\n    ')] : [],
  );
  return [
    '',
    `Drover's chart must have rbac.scaleWorkloads=true, and KEDA must be 2.12 or later. Save the groups as ${FILE}.`,
    ...step('Create the Secrets:', secrets),
    ...step('Hand over. KEDA is paused only once every group has read its source:', [
      ...each(({ workload, name }) => ['label', workload, `${SCALED_BY_LABEL}=${name}`]),
      `${kubectl} apply -f ${FILE}`,
      // A ScaledObject that is simply paused is in no group's way.
      ...each(
        ({ isPaused, pausedReplicas }, group) =>
          (!isPaused || pausedReplicas !== undefined) && [
            'wait',
            group,
            `--for=jsonpath=${READY_REASON}=TargetConflict`,
            TIMEOUT,
          ],
      ),
      // With paused-replicas, a paused KEDA still sets the size.
      ...each(({ scaledObject, pausedReplicas }) => [
        'annotate',
        '--overwrite',
        scaledObject,
        `${KEDA_PAUSED}=true`,
        ...(pausedReplicas === undefined ? [] : [`${KEDA_PAUSED_REPLICAS}-`]),
      ]),
      ...each((_, group) => ['wait', group, '--for=condition=Ready', TIMEOUT]),
    ]),
    ...step('To go back:', [
      ...each((_, group) => ['delete', '--ignore-not-found', group]),
      // Someone who may not write a status must still be able to go back.
      ...each(({ scaledObject }) => ['patch', scaledObject]).map(
        (patch) => `{ ${patch} ${ACTIVE_NOW} || true; }`,
      ),
      ...each(({ scaledObject, isPaused, pausedReplicas }) => [
        'annotate',
        '--overwrite',
        scaledObject,
        isPaused ? `${KEDA_PAUSED}=true` : `${KEDA_PAUSED}-`,
        ...(pausedReplicas === undefined ? [] : [`${KEDA_PAUSED_REPLICAS}=${pausedReplicas}`]),
      ]),
      ...each(({ workload }) => ['label', workload, `${SCALED_BY_LABEL}-`]),
    ]),
    ...step('Once you are sure, remove the ScaledObjects:', [
      // Or KEDA, paused or not, would put the workload back to the size that it first had.
      ...each(
        ({ scaledObject, restoresReplicas }) =>
          restoresReplicas && ['patch', scaledObject, '--type=merge', '-p', NO_RESTORING],
      ),
      ...each(({ scaledObject }) => ['delete', scaledObject]),
    ]),
  ];
}

function step(heading: string, commands: string[]): string[] {
  return commands.length > 0 ? ['', heading, `  ${commands.join(' &&\n  ')}`] : [];
}
