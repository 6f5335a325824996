// A scale-only group has no worker from which to copy the command's pod, so that pod is built as a worker's would be.
import type { ScaleOnlySpec } from '../../api/spec.ts';
import { tryJson } from '../../common/json.ts';
import { messageOf } from '../../common/problem.ts';
import { buildPodTemplate, type WorkerImage } from '../../kube/manifests/pod.ts';
import { DEPLOYMENTS, type ConsumerGroup } from '../../kube/resources.ts';
import { clusterAssignsUserIds } from '../../kube/user-ids.ts';
import { WORKLOADS } from '../../kube/workloads.ts';
import type { AdminPodInputs } from './admin-pod-manifest.ts';
import type { ClusterClient } from './client.ts';

export async function scaleOnlyTemplate(
  client: ClusterClient,
  group: ConsumerGroup,
  spec: ScaleOnlySpec,
  named: string | undefined,
): Promise<{ template: AdminPodInputs['template']; image: string }> {
  const installed = await installationOf(client, group);
  const image = named ?? installed.image?.image;
  if (!image)
    throw new Error(
      `A group with scaleTargetRef has no worker to take Drover's image from, and the operator gives none: ${installed.whyNot}. Name the image with --image. Or name the group's manifest, to reach the broker from this machine.`,
    );
  const template = buildPodTemplate(group.metadata, {
    spec: { ...spec, handler: {}, template: await placeOfWorkload(client, group.metadata.namespace, spec) },
    image: { pullPolicy: 'IfNotPresent', pullSecrets: [], ...installed.image, image },
    defaults: { template: installed.template, areUserIdsAssigned: await clusterAssignsUserIds(client.kube) },
    annotations: {},
  });
  return { template, image };
}

/** The image and template that the chart gives to workers. It names the operator's Deployment as its Lease. */
async function installationOf(
  { kube }: ClusterClient,
  { status }: ConsumerGroup,
): Promise<{ image?: WorkerImage; template?: unknown; whyNot?: string }> {
  const [namespace, name] = status?.operatorLease?.split('/') ?? [];
  if (!namespace || !name) return { whyNot: 'no operator has taken the group up' };
  const deployment = await kube.get(DEPLOYMENTS, { namespace, name }).catch(messageOf);
  if (typeof deployment === 'string') return { whyNot: `its Deployment cannot be read (${deployment})` };
  const args = deployment?.spec?.template.spec?.containers.flatMap((container) => container.args ?? []) ?? [];
  const flag = (word: string): string[] =>
    args.flatMap((arg) => (arg.startsWith(`--${word}=`) ? arg.slice(word.length + 3) : []));
  const [image] = flag('worker-image');
  if (!image) return { whyNot: `no Deployment ${namespace}/${name} names one` };
  const [pullPolicy = 'IfNotPresent'] = flag('worker-image-pull-policy');
  const [template = '{}'] = flag('worker-template');
  return {
    image: { image, pullPolicy, pullSecrets: flag('worker-image-pull-secrets') },
    // The chart doubles each dollar sign for the kubelet.
    template: tryJson(template.replaceAll('$$', '$')),
  };
}

/**
 * The workload's account and placement, which may be what lets it log in to the broker or reach it. Its labels are
 * left out, or its Services and budgets would take the pod for one of theirs.
 */
async function placeOfWorkload(
  { kube }: ClusterClient,
  namespace: string,
  { scaleTargetRef: { kind, name } }: ScaleOnlySpec,
): Promise<Record<string, unknown>> {
  const resource = { ...DEPLOYMENTS, plural: WORKLOADS[kind].plural };
  const workload = await kube.get(resource, { namespace, name }).catch(() => undefined);
  const { serviceAccountName, nodeSelector, tolerations } = workload?.spec?.template.spec ?? {};
  return { spec: { serviceAccountName, nodeSelector, tolerations } };
}
