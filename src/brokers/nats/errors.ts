import { JetStreamApiCodes, JetStreamApiError } from '@nats-io/jetstream';
import {
  AuthorizationError,
  PermissionViolationError,
  RequestError,
  TimeoutError,
  UserAuthenticationExpiredError,
} from '@nats-io/transport-node';
import { codeOf, messageOf, ProblemError } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import { SourceMissing } from '../kit/checked-monitor.ts';
import { isTlsCode, unreachable } from '../kit/connect-problems.ts';
import { addressOf } from '../kit/connection-secret.ts';
import type { Address } from './servers.ts';

const NO_LEADER = 10_008;
const NOT_ENABLED = 10_076;
const MESSAGE_TOO_LARGE = 10_054;
const HEADERS_TOO_LARGE = 10_097;
const UNAVAILABLE = new Set([NO_LEADER, NOT_ENABLED, JetStreamApiCodes.JetStreamNotEnabledForAccount]);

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

/** Names why a connection could not be made. It quotes nothing that the other end said. */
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
  if (isTlsCode(code)) {
    return tlsFailed(
      `TLS with ${server} failed (${code}). Check the host name, and ca.crt, tls.crt and tls.key in the Secret.`,
    );
  }
  if (/maximum .*connections/i.test(messageOf(error)))
    return new ProblemError('BrokerRefused', `${server} takes no more connections. Raise its limit.`);
  // Under TLS 1.3, the alert that a client certificate is missing is often lost with the connection.
  if (inHandshake && !(error instanceof TimeoutError))
    return tlsFailed(
      `${server} hung up during TLS. If it wants a client certificate, check tls.crt and tls.key in the Secret.`,
    );
  return unreachable(server, typeof code === 'string' ? code : 'no NATS answer');
}

/** Names why a request about `resource`, such as `stream "MAIL"`, failed. */
export function requestProblem(error: unknown, resource: string): ProblemError {
  if (error instanceof ProblemError) return error;
  const cause = causeOf(error);
  if (cause instanceof PermissionViolationError) {
    // An inbox has a new name each time, and a problem should not.
    const right =
      cause.operation === 'publish' ? `publish to ${oneLine(cause.subject, 300)}` : 'subscribe to _INBOX.>';
    return new ProblemError('AccessRefused', `NATS does not let the user ${right}. Give it that permission.`);
  }
  const code = error instanceof JetStreamApiError ? error.code : undefined;
  if (UNAVAILABLE.has(code ?? 0) || (error instanceof Error && error.name === 'JetStreamNotEnabled')) {
    return new ProblemError(
      'JetStreamUnavailable',
      "JetStream does not answer. Enable it on the server and for the user's account, and check that most of the cluster is up.",
    );
  }
  if (error instanceof JetStreamApiError)
    return new ProblemError('BrokerRefused', `NATS refused a request about ${resource}: ${quote(error)}.`);
  if (error instanceof TimeoutError || hasNoResponders(error)) return noAnswer(resource);
  return connectionLost();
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
  return rejected(resource, quote(error));
}

export function rejected(resource: string, why: string): ProblemError {
  return new ProblemError(
    'PublishRejected',
    `NATS did not store a message for ${resource}: ${why}. Check the stream's limits and the server's storage.`,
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
