// Finds streams and consumers, and creates those that are missing. None that exists is changed.
import type { ConsumerConfig, ConsumerInfo, StreamConfig } from '@nats-io/jetstream';
import { nanos } from '@nats-io/transport-node';
import { durationMs } from '../../api/duration.ts';
import type { NatsSource } from '../../api/source.ts';
import { KIB } from '../../common/bytes.ts';
import { ProblemError } from '../../common/problem.ts';
import { SourceMissing } from '../kit/checked-monitor.ts';
import type { Connection } from './connection.ts';
import { requestProblem, streamMissing, unlessMissing } from './errors.ts';
import type { DelayBucket } from './names.ts';
import { decodeHeaders, plain, type StoredMessage } from './wire.ts';

const DEFAULT_ACK_WAIT = '10s';
/** Each worker has up to four pulls open, and the server's default allows 512. */
const MAX_PULLS_OF_ALL_WORKERS = 16_384;
/** In base64. JetStream stores 64 KiB. */
const MAX_HEADERS_LENGTH = 256 * KIB;

type NewStream = Pick<StreamConfig, 'name' | 'subjects' | 'retention'> & { num_replicas?: number };

/** The group's stream and consumer, as they are. */
export async function findSource(
  connection: Connection,
  source: NatsSource,
): Promise<{ stream: StreamConfig; consumer: ConsumerInfo }> {
  const stream = await findStream(connection, source.stream);
  if (!stream) throw streamMissing(source.stream);
  const consumer = await unlessMissing(connection.api.consumers.info(source.stream, source.consumer));
  if (!consumer)
    throw new SourceMissing('ConsumerUnfit', `Consumer "${source.consumer}" does not exist yet.`);
  return { stream, consumer: pullable(source.consumer, consumer) };
}

/** The group's consumer, created if it is missing. Only the supervisor, which passes `declare`, creates the stream. */
export async function ensureSource(
  connection: Connection,
  source: NatsSource,
  declare?: NatsSource['declare'],
): Promise<ConsumerInfo> {
  const { stream: name, subjects = [name] } = source;
  let stream = await findStream(connection, name);
  if (!stream && declare) {
    const { retention = 'limits', replicas = 1 } = declare;
    stream = await createStream(connection, { name, subjects, retention, num_replicas: replicas });
  }
  if (!stream) throw streamMissing(name);
  const { subjects: stored } = stream;
  const consumer = await ensureConsumer(connection, source, () => ({
    ...filterFor(source.subjects, stored, connection.serverVersion),
    ack_wait: ackWaitOf(source),
  }));
  return pullable(source.consumer, consumer);
}

export async function findStream(connection: Connection, name: string): Promise<StreamConfig | undefined> {
  return (await unlessMissing(connection.api.streams.info(name)))?.config;
}

/** The first message on a subject from a sequence number on. No consumer notices that it is read. */
export async function nextStoredMessage(
  connection: Connection,
  stream: string,
  seq: number,
  subject: string,
): Promise<StoredMessage | undefined> {
  const found = await unlessMissing(
    connection.ask<{ message: { seq: number; subject: string; time: string; hdrs?: string; data?: string } }>(
      `$JS.API.STREAM.MSG.GET.${stream}`,
      plain(JSON.stringify({ seq, next_by_subj: subject })),
    ),
  );
  if (!found) return undefined;
  const { hdrs = '', data = '', ...message } = found.message;
  return {
    stream,
    sequence: message.seq,
    subject: message.subject,
    storedAt: Date.parse(message.time),
    headers: decodeHeaders(Buffer.from(hdrs.slice(0, MAX_HEADERS_LENGTH), 'base64')),
    body: Buffer.from(data, 'base64'),
  };
}

/** Finds or creates a stream of Drover's own, on as many servers as the source. */
export async function ensureStream(
  connection: Connection,
  source: NatsSource,
  wanted: NewStream,
): Promise<StreamConfig> {
  const existing = await findStream(connection, wanted.name);
  if (existing) return existing;
  const replicas = (await findStream(connection, source.stream))?.num_replicas ?? source.declare?.replicas;
  return createStream(connection, { ...wanted, num_replicas: replicas ?? 1 });
}

export function ensureBucket(
  connection: Connection,
  bucket: DelayBucket,
  settings: Partial<ConsumerConfig>,
): Promise<ConsumerInfo> {
  return ensureConsumer(connection, bucket, () => ({ filter_subject: bucket.subject, ...settings }));
}

/** In nanoseconds, as NATS counts. */
export function ackWaitOf({ ackWait = DEFAULT_ACK_WAIT }: NatsSource): number {
  return nanos(durationMs(ackWait));
}

export function filterFor(
  wanted: string[] | undefined,
  stored: string[] | undefined,
  serverVersion: string,
): Pick<ConsumerConfig, 'filter_subject' | 'filter_subjects'> {
  if (!wanted) return {};
  if (wanted.length === 1) return { filter_subject: wanted[0] };
  if (!/^2\.\d\./.test(serverVersion)) return { filter_subjects: wanted };
  if (stored?.every((subject) => wanted.includes(subject))) return {};
  throw new ProblemError(
    'ConsumerUnfit',
    'Before NATS 2.10, a consumer filters on one subject only. Upgrade the server, or give spec.source.nats.subjects one entry.',
  );
}

async function createStream(connection: Connection, config: NewStream): Promise<StreamConfig> {
  try {
    // If a limit is set later, the stream then refuses a message rather than dropping another.
    return (await connection.api.streams.add({ ...config, storage: 'file', discard: 'new' })).config;
  } catch (error) {
    throw requestProblem(error, `creating stream "${config.name}"`);
  }
}

async function ensureConsumer(
  { api }: Connection,
  { stream, consumer }: Pick<DelayBucket, 'stream' | 'consumer'>,
  settings: () => Partial<ConsumerConfig>,
): Promise<ConsumerInfo> {
  const existing = await unlessMissing(api.consumers.info(stream, consumer));
  if (existing) return existing;
  try {
    return await api.consumers.add(stream, {
      durable_name: consumer,
      deliver_policy: 'all',
      ack_policy: 'explicit',
      // Drover counts attempts itself, and its workers' free slots bound what is unacknowledged.
      max_deliver: -1,
      max_ack_pending: -1,
      max_waiting: MAX_PULLS_OF_ALL_WORKERS,
      ...settings(),
    });
  } catch (error) {
    throw requestProblem(error, `creating consumer "${consumer}" on stream "${stream}"`);
  }
}

function pullable(name: string, consumer: ConsumerInfo): ConsumerInfo {
  const { config } = consumer;
  const fault = config.deliver_subject
    ? 'is a push consumer'
    : config.priority_groups?.length && 'has priority groups';
  if (!fault) return consumer;
  throw new ProblemError(
    'ConsumerUnfit',
    `Consumer "${name}" ${fault}. Set spec.source.nats.consumer to a plain pull consumer, or to a new name.`,
  );
}
