import { JetStreamApiCodes, JetStreamApiError } from '@nats-io/jetstream';
import {
  AuthorizationError,
  PermissionViolationError,
  RequestError,
  TimeoutError,
  UserAuthenticationExpiredError,
} from '@nats-io/transport-node';
import { codeOf, messageOf, ProblemError, type Problem } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import { SourceMissing } from '../kit/checked-monitor.ts';
import { isTlsCode, tlsProblem, unreachable } from '../kit/connect-problems.ts';
import { addressOf } from '../kit/connection-secret.ts';
import type { Address } from './servers.ts';

const NO_LEADER = 10_008;
const NOT_ENABLED = 10_076;
const MESSAGE_TOO_LARGE = 10_054;
const HEADERS_TOO_LARGE = 10_097;
const UNAVAILABLE = new Set([NO_LEADER, NOT_ENABLED, JetStreamApiCodes.JetStreamNotEnabledForAccount]);

export const NO_SUITABLE_SERVERS = 10_005;
export const TOO_MANY_CONSUMERS = 10_026;
export const NO_FILE_STORAGE = 10_047;
export const MAX_BYTES_REQUIRED = 10_113;
export const TOO_MANY_PENDING = 10_121;
const OVER_QUOTA = 10_002;
const NO_RESOURCES = 10_023;
const NO_MEMORY_STORAGE = 10_028;
const STREAM_TOO_LARGE = 10_122;
/** The ways to refuse a stream for its max_bytes. */
export const NO_ROOM = [
  OVER_QUOTA,
  NO_SUITABLE_SERVERS,
  NO_RESOURCES,
  NO_MEMORY_STORAGE,
  NO_FILE_STORAGE,
  STREAM_TOO_LARGE,
];

const ONE_CONSUMER_ONLY =
  'On a workqueue stream, no two consumers may take one subject. Use the consumer that is there, or delete it.';

/** By the server's error code. Its own text gives only the cause. */
const CURES: Record<number, string> = {
  [OVER_QUOTA]: "Raise the account's max_file, or delete what it no longer needs.",
  [NO_SUITABLE_SERVERS]:
    'Bring back the servers that are down, and check their storage, tags and max_ha_assets. Or create it yourself, with fewer replicas.',
  [NO_RESOURCES]: "Raise the server's max_file_store, or delete what it no longer needs.",
  [TOO_MANY_CONSUMERS]: 'Raise max_consumers, of the stream or of the account.',
  10_027: "Raise the account's max_streams. A group needs one stream for retries, and one for dead letters.",
  [NO_FILE_STORAGE]: "Raise the account's max_file or the server's max_file_store.",
  [NO_MEMORY_STORAGE]: "Raise the account's max_mem or the server's max_memory_store.",
  10_074: 'This server is not in a cluster. Remove declare.replicas.',
  10_099: ONE_CONSUMER_ONLY,
  10_100: ONE_CONSUMER_ONLY,
  10_109: 'A sealed stream never changes again. Use another.',
  [MAX_BYTES_REQUIRED]: 'Create it yourself, with max_bytes and with discard set to new.',
  10_120: 'The account has no tier for that many replicas. Have one added, or ask for a number that it has.',
  [STREAM_TOO_LARGE]: "Raise the account's max_stream_bytes, or create it yourself with a lower max_bytes.",
};

export function isRefusal(error: unknown, ...codes: number[]): boolean {
  return error instanceof JetStreamApiError && codes.includes(error.code);
}

/** Gives undefined if the stream, consumer or message that is asked for does not exist. */
export async function unlessMissing<T>(asking: Promise<T>): Promise<T | undefined> {
  try {
    return await asking;
  } catch (error) {
    if (error instanceof JetStreamApiError && error.status === 404) return undefined;
    throw error;
  }
}

export function hasNoResponders(error: unknown): boolean {
  return error instanceof RequestError && error.isNoResponders();
}

/** Names why a connection could not be made. Of what the other end said, it quotes only a trusted certificate's names. */
export function connectProblem(error: unknown, address: Address, inHandshake = false): ProblemError {
  if (error instanceof ProblemError) return error;
  const server = `NATS at ${addressOf(address)}`;
  const cause = causeOf(error);
  const code = codeOf(cause);
  const tlsFailed = (text: string): ProblemError => new ProblemError('TlsFailed', text);
  if (error instanceof AuthorizationError || error instanceof UserAuthenticationExpiredError) {
    return new ProblemError(
      'LoginRefused',
      `${server} refused the login. Correct the username and password, token or creds in the Secret.`,
    );
  }
  if (messageOf(error).includes("does not support 'tls'"))
    return tlsFailed(
      `${server} offers no TLS. Turn it on, or use nats:// and no certificates in the Secret.`,
    );
  // The client looks for its TLS options, though it was told that there are none.
  if (cause !== error && cause instanceof TypeError && code === undefined)
    return tlsFailed(`${server} requires TLS. Use tls:// in the Secret, with ca.crt if the CA is private.`);
  if (isTlsCode(code)) return tlsProblem(server, cause);
  if (/maximum .*connections/i.test(messageOf(error)))
    return new ProblemError(
      'BrokerRefused',
      `${server} takes no more connections. Raise max_connections, of the server or of the account, or lower maxReplicas.`,
    );
  // Under TLS 1.3, the alert that a client certificate is missing is often lost with the connection.
  if (inHandshake && !(error instanceof TimeoutError))
    return tlsFailed(
      `${server} hung up during TLS. If it wants a client certificate, check tls.crt and tls.key in the Secret.`,
    );
  if (typeof code === 'string') return unreachable(server, code);
  return unreachable(
    server,
    'no NATS answer',
    'and the address in the Secret. A server with handshake_first needs the key tlsHandshakeFirst',
  );
}

/** Names why a request about `resource`, such as `stream "MAIL"`, failed. */
export function requestProblem(error: unknown, resource: string): ProblemError {
  if (error instanceof ProblemError) return error;
  const cause = causeOf(error);
  if (cause instanceof PermissionViolationError) return accessRefused(cause);
  const code = error instanceof JetStreamApiError ? error.code : undefined;
  if (UNAVAILABLE.has(code ?? 0) || (error instanceof Error && error.name === 'JetStreamNotEnabled')) {
    return new ProblemError(
      'JetStreamUnavailable',
      "JetStream does not answer. Enable it on the server and for the user's account, and check that most of the cluster is up. Through a leaf node, check the Secret's jetstreamDomain.",
    );
  }
  if (error instanceof JetStreamApiError) {
    const cause = `NATS refused a request about ${resource}: ${quote(error)}.`;
    return new ProblemError('BrokerRefused', `${cause} ${CURES[error.code] ?? ''}`.trim());
  }
  if (error instanceof TimeoutError || hasNoResponders(error)) return noAnswer(resource);
  return connectionLost();
}

/** An inbox and an acknowledgement have a new subject each time, and a problem should stay the same. */
function accessRefused({ operation, subject }: PermissionViolationError): ProblemError {
  const named = oneLine(subject, 300);
  const cure =
    operation === 'publish'
      ? `publish to ${named.replace(/^(\$JS\.ACK\..*?)(?:\.\d+){5}(?:\.\w+)?$/, '$1.>')}. Give it that permission`
      : `subscribe to ${named.replace(/\.\w+(?:\.\*)?$/, '.>')}. Give it that permission, or put its own prefix in the Secret's inboxPrefix`;
  return new ProblemError('AccessRefused', `NATS does not let the user ${cure}.`);
}

/** Whether a request failed for want of a connection, a leader or a quorum, and not because it was refused. */
export function isUnanswered(error: unknown): boolean {
  return ['BrokerUnreachable', 'JetStreamUnavailable'].includes(requestProblem(error, '').reason);
}

/** Names why `resource` did not store a message. */
export function publishProblem(error: unknown, resource: string): ProblemError {
  if (!(error instanceof JetStreamApiError) || UNAVAILABLE.has(error.code))
    return requestProblem(error, resource);
  if (error.code === MESSAGE_TOO_LARGE || error.code === HEADERS_TOO_LARGE) {
    const cure =
      error.code === MESSAGE_TOO_LARGE
        ? "Raise the stream's max_msg_size."
        : 'Its headers, with those that Drover adds, must fit in 64 KiB.';
    return new ProblemError('MessageTooLarge', `A message is too large for ${resource}. ${cure}`);
  }
  return rejected(resource, quote(error), CURES[error.code]);
}

export function rejected(
  resource: string,
  why: string,
  cure = "Check the stream's limits and the server's storage.",
): ProblemError {
  return new ProblemError('PublishRejected', `NATS did not store a message for ${resource}: ${why}. ${cure}`);
}

export function givenUp(
  { stream, sequence }: { stream: string; sequence: number },
  cause: unknown,
): ProblemError {
  return new ProblemError(
    'MessagesAtRisk',
    `Message ${sequence} of stream "${stream}" has reached max_deliver, and no copy could be made. It is still in the stream: publish it again. ${messageOf(cause)}`,
  );
}

export function strayAnswer(subject: string): ProblemError {
  return new ProblemError(
    'PublishRejected',
    `A subscriber to "${oneLine(subject, 300)}" answered before JetStream did. Have it stop replying on that subject.`,
  );
}

export function tooLarge(size: number, limit: number): ProblemError {
  return new ProblemError(
    'MessageTooLarge',
    `A message has ${size} bytes with its headers, and NATS takes ${limit}. Raise its max_payload, and restart it or the workers.`,
  );
}

export function tooManySubscriptions(): ProblemError {
  return new ProblemError(
    'BrokerRefused',
    'NATS takes no more subscriptions. Raise max_subscriptions: a worker needs five, and one for each length of delay in use.',
  );
}

export function unroutable(subject: string): ProblemError {
  return new ProblemError(
    'Unroutable',
    `No stream takes the subject "${oneLine(subject, 300)}". Create one, or add the subject to one.`,
  );
}

export function streamMissing(stream: string): ProblemError {
  return new SourceMissing(
    'StreamNotFound',
    `Stream "${stream}" does not exist. Create it, or set spec.source.nats.declare to have Drover do so.`,
  );
}

export function pauseProblem(consumer: string): Problem {
  return { reason: 'ConsumerUnfit', message: `Consumer "${consumer}" is paused on the server. Resume it.` };
}

export function noAnswer(resource: string): ProblemError {
  return new ProblemError(
    'BrokerUnreachable',
    `NATS does not answer about ${resource}. Check that it exists and has a leader, and the network.`,
  );
}

export function connectionLost(): ProblemError {
  return new ProblemError(
    'BrokerUnreachable',
    'The connection to NATS was lost. Check that it is running; Drover reconnects by itself.',
  );
}

function causeOf(error: unknown): unknown {
  return (error instanceof Error && error.cause) || error;
}

function quote({ message }: JetStreamApiError): string {
  return oneLine(message, 200);
}
