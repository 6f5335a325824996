// Requests to the console's server. Addresses are relative, so that they keep the token.
import type { Failure } from '../console/api.ts';
import { messageOf, ProblemError, type Problem } from '../common/problem.ts';

/** `ended`: nothing answers. `token`: another `drover ui` does. `missing` and `refused` are 404 and 403. */
export type FailureKind = 'ended' | 'token' | 'missing' | 'refused' | 'failed';

export class RequestError extends ProblemError {
  readonly kind: FailureKind;

  constructor(kind: FailureKind, { reason, message }: Problem) {
    super(reason, message);
    this.kind = kind;
  }
}

const ENDED = {
  reason: 'Disconnected',
  message:
    'The console does not answer. If drover ui has ended, start it again and open the address that it prints.',
};
const OLD_TOKEN = {
  reason: 'OldAddress',
  message: 'Each drover ui has an address of its own. Open the one that it printed when it last started.',
};
const KINDS: Record<number, FailureKind> = { 403: 'refused', 404: 'missing' };

/** `api/groups/NAMESPACE/NAME`, and what follows it. */
export function groupApi(namespace: string, name: string, ...rest: string[]): string {
  return ['api', 'groups', namespace, name, ...rest].map(encodeURIComponent).join('/');
}

export function get<T>(address: string, signal?: AbortSignal): Promise<T> {
  return request(address, { signal });
}

export function post<T>(address: string, body: unknown, signal?: AbortSignal): Promise<T> {
  const headers = { 'content-type': 'application/json' };
  return request(address, { method: 'POST', headers, body: JSON.stringify(body), signal });
}

async function request<T>(address: string, init: RequestInit): Promise<T> {
  const response = await fetch(address, init).catch(() => undefined);
  if (!response) throw new RequestError('ended', ENDED);
  const answer: unknown = await response.json().catch(() => undefined);
  if (response.ok && answer === undefined) throw new RequestError('ended', ENDED);
  if (response.ok) return answer as T;
  const problem = (answer as Failure | undefined)?.problem;
  if (!problem || problem.reason === 'WrongToken') throw new RequestError('token', OLD_TOKEN);
  throw new RequestError(KINDS[response.status] ?? 'failed', problem);
}

export function requestErrorOf(error: unknown): RequestError {
  if (error instanceof RequestError) return error;
  return new RequestError('failed', { reason: 'Failed', message: messageOf(error) });
}
