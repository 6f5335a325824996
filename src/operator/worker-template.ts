// Checks the template for all groups before the operator acts, so that a fault in it fails the install and no group.
import { parseSpec, type WorkerSpec } from '../api/spec.ts';
import { messageOf } from '../common/problem.ts';
import { hasStatus, type Kube } from '../kube/client.ts';
import { buildDeployment } from '../kube/manifests/deployment.ts';
import { checkTemplate, type PodDefaults, type WorkerImage } from '../kube/manifests/pod.ts';
import { DEPLOYMENTS, pathOf } from '../kube/resources.ts';

const NAME = 'worker-template';
const PLAIN_GROUP = {
  source: { rabbitmq: { secretName: NAME, queue: NAME } },
  handler: { module: { path: NAME } },
};
/** Kubernetes' own words. A policy's refusal does not count, since it may hold only for this made-up group. */
const INVALID =
  /^Deployment(?:\.apps "[\w-]+" is invalid| in version "v1" cannot be handled as a Deployment): /;

/** Throws if Kubernetes finds it invalid. It asks with a dry run, which creates nothing. */
export async function checkWorkerTemplate(
  kube: Kube,
  namespace: string,
  { image, defaults }: { image: WorkerImage; defaults: PodDefaults },
): Promise<void> {
  if (defaults.template === undefined) return;
  checkTemplate(defaults.template, 'workerTemplate');
  const inputs = { spec: parseSpec(PLAIN_GROUP) as WorkerSpec, image, defaults, annotations: {} };
  const deployment = buildDeployment({ name: NAME, namespace, uid: '' }, 0, inputs);
  const path = `${pathOf(DEPLOYMENTS, { namespace })}?dryRun=All&fieldValidation=Strict`;
  await kube.post(path, { ...deployment, metadata: { name: NAME } }).catch((error: unknown) => {
    // If the question fails, each group's status still shows the fault.
    if (!hasStatus(error, 400, 422) || !INVALID.test(messageOf(error))) return;
    const fault = messageOf(error).replace(INVALID, '').replaceAll('spec.template.', 'workerTemplate.');
    throw new Error(`Kubernetes refuses the chart's workerTemplate. Correct it, and upgrade again: ${fault}`);
  });
}
