// Opens an admin session in a short-lived pod, with the user's own rights.
import type { EventEmitter } from 'node:events';
import { PassThrough } from 'node:stream';
import { Exec } from '@kubernetes/client-node';
import type { Spec } from '../../api/spec.ts';
import { readyOf } from '../../api/status.ts';
import { secretNameOf } from '../../brokers/index.ts';
import { valueAt } from '../../common/objects.ts';
import { messageOf } from '../../common/problem.ts';
import { sleep, succeedsWithin } from '../../common/time.ts';
import { belongsTo } from '../../kube/manifests/metadata.ts';
import { buildPodTemplate } from '../../kube/manifests/pod.ts';
import { hasEnded, workerOf } from '../../kube/pod-state.ts';
import { DEPLOYMENTS, EVENTS, keyOf, pathOf, PODS } from '../../kube/resources.ts';
import type { ConsumerGroup, Pod, Ref } from '../../kube/resources.ts';
import { ADMIN_POD_NAME } from '../admin/protocol.ts';
import { openRemoteSession, type Transport } from '../admin/remote-session.ts';
import type { AdminSession } from '../admin/session.ts';
import { withProgress } from '../print.ts';
import { adminPodSelector, buildAdminPod, type AdminPodInputs } from './admin-pod-manifest.ts';
import type { ClusterClient } from './client.ts';

/** Enough for a new node, and a pull. */
const START_MS = 300_000;
const POLL_MS = 200;
/** The kubelet may fail to mount a Secret for a moment after it is made. */
const MOUNT_MS = 10_000;
const OLD_IMAGE = "If the workers' image is older than this command, name Drover's own with --image.";

export async function openAdminPod(
  client: ClusterClient,
  group: ConsumerGroup,
  image: string | undefined,
  stop: AbortSignal,
): Promise<AdminSession> {
  const { metadata: owner, status } = group;
  const { source, deadLetter } = group.spec as Spec;
  const template = await workerTemplate(client, group, image);
  const { pod, serve } = buildAdminPod({ owner, template, image, secretName: secretNameOf(source) ?? '' });
  const remove = async (ref: Ref): Promise<boolean> =>
    succeedsWithin(client.kube.call(pathOf(PODS, ref), { method: 'DELETE' }), 10_000);

  // A command that was killed has left its pod, ended.
  const earlier = await client.list(PODS, owner.namespace, { labelSelector: adminPodSelector(owner) });
  await Promise.all(earlier.filter(isOver).map(({ metadata }) => remove(metadata)));
  const { metadata } = await client.kube
    .post<Pod>(pathOf(PODS, { namespace: owner.namespace }), pod)
    .catch((error: unknown) => {
      throw new Error(`Cannot create the pod through which to reach the broker: ${messageOf(error)}`);
    });

  const transport = await withProgress(
    () => `Starting pod ${metadata.name}`,
    () => untilRunning(client, metadata, stop),
  )
    .then(() => execIn(client, metadata, serve))
    .catch(async (error: unknown) => {
      await remove(metadata);
      throw error;
    });
  async function close(): Promise<void> {
    await transport.close();
    await remove(metadata);
  }
  const target = {
    group: keyOf(owner),
    source,
    deadLetterName: deadLetter?.name,
    startOffsets: status?.bookmark,
  };
  return openRemoteSession({ ...transport, close }, target);
}

/** That of the group's Deployment; or else, given an image, the one that the operator would build. */
async function workerTemplate(
  client: ClusterClient,
  { metadata: owner, spec, status }: ConsumerGroup,
  image: string | undefined,
): Promise<AdminPodInputs['template']> {
  const deployment = await client.kube.get(DEPLOYMENTS, owner);
  if (deployment?.spec && belongsTo(deployment, owner)) return deployment.spec.template;
  if (!image) {
    const cause = readyOf(status)?.message ?? 'Check that the operator runs.';
    throw new Error(
      `The group has no Deployment to take an image from. ${cause} Or name Drover's image with --image.`,
    );
  }
  const workerImage = { image, pullPolicy: 'IfNotPresent', pullSecrets: [] };
  return buildPodTemplate(owner, { spec: spec as Spec, image: workerImage, annotations: {} });
}

/** A mesh's sidecar can keep the pod itself running. */
function isOver(pod: Pod): boolean {
  return hasEnded(pod) || containerStateOf(pod)?.terminated !== undefined;
}

function containerStateOf({ status }: Pod): { running?: object; terminated?: object } | undefined {
  return status?.containerStatuses?.find(({ name }) => name === ADMIN_POD_NAME)?.state;
}

async function untilRunning(client: ClusterClient, ref: Ref, stop: AbortSignal): Promise<void> {
  for (const startedAt = Date.now(); ; await sleep(POLL_MS, stop)) {
    stop.throwIfAborted();
    const pod = await client.kube.get(PODS, ref);
    if (!pod || isOver(pod)) throw new Error(`Pod ${ref.name} ended as it started. ${OLD_IMAGE}`);
    if (containerStateOf(pod)?.running) return;
    const waitedMs = Date.now() - startedAt;
    const { fault } = workerOf(pod, 0);
    // A cluster may be adding a node.
    if (fault && fault.reason !== 'Unschedulable')
      throw new Error(`${fault.message} Or name another image with --image.`);
    const unmounted = waitedMs > MOUNT_MS ? await mountFault(client, ref) : undefined;
    if (unmounted || waitedMs > START_MS)
      throw new Error(
        `Pod ${ref.name} does not start. ${unmounted ?? fault?.message ?? 'Check the events of the namespace.'}`,
      );
  }
}

/** Only an Event tells of a Secret that is missing. */
async function mountFault(client: ClusterClient, { namespace, name }: Ref): Promise<string | undefined> {
  const fieldSelector = `involvedObject.name=${name},reason=FailedMount`;
  const events = await client.list(EVENTS, namespace, { fieldSelector }).catch(() => []);
  return events.find(({ message }) => message?.includes('not found'))?.message;
}

async function execIn(
  client: ClusterClient,
  { namespace, name }: Ref,
  command: string[],
): Promise<Transport> {
  const [input, errors, output] = [new PassThrough(), new PassThrough(), new PassThrough()];
  let stderr = '';
  errors.on('data', (chunk: Buffer) => (stderr = (stderr + chunk.toString()).slice(-500)));
  const socket = (await new Exec(client.config)
    .exec(namespace, name, ADMIN_POD_NAME, command, input, errors, output, false)
    .catch((event: unknown) => {
      const cause = String(valueAt(event, ['message']));
      throw new Error(
        `Cannot exec in pod ${name} (${cause}). That takes the rights get and create on pods/exec.`,
      );
    })) as EventEmitter & { terminate(): void };
  socket.on('close', () => input.end());
  return {
    input,
    output,
    explainEnd: () => `The connection to pod ${name} was lost. Run the command again. ${stderr}`,
    close: async () => socket.terminate(),
  };
}
