// What a queue was declared with. AMQP has no request for that, but RabbitMQ answers a declaration that
// disagrees with the queue by naming the first difference. Policies do not show.
import { codeOf, messageOf, type Problem } from '../../common/problem.ts';
import { formatDuration } from '../../api/duration.ts';
import type { Connection } from './connection.ts';

export interface QueueSettings {
  type?: string | undefined;
  autoDelete?: boolean;
  expiresMs?: number | undefined;
}

const TYPE = 'x-queue-type';
const DIFFERENCE =
  /inequivalent arg '([\w-]+)'.* but current is (?:none|(?:the value )?'(.*?)'(?: of type '(\w+)')?)"?$/;
const MAX_DIFFERENCES = 16;

/**
 * Gives as much as can be learnt, which is nothing without the configure right. Each difference is an error in the
 * broker's log, so keep the answer. The type is compared last, and as it is invalid, this never creates a queue.
 */
export async function readSettings(connection: Connection, queue: string): Promise<QueueSettings> {
  const known: Record<string, unknown> = {};
  const options = { durable: true, autoDelete: false, arguments: known };
  let type: string | undefined;
  known[TYPE] = 'unknown';
  for (let asked = 0; asked < MAX_DIFFERENCES && type === undefined; asked++) {
    const refusal = await connection
      .request((channel) => channel.assertQueue(queue, options))
      .catch((error: unknown) => {
        if (typeof codeOf(error) !== 'number') throw error;
        return error;
      });
    const [, name, value, valueType] = DIFFERENCE.exec(messageOf(refusal)) ?? [];
    if (name === undefined) break;
    if (name === TYPE) type = value ?? 'classic';
    else if (name === 'durable') options.durable = false;
    else if (name === 'auto_delete') options.autoDelete = true;
    else
      known[name] = valueType === 'longstr' ? value : valueType === 'bool' ? value === 'true' : Number(value);
  }
  return { type, autoDelete: options.autoDelete, expiresMs: Number(known['x-expires']) || undefined };
}

export const WOULD_EXPIRE = 'the queue has x-expires, and would be deleted without one';

/** Reading a classic queue's depth counts as using it. Only a consumer does for a quorum queue. */
export function expiresUnlessConsumed({ type, expiresMs }: QueueSettings): boolean {
  return expiresMs !== undefined && type !== 'classic';
}

export function settingsProblem(queue: string, { type }: QueueSettings): Problem | undefined {
  if (type !== 'stream') return undefined;
  return {
    reason: 'QueueUnsupported',
    message: `"${queue}" is a stream, so workers would miss all that arrives while they are away. Use a quorum or classic queue.`,
  };
}

export function sourceRisk(queue: string, settings: QueueSettings): string | undefined {
  if (settings.autoDelete)
    return `Queue "${queue}" is auto-delete, so RabbitMQ deletes it, with its messages, when its last worker stops or pauses. Declare it without auto-delete.`;
  if (!expiresUnlessConsumed(settings)) return undefined;
  return `Queue "${queue}" has x-expires, so RabbitMQ deletes it, with its messages, after ${formatDuration(settings.expiresMs ?? 0)} with no worker. Drover keeps one running, but not while the group is paused. Declare it without x-expires.`;
}

export function deadLetterRisk(name: string, dead: QueueSettings, source: QueueSettings): string | undefined {
  if (dead.type !== 'classic' || source.type !== 'quorum') return undefined;
  return `Queue "${name}" is a classic queue, so its dead letters are on one node only, unlike their source. Retry or purge them, then delete it, and Drover makes a quorum queue.`;
}
