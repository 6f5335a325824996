// Asks the API server what the user may do, so that a refusal can be told before the attempt.
import { API_GROUP, PLURAL } from '../../api/names.ts';
import type { Kube } from '../../kube/client.ts';
import type { Ref } from '../../kube/resources.ts';
import type { Need } from '../group.ts';

const REVIEWS = '/apis/authorization.k8s.io/v1/selfsubjectaccessreviews';
const KEPT_MS = 30_000;
const REQUEST_MS = 3000;

interface Right {
  verb: string;
  group?: string;
  resource: string;
  subresource?: string;
  name?: string;
}

export type MissingRight = (need: Need, group: Ref) => Promise<string | undefined>;

const ADMIN_POD: Right[] = [
  ...['create', 'get', 'list', 'delete'].map((verb) => ({ verb, resource: 'pods' })),
  // A WebSocket starts with a GET. Only newer releases ask for create too.
  { verb: 'get', resource: 'pods', subresource: 'exec' },
];

const ADVICE = {
  edit: "The chart's role drover-edit has it, and so has Kubernetes' edit role.",
  admin: "The broker is reached through a pod. Kubernetes' edit role has all the rights for that.",
};

export function rightsChecker(kube: Kube): MissingRight {
  const known = new Map<string, Promise<boolean>>();

  function isAllowed(resourceAttributes: Right & { namespace: string }): Promise<boolean> {
    const key = JSON.stringify(resourceAttributes);
    const found = known.get(key);
    if (found) return found;
    const call = { method: 'POST', body: { spec: { resourceAttributes } }, timeoutMs: REQUEST_MS };
    // With no answer, the attempt itself will tell.
    const answer = kube.call<{ status: { allowed: boolean } }>(REVIEWS, call).then(
      ({ status }) => status.allowed,
      () => true,
    );
    known.set(key, answer);
    setTimeout(() => known.delete(key), KEPT_MS).unref();
    return answer;
  }

  return async (need, { namespace, name }) => {
    const rights: Right[] =
      need === 'edit' ? [{ verb: 'patch', group: API_GROUP, resource: PLURAL, name }] : ADMIN_POD;
    const answers = await Promise.all(rights.map((right) => isAllowed({ ...right, namespace })));
    const missing = rights[answers.indexOf(false)];
    if (!missing) return undefined;
    const what = [missing.resource, missing.subresource].filter(Boolean).join('/');
    return `You lack the right to ${missing.verb} ${what} in namespace ${namespace}. ${ADVICE[need]}`;
  };
}
