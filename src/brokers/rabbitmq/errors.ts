import { codeOf, messageOf, ProblemError, type Problem } from '../../common/problem.ts';
import { SourceMissing } from '../kit/checked-monitor.ts';
import { limitIn } from './limits.ts';

const ACCESS_REFUSED = 403;
const NOT_FOUND = 404;
const RESOURCE_LOCKED = 405;

/** RabbitMQ gives the same code for a queue that exists, but whose node or process is down. */
const QUEUE_DOWN =
  /is down or inaccessible|stopped by supervisor|has crashed and|failed to perform operation on/;

export function isNotFound(error: unknown): boolean {
  return codeOf(error) === NOT_FOUND && !QUEUE_DOWN.test(messageOf(error));
}

/** The broker's max_message_size, if a message over it is what closed the channel. */
function sizeLimitIn(error: unknown): number | undefined {
  return (
    Number(/message size \d+ is larger than (?:configured )?max size (\d+)/.exec(messageOf(error))?.[1]) ||
    undefined
  );
}

export function isAccessRefused(error: unknown): boolean {
  return codeOf(error) === ACCESS_REFUSED;
}

/** Whether a channel was closed for a message that cannot be this one. */
export function isForAnother(error: unknown, routingKey: string, size: number): boolean {
  // Only a key in ASCII is sure to be quoted as it was sent.
  const refusedKey = /access to topic '([ -~]*)' in exchange '/.exec(messageOf(error))?.[1];
  return size <= (sizeLimitIn(error) ?? -1) || (refusedKey ?? routingKey) !== routingKey;
}

/** RabbitMQ 3.10 does not say which right it missed, so that is told from the request. */
function cureForRefusal(error: unknown): string {
  const text = messageOf(error);
  if (text.includes('in exclusive use')) return 'Stop the exclusive consumer that holds it.';
  if (text.includes('access to topic'))
    return "Allow the routing key in the user's topic permissions: write to send, and read to bind.";
  if (text.includes("exchange 'amq.default'")) return 'Give the user the write right on "amq.default".';
  const named = /(configure|write|read) access to (queue|exchange)/.exec(text);
  if (named) return `Give the user the ${named[1]} right on the ${named[2]}.`;
  if (text.includes('QueueDeclare'))
    return 'Give the user the configure right on the queue. A delay queue needs the read right too.';
  if (text.includes('BasicConsume')) return 'Give the user the read right on the queue.';
  return "Check the user's configure, write and read rights on it.";
}

/** Names why a request about `resource`, such as `queue "mail"`, failed. */
export function requestProblem(error: unknown, resource: string): ProblemError {
  if (error instanceof ProblemError) return error;
  const code = codeOf(error);
  if (isAccessRefused(error)) {
    return new ProblemError(
      'AccessRefused',
      `RabbitMQ refused access to ${resource}. ${cureForRefusal(error)}`,
    );
  }
  if (code === RESOURCE_LOCKED) {
    return new ProblemError(
      'AccessRefused',
      `The ${resource} is exclusive to another connection. Use a shared one.`,
    );
  }
  if (code === NOT_FOUND && !isNotFound(error)) {
    return new ProblemError(
      'QueueUnavailable',
      `The node that has the ${resource} is down, or the queue has stopped. Start the node. A quorum queue outlives the loss of one.`,
    );
  }
  if (sizeLimitIn(error)) {
    return new ProblemError(
      'MessageTooLarge',
      `A message for ${resource} is over RabbitMQ's max_message_size of ${sizeLimitIn(error)} bytes. Raise that, or send less.`,
    );
  }
  if (typeof code === 'number') {
    return (
      limitIn(messageOf(error)) ??
      new ProblemError(
        'BrokerRefused',
        `RabbitMQ refused a request about ${resource} with code ${code}. Its log has the cause.`,
      )
    );
  }
  return new ProblemError(
    'BrokerUnreachable',
    'The connection to RabbitMQ was lost. Check that it is running; Drover reconnects by itself.',
  );
}

/** For a passive declare. RabbitMQ names the configure right, though since 4.2.7 and 4.3.1 any right will do. */
export function countProblem(error: unknown, queue: string): ProblemError {
  if (!isAccessRefused(error)) return requestProblem(error, `queue "${queue}"`);
  return new ProblemError(
    'AccessRefused',
    `RabbitMQ refused to count the messages of queue "${queue}". Give the user the read right on it. RabbitMQ 4.2.6 and 4.3.0 need the configure right for that: grant it, or upgrade to 4.2.7 or 4.3.1.`,
  );
}

export function queueMissing(queue: string): ProblemError {
  return new SourceMissing(
    'QueueNotFound',
    `Queue "${queue}" does not exist. Create it, or set spec.source.rabbitmq.declare to have Drover do so. It must not be auto-delete.`,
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

export function tooSlow(): ProblemError {
  return new ProblemError(
    'BrokerUnreachable',
    "RabbitMQ's management API does not answer in time. Check its load, the network, and managementUrl in the Secret.",
  );
}
