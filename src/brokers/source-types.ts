// The table of source types. A worker loads it, so it imports no client library and no schema until one is needed.
import { resolve } from 'node:path';
import type { Source } from '../api/source.ts';
import type { Access, Broker, Envelope } from './contract.ts';

export type SourceName = keyof Source;

/** Where a message comes from, in the terms of OpenTelemetry's conventions. */
export interface Place {
  /** The source's name, if left out. */
  system?: string;
  /** The queue, topic, stream or table. Not needed with `queues`. */
  destination?: string | undefined;
  consumerGroup?: string | undefined;
  partition?: string | undefined;
  offset?: number | undefined;
}

/** `Fields` is what a manifest has under the source's name. */
export interface SourceType<Fields> {
  /** For people, as in "RabbitMQ queue mail". */
  describe(fields: Fields): string;
  /** For spans. */
  place?(fields: Fields, message?: Envelope): Place;
  /** What `drover init` writes for a group of this name, beside `secretName` and `declare`. */
  example(name: string): Omit<Fields, 'secretName' | 'declare'>;
  /** The `url` of a server on a laptop, for the Secret that `drover init` writes. A local file has none. */
  exampleUrl?: string;
  /** In place of `exampleUrl`, for a source that reads no url, host or password: the whole of that Secret. */
  exampleSecret?: Record<string, string>;
  /** The keys that it reads from its Secret, beside those of every broker. A local file has no Secret. */
  secretKeys?: string[];
  /** More keys, which only a scale-only group reads. */
  scaleOnlyKeys?: string[];
  /** Whether a send can carry a `deduplicationKey`. */
  deduplicates?: true;
  /** Whether a send can carry a `priority`. */
  prioritizes?: true;
  /** For a source that can have `queues`: its fields for one of them alone. `open` gets only those. */
  oneQueue?(fields: Fields, name: string): Fields;
  /** For a source that is a local file: finds it from the manifest's folder. */
  locate?(fields: Fields, folder: string): Fields;
  /** Loads the source's folder. `open` checks the Secret, and connects to nothing yet. */
  load(): Promise<{ open(fields: Fields, access: Access): Broker }>;
}

const snakeCase = (name: string): string => name.replaceAll('-', '_');

const named = (kind: string, names: string[]): string =>
  `${kind}${names.length > 1 ? 's' : ''} ${names.join(', ')}`;

export const SOURCE_TYPES: { [Name in SourceName]-?: SourceType<NonNullable<Source[Name]>> } = {
  sqlite: {
    describe: ({ table }) => `SQLite table ${table}`,
    place: ({ table }) => ({ destination: table }),
    example: (name) => ({ path: 'jobs.db', table: snakeCase(name) }),
    locate: (fields, folder) => ({ ...fields, path: resolve(folder, fields.path) }),
    deduplicates: true,
    prioritizes: true,
    load: () => import('./sql/sqlite.ts'),
  },
  rabbitmq: {
    describe: ({ queue = '', queues = [queue] }) => named('RabbitMQ queue', queues),
    place: ({ queue }) => ({ destination: queue }),
    example: (name) => ({ queue: name }),
    exampleUrl: 'amqp://guest:guest@127.0.0.1:5672',
    secretKeys: ['vhost', 'saslMechanism'],
    scaleOnlyKeys: ['managementUrl'],
    prioritizes: true,
    oneQueue: (fields, queue) => ({
      ...fields,
      queue,
      bindings: fields.bindings?.filter((binding) => binding.queue === queue),
    }),
    load: () => import('./rabbitmq/index.ts'),
  },
  kafka: {
    describe: ({ topics }) => named('Kafka topic', topics),
    place: ({ group }, message) => {
      // A retry keeps this id.
      const [, destination, partition, offset] = /^(.+):(\d+):(\d+)$/.exec(message?.id ?? '') ?? [];
      return { destination, consumerGroup: group, partition, offset: offset ? Number(offset) : undefined };
    },
    example: (name) => ({ topics: [name], group: name }),
    exampleUrl: '127.0.0.1:9092',
    secretKeys: [
      'saslMechanism',
      'oauthTokenUrl',
      'oauthClientId',
      'oauthClientSecret',
      'oauthScope',
      'oauthAudience',
      'oauthExtensions',
      'oauthCa',
      'region',
      'accessKeyId',
      'secretAccessKey',
      'sessionToken',
    ],
    load: () => import('./kafka/index.ts'),
  },
  nats: {
    describe: ({ stream }) => `NATS stream ${stream}`,
    place: ({ stream, consumer }) => ({ destination: stream, consumerGroup: consumer }),
    example: (name) => ({ stream: snakeCase(name), consumer: snakeCase(name) }),
    exampleUrl: 'nats://127.0.0.1:4222',
    secretKeys: [
      'token',
      'creds',
      'jetstreamDomain',
      'jetstreamApiPrefix',
      'inboxPrefix',
      'tlsHandshakeFirst',
    ],
    load: () => import('./nats/index.ts'),
  },
  mysql: {
    describe: ({ table }) => `MySQL table ${table}`,
    place: ({ table }) => ({ destination: table }),
    example: (name) => ({ table: snakeCase(name) }),
    exampleUrl: 'mysql://root@127.0.0.1:3306/app',
    secretKeys: ['database', 'serverPublicKey', 'allowPublicKeyRetrieval'],
    deduplicates: true,
    prioritizes: true,
    load: () => import('./sql/mysql/index.ts'),
  },
  postgres: {
    describe: ({ table }) => `PostgreSQL table ${table}`,
    place: ({ table }) => ({ system: 'postgresql', destination: table }),
    example: (name) => ({ table: snakeCase(name) }),
    exampleUrl: 'postgres://postgres@127.0.0.1:5432/postgres',
    secretKeys: ['database', 'sslmode', 'uri', 'user', 'dbname'],
    deduplicates: true,
    prioritizes: true,
    load: () => import('./sql/postgres/index.ts'),
  },
  redis: {
    describe: ({ stream, list, group, queues = [stream ?? list ?? ''] }) =>
      named(group ? 'Redis stream' : 'Redis list', queues),
    place: ({ stream, list, group }) => ({ destination: stream ?? list, consumerGroup: group }),
    example: (name) => ({ stream: name, group: name }),
    exampleUrl: 'redis://127.0.0.1:6379',
    secretKeys: ['database', 'sentinelMaster', 'sentinelUsername', 'sentinelPassword'],
    oneQueue: (fields, name) => ({ ...fields, [fields.group ? 'stream' : 'list']: name }),
    load: () => import('./redis/index.ts'),
  },
  sqs: {
    describe: ({ queue = '', queues = [queue] }) => named('SQS queue', queues),
    place: ({ queue }) => ({ system: 'aws_sqs', destination: queue }),
    example: (name) => ({ queue: name, region: 'eu-west-1' }),
    exampleSecret: { endpoint: 'http://127.0.0.1:9324', accessKeyId: 'dummy', secretAccessKey: 'dummy' },
    secretKeys: ['accessKeyId', 'secretAccessKey', 'sessionToken', 'endpoint'],
    deduplicates: true,
    oneQueue: (fields, queue) => ({ ...fields, queue }),
    load: () => import('./sqs/index.ts'),
  },
};

export const SOURCE_NAMES = Object.keys(SOURCE_TYPES) as SourceName[];
