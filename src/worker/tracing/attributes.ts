// What a span says, by OpenTelemetry's conventions for messaging. Pure. No body, key, header or part of a Secret.
import type { Attributes } from '@opentelemetry/api';
import type { Source } from '../../api/source.ts';
import type { Envelope, SendRequest } from '../../brokers/contract.ts';
import { placeOf } from '../../brokers/index.ts';
import { oneLine } from '../../common/text.ts';
import type { Disposition } from '../disposition.ts';
import { queueOf, taskOf, type Outcome } from '../handlers/runner.ts';
import type { Job } from '../job.ts';

const MAX_NAME_LENGTH = 255;

export interface Description {
  name: string;
  attributes: Attributes;
}

export interface WorkerIdentity {
  workerId: string;
  /** `namespace/name` */
  group: string;
  source: Source;
}

/** Of an attempt at one message, or of what became of it. */
export function describeMessage(type: 'process' | 'settle', job: Job, worker: WorkerIdentity): Description {
  const { message } = job.delivery;
  const { destination, consumerGroup, partition, offset } = placeOf(worker.source, message);
  return describe(type, queueOf(message) ?? destination, worker, {
    ...messageAttributes(job),
    'messaging.consumer.group.name': consumerGroup,
    'messaging.destination.partition.id': partition,
    'messaging.kafka.offset': offset,
    'messaging.message.conversation_id': short(message.correlationId),
    'messaging.message.body.size': job.bytes,
    'drover.task': short(taskOf(message)),
  });
}

export function messageAttributes({ id, attemptNumber }: Job): Attributes {
  return { 'messaging.message.id': short(id), 'drover.attempt': attemptNumber };
}

export function describeBatch(messages: Envelope[], worker: WorkerIdentity): Description {
  const { source } = worker;
  const all = new Set(messages.map((message) => queueOf(message) ?? placeOf(source, message).destination));
  return describe('process', all.size === 1 ? [...all][0] : undefined, worker, {
    'messaging.consumer.group.name': placeOf(source).consumerGroup,
    'messaging.batch.message_count': messages.length,
  });
}

export function describeSend(request: SendRequest, worker: WorkerIdentity): Description {
  const { destination, allowUnrouted, correlationId, body, delayMs, headers = {} } = request;
  const isExchange = typeof destination !== 'string';
  const { name, attributes } = describe('send', isExchange ? destination.exchange : destination, worker, {
    'messaging.rabbitmq.destination.routing_key': isExchange ? short(destination.routingKey) : undefined,
    'messaging.message.conversation_id': short(correlationId),
    'messaging.message.body.size': body.length,
    'drover.task': short(taskOf({ headers })),
    'drover.delay_ms': delayMs || undefined,
  });
  // A reply's queue often has a random name, and a span's name must be one of few.
  return { name: allowUnrouted && !isExchange ? 'send' : name, attributes };
}

/** `outcome` is undefined for a message that did not run. */
export function outcomeAttributes(outcome: Outcome | undefined, disposition: Disposition): Attributes {
  if (disposition.action === 'acknowledge') return { 'drover.outcome': 'done' };
  if (disposition.action === 'deadLetter')
    return { 'drover.outcome': 'dead_letter', 'drover.dead_letter.reason': disposition.reason };
  const requeued = disposition.error === undefined && outcome?.kind !== 'crashed' ? 'returned' : 'retry';
  return {
    'drover.outcome': outcome?.kind === 'deferred' ? 'deferred' : requeued,
    'drover.delay_ms': disposition.delayMs,
  };
}

function describe(
  type: 'process' | 'settle' | 'send',
  destination: string | undefined,
  { source, workerId, group }: WorkerIdentity,
  more: Attributes,
): Description {
  const [{ system }, named] = [placeOf(source), short(destination)];
  const attributes = Object.entries({
    // Version 1.45 of the conventions gives this its second name.
    'messaging.system': system,
    'messaging.system.name': system,
    'messaging.operation.name': type,
    'messaging.operation.type': type,
    'messaging.destination.name': named,
    'messaging.client.id': workerId,
    'drover.group': group,
    ...more,
  }).filter(([, value]) => value !== undefined);
  return { name: named ? `${type} ${named}` : type, attributes: Object.fromEntries(attributes) };
}

/** A handler's options are not checked yet, so they may be of any type. */
function short(text: unknown): string | undefined {
  return typeof text === 'string' && text !== '' ? oneLine(text, MAX_NAME_LENGTH) : undefined;
}
