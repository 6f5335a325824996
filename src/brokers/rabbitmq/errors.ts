import { codeOf, messageOf, ProblemError, type Problem } from '../../common/problem.ts';
import { SourceMissing } from '../kit/checked-monitor.ts';
import { isTlsCode, tlsProblem, unreachable } from '../kit/connect-problems.ts';
import { addressOf } from '../kit/connection-secret.ts';
import type { Server } from './server.ts';

const ACCESS_REFUSED = 403;
const NOT_FOUND = 404;
const RESOURCE_LOCKED = 405;

export function isNotFound(error: unknown): boolean {
  return codeOf(error) === NOT_FOUND;
}

/** Names why a connection could not be made. It quotes nothing that the other end said. */
export function connectProblem(error: unknown, server: Server): ProblemError {
  if (error instanceof ProblemError) return error;
  const broker = `RabbitMQ at ${addressOf(server)}`;
  const text = messageOf(error);
  const code = codeOf(error);
  if (/ACCESS.REFUSED/.test(text)) {
    return new ProblemError(
      'LoginRefused',
      `${broker} refused the login. Correct the username and password in the Secret.`,
    );
  }
  if (/ConnectionOpenOk|NOT.ALLOWED/.test(text)) {
    return new ProblemError(
      'AccessRefused',
      `${broker} refused the virtual host "${server.vhost}". Create it, give the user rights on it, or raise its connection limit.`,
    );
  }
  if (isTlsCode(code)) return tlsProblem(broker, code);
  const cause = typeof code === 'string' && code !== 'ABORT_ERR' ? code : 'no AMQP answer';
  return unreachable(broker, cause, 'and the address and scheme in the Secret');
}

/** Names why a request about `resource`, such as `queue "mail"`, failed. */
export function requestProblem(error: unknown, resource: string): ProblemError {
  if (error instanceof ProblemError) return error;
  const code = codeOf(error);
  if (code === ACCESS_REFUSED) {
    return new ProblemError(
      'AccessRefused',
      `RabbitMQ refused access to ${resource}. Check the user's permissions, and that no exclusive consumer holds it.`,
    );
  }
  if (code === RESOURCE_LOCKED) {
    return new ProblemError(
      'AccessRefused',
      `The ${resource} is exclusive to another connection. Use a shared one.`,
    );
  }
  if (typeof code === 'number') {
    return new ProblemError(
      'BrokerRefused',
      `RabbitMQ refused a request about ${resource} with code ${code}. Its log has the cause.`,
    );
  }
  return new ProblemError(
    'BrokerUnreachable',
    'The connection to RabbitMQ was lost. Check that it is running; Drover reconnects by itself.',
  );
}

export function queueMissing(queue: string): ProblemError {
  return new SourceMissing(
    'QueueNotFound',
    `Queue "${queue}" does not exist, or its node is down. Create it, or set spec.source.rabbitmq.declare to have Drover do so. It must not be auto-delete.`,
  );
}

export function alarmProblem(reason: string): Problem {
  const resources =
    ['memory', 'disk'].filter((resource) => reason.includes(resource)).join(' and ') || 'resource';
  return {
    reason: 'BrokerAlarm',
    message: `RabbitMQ has a ${resources} alarm and blocks publishing, so retries, dead letters and sends wait. Free ${resources} on the broker.`,
  };
}

/** Names why the broker closed a channel that was consuming. */
export function channelProblem(error: unknown, queue: string): ProblemError {
  if (error instanceof ProblemError) return error;
  const text = messageOf(error);
  if (/acknowledgement.*timed out/.test(text)) {
    return new ProblemError(
      'AckTimeout',
      "A message was held past RabbitMQ's consumer_timeout, so the broker took back all that this worker held. Set spec.timeout below it, or raise it.",
    );
  }
  return isNotFound(error) ? queueMissing(queue) : requestProblem(error, `queue "${queue}"`);
}
