// Reads one queue's statistics from the management API. No message quotes a login, a path or an answer.
import * as z from 'zod';
import { codeOf, ProblemError } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import type { Access, Secret } from '../contract.ts';
import { isTlsCode, tlsProblem, unreachable } from '../kit/connect-problems.ts';
import { resolverAt } from '../kit/connection-secret.ts';
import { requestJson, type JsonAnswer } from '../kit/http-json.ts';
import { invalidSecret } from '../kit/secret-keys.ts';
import { tlsOptions } from '../kit/tls.ts';
import { tooSlow } from './errors.ts';
import type { Server } from './server.ts';

const TIMEOUT_MS = 10_000;

/** RabbitMQ leaves a figure out until it has first collected it. */
const count = z.int().nonnegative().default(0);

const statisticsSchema = z.object({
  name: z.string(),
  type: z.string().optional(),
  /** There even for a new queue, unless statistics are switched off. */
  incoming: z.unknown().optional(),
  messages_unacknowledged: count,
  message_stats: z
    .object({ ack: count, deliver_no_ack: count, get_no_ack: count, get_empty: count })
    .optional(),
});

/** The whole answer grows with the number of consumers. */
const COLUMNS = 'columns=name,type,incoming.none,messages_unacknowledged,message_stats';
/** This asks the queue itself. A quorum queue answers from a table that only its leader's node fills. */
const CURRENT = 'disable_stats=true&enable_queue_totals=true&columns=messages_unacknowledged';
const currentSchema = z.object({ messages_unacknowledged: z.int().nonnegative() });

export type QueueStatistics = z.output<typeof statisticsSchema> & { isHeldCurrent?: boolean };

/** Fails with a ProblemError. */
export async function readStatistics(
  managementUrl: string,
  { secret, resolver }: Access,
  server: Server,
  queue: string,
): Promise<QueueStatistics> {
  const { base, login } = parseUrl(secret, managementUrl);
  const api = `RabbitMQ's management API at ${oneLine(base.host, 300)}`;
  const host = base.hostname.replace(/^\[|\]$/g, '');
  const resource = [server.vhost, queue].map(encodeURIComponent).join('/');
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const ask = (query: string): Promise<JsonAnswer> =>
    requestJson(base, {
      ...tlsOptions(server.tls ?? {}, host),
      path: `${prefixOf(base, server.vhost)}/api/queues/${resource}?${query}`,
      auth: login ?? `${server.username ?? 'guest'}:${server.password ?? 'guest'}`,
      lookup: resolverAt(host, resolver)?.lookup,
      isInOperator: resolver !== undefined,
      signal,
    }).catch((error: unknown) => {
      throw signal.aborted ? tooSlow() : connectionProblem(api, error);
    });
  const answer = await ask(COLUMNS);
  const statistics = answer.status === 200 ? statisticsSchema.safeParse(answer.json).data : undefined;
  if (!statistics) throw refusal(api, answer);
  if (statistics.incoming === undefined)
    throw new ProblemError(
      'StatisticsOff',
      `${api} keeps no statistics. Set management.disable_stats and management_agent.disable_metrics_collector to false, or remove managementUrl from the Secret.`,
    );
  // Older releases leave the count out.
  const current = statistics.type === 'classic' && currentSchema.safeParse((await ask(CURRENT)).json).data;
  return current ? { ...statistics, ...current, isHeldCurrent: true } : statistics;
}

/** KEDA's form of the URL ends with the virtual host. */
function prefixOf({ pathname }: URL, vhost: string): string {
  const parts = pathname.replace(/\/*$/, '').split('/');
  const isExtra = (part = ''): boolean =>
    ['api', encodeURIComponent(vhost).toLowerCase()].includes(part.toLowerCase());
  return (isExtra(parts.at(-1)) ? parts.slice(0, -1) : parts).join('/');
}

function parseUrl(secret: Secret, text: string): { base: URL; login: string | undefined } {
  try {
    const { protocol, origin, pathname, username, password, search, hash } = new URL(text);
    // An unencoded password can parse as another host, which would then be sent the rest of it.
    if (!/^https?:$/.test(protocol) || search || hash || pathname.includes('@'))
      throw new URIError('Ambiguous');
    const login = username || password ? decodeURIComponent(`${username}:${password}`) : undefined;
    return { base: new URL(origin + pathname), login };
  } catch {
    throw invalidSecret(
      secret,
      'its managementUrl is not of the form http://host:15672 or https://user:password@host/prefix. Percent-encode any # @ : / ? % in the login',
    );
  }
}

function connectionProblem(api: string, error: unknown): ProblemError {
  const code = codeOf(error);
  if (isTlsCode(code)) return tlsProblem(api, error);
  if (String(code).startsWith('HPE_'))
    return new ProblemError(
      'SecretInvalid',
      `${api} does not speak HTTP. Give managementUrl the API's port, which is usually 15672.`,
    );
  if (code !== 'ERR_IP_BLOCKED')
    return unreachable(api, typeof code === 'string' ? code : 'no answer', 'and managementUrl in the Secret');
  return new ProblemError(
    'SecretInvalid',
    `${api} has a loopback or link-local address. Give managementUrl the address of its Service.`,
  );
}

function refusal(api: string, { status }: JsonAnswer): ProblemError {
  if (status === 401 || status === 403)
    return new ProblemError(
      'AccessRefused',
      `${api} refused the login (HTTP ${status}). Give the user the tag "management" and access to the virtual host, or put the login of such a user in managementUrl.`,
    );
  if (status === 429 || status >= 500)
    return unreachable(api, `HTTP ${status}`, 'and managementUrl in the Secret');
  const cure =
    status >= 300 && status < 400
      ? 'Drover follows no redirect, so set managementUrl to the final address'
      : 'Check that managementUrl names the same cluster as url, with any path prefix';
  return new ProblemError('BrokerRefused', `${api} did not show the queue (HTTP ${status}). ${cure}.`);
}
