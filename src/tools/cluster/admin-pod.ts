// Opens an admin session in a short-lived pod, with the user's own rights.
import { isScaleOnly, type Spec, type WorkerSpec } from '../../api/spec.ts';
import { readyOf } from '../../api/status.ts';
import { messageOf } from '../../common/problem.ts';
import { sleep, succeedsWithin } from '../../common/time.ts';
import { trialName } from '../../kube/manifests/deployment.ts';
import { inheritableLabels } from '../../kube/manifests/inherited-labels.ts';
import { belongsTo } from '../../kube/manifests/metadata.ts';
import { buildPodTemplate } from '../../kube/manifests/pod.ts';
import { secretVolumeOf } from '../../kube/manifests/secret-volume.ts';
import { hasEnded, workerOf } from '../../kube/pod-state.ts';
import { shortagesIn } from '../../kube/quota.ts';
import { DEPLOYMENTS, EVENTS, GROUPS, keyOf, pathOf, PODS } from '../../kube/resources.ts';
import type { ConsumerGroup, Pod, Ref } from '../../kube/resources.ts';
import { clusterAssignsUserIds } from '../../kube/user-ids.ts';
import { ADMIN_POD_NAME } from '../admin/protocol.ts';
import { openRemoteSession, type Transport } from '../admin/remote-session.ts';
import type { AdminSession } from '../admin/session.ts';
import { withProgress } from '../print.ts';
import { adminPodSelector, buildAdminPod, type AdminPodInputs } from './admin-pod-manifest.ts';
import type { ClusterClient } from './client.ts';
import { execIn } from './exec.ts';
import { execInWorker } from './in-worker.ts';
import { scaleOnlyTemplate } from './scale-only-template.ts';

/** Enough for a new node, and a pull. */
const START_MS = 300_000;
const POLL_MS = 200;
/** The kubelet may fail to mount a Secret for a moment after it is made. */
const MOUNT_MS = 10_000;
const OLD_IMAGE = "If the workers' image is older than this command, name Drover's own with --image.";

type Template = AdminPodInputs['template'];

export async function openAdminPod(
  client: ClusterClient,
  group: ConsumerGroup,
  { image: namedImage, onlyLooks }: { image: string | undefined; onlyLooks: boolean | undefined },
  stop: AbortSignal,
): Promise<AdminSession> {
  const { metadata: owner, status } = group;
  const spec = group.spec as Spec;
  const { source, deadLetter } = spec;
  const built = isScaleOnly(spec) ? await scaleOnlyTemplate(client, group, spec, namedImage) : undefined;
  const image = built?.image ?? namedImage;
  const [first, second] = built ? [built.template] : await workerTemplates(client, group, image);
  const labels = inheritableLabels(owner.labels);
  const connectAs = (template: Template): Promise<Transport> =>
    connect(client, { owner, labels, template, image, secret: secretVolumeOf(spec) }, stop);
  const transport = await connectAs(first).catch((error: unknown) => {
    if (!second || stop.aborted) throw error;
    return connectAs(second).catch(() => Promise.reject(error));
  });
  const target = {
    group: keyOf(owner),
    source,
    deadLetterName: deadLetter?.name,
    startOffsets: status?.bookmark,
    isScaleOnly: built && true,
    onlyLooks,
  };
  return openRemoteSession(transport, target);
}

async function connect(client: ClusterClient, inputs: AdminPodInputs, stop: AbortSignal): Promise<Transport> {
  const { owner, image } = inputs;
  const { pod, serve } = buildAdminPod(inputs);
  // A command that was killed has left its pod, ended.
  const earlier = await client.list(PODS, owner.namespace, { labelSelector: adminPodSelector(owner) });
  await Promise.all(earlier.filter(isOver).map(({ metadata }) => remove(client, metadata)));
  const created = await client.kube
    .post<Pod>(pathOf(PODS, { namespace: owner.namespace }), pod)
    .catch(messageOf);
  if (typeof created !== 'string')
    return execInNewPod(client, { pod: created.metadata, group: owner }, serve, stop);

  const failure = `Cannot create the pod through which to reach the broker: ${created}`;
  if (image || !shortagesIn(created)) throw new Error(failure);
  const transport = await execInWorker(client, inputs);
  if ('whyNot' in transport)
    throw new Error(`${failure}. A worker could stand in, but ${transport.whyNot}. Make room in the quota.`);
  return transport;
}

/** The pod is removed with the transport. */
async function execInNewPod(
  client: ClusterClient,
  { pod: ref, group }: Record<'pod' | 'group', Ref>,
  serve: string[],
  stop: AbortSignal,
): Promise<Transport> {
  const transport = await withProgress(
    () => `Starting pod ${ref.name}`,
    () => untilRunning(client, ref, group, stop),
  )
    .then(() => execIn(client, ref, ADMIN_POD_NAME, serve))
    .catch(async (error: unknown) => {
      await remove(client, ref);
      throw error;
    });
  async function close(): Promise<void> {
    await transport.close();
    await remove(client, ref);
  }
  return { ...transport, close };
}

function remove({ kube }: ClusterClient, ref: Ref): Promise<boolean> {
  return succeedsWithin(kube.call(pathOf(PODS, ref), { method: 'DELETE' }), 10_000);
}

/**
 * That of the group's Deployment; or else, given an image, the one that the operator would build. In a trial there
 * are two: the stable revision's, and then the new one's, which may be what mends it.
 */
async function workerTemplates(
  client: ClusterClient,
  { metadata: owner, spec, status }: ConsumerGroup,
  image: string | undefined,
): Promise<[Template, Template?]> {
  async function templateOf(name: string): Promise<Template | undefined> {
    const deployment = await client.kube.get(DEPLOYMENTS, { namespace: owner.namespace, name });
    return deployment && belongsTo(deployment, owner) ? deployment.spec?.template : undefined;
  }
  const phase = status?.rollout?.phase;
  const main = await templateOf(owner.name);
  const side =
    phase === 'Canary' || phase === 'Probation'
      ? await templateOf(trialName(owner)).catch(() => undefined)
      : undefined;
  if (main) return side && phase === 'Probation' ? [side, main] : [main, side];
  if (!image) {
    const cause = readyOf(status)?.message ?? 'Check that the operator runs.';
    throw new Error(
      `The group has no Deployment to take an image from. ${cause} Or name Drover's image with --image.`,
    );
  }
  const workerImage = { image, pullPolicy: 'IfNotPresent', pullSecrets: [] };
  const defaults = { areUserIdsAssigned: await clusterAssignsUserIds(client.kube) };
  return [
    buildPodTemplate(owner, { spec: spec as WorkerSpec, image: workerImage, defaults, annotations: {} }),
  ];
}

/** A mesh's sidecar can keep the pod itself running. */
function isOver(pod: Pod): boolean {
  return hasEnded(pod) || containerStateOf(pod)?.terminated !== undefined;
}

function containerStateOf({ status }: Pod): { terminated?: object } | undefined {
  return status?.containerStatuses?.find(({ name }) => name === ADMIN_POD_NAME)?.state;
}

async function untilRunning(client: ClusterClient, ref: Ref, group: Ref, stop: AbortSignal): Promise<void> {
  for (const startedAt = Date.now(); ; await sleep(POLL_MS, stop)) {
    stop.throwIfAborted();
    const pod = await client.kube.get(PODS, ref);
    if (!pod || isOver(pod)) throw new Error(`Pod ${ref.name} ended as it started. ${OLD_IMAGE}`);
    // A mesh's sidecar has to be up too, or nothing gets out.
    if (pod.status?.conditions?.some(({ type, status }) => type === 'ContainersReady' && status === 'True'))
      return;
    const waitedMs = Date.now() - startedAt;
    const { fault } = workerOf(pod, 0);
    // A cluster may be adding a node.
    if (fault && fault.reason !== 'Unschedulable')
      throw new Error(`${fault.message} Or name another image with --image.`);
    const unmounted = waitedMs > MOUNT_MS ? await mountFault(client, ref, group) : undefined;
    if (unmounted || waitedMs > START_MS)
      throw new Error(
        `Pod ${ref.name} does not start. ${unmounted ?? fault?.message ?? 'Check the events of the namespace.'}`,
      );
  }
}

/** A pod does not say that a Secret or a key is missing. Its Events may, unless the kubelet has dropped them. */
async function mountFault(
  client: ClusterClient,
  { namespace, name }: Ref,
  group: Ref,
): Promise<string | undefined> {
  const ready = readyOf((await client.kube.get(GROUPS, group).catch(() => undefined))?.status);
  if (ready && ['SecretNotFound', 'SecretInvalid'].includes(ready.reason)) return ready.message;
  const fieldSelector = `involvedObject.name=${name},reason=FailedMount`;
  const events = await client.list(EVENTS, namespace, { fieldSelector }).catch(() => []);
  return events.find(({ message }) => /not found|non-existent/.test(message ?? ''))?.message;
}
