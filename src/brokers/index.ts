import { resolve } from 'node:path';
import type { Source } from '../api/source.ts';
import { ProblemError } from '../common/problem.ts';
import type { Access, Broker, Secret } from './contract.ts';

/** Checks the Secret and loads the source's client library, and no other. Nothing connects yet. */
export async function openBroker(source: Source, access: Access): Promise<Broker> {
  if (source.rabbitmq) return (await import('./rabbitmq/index.ts')).openRabbit(source.rabbitmq, access);
  if (source.kafka) return (await import('./kafka/index.ts')).openKafka(source.kafka, access);
  if (source.nats) return (await import('./nats/index.ts')).openNats(source.nats, access);
  if (source.mysql) return (await import('./sql/mysql.ts')).openMysql(source.mysql, access);
  if (source.sqlite) return (await import('./sql/sqlite.ts')).openSqlite(source.sqlite);
  throw new ProblemError(
    'UnknownSource',
    "This worker is too old for the group's source. Rebuild its image.",
  );
}

/** Undefined for a source that is a local file. */
export function secretNameOf({ rabbitmq, kafka, nats, mysql }: Source): string | undefined {
  return (rabbitmq ?? kafka ?? nats ?? mysql)?.secretName;
}

export function secretFor(source: Source, data: Secret['data']): Secret {
  return { name: secretNameOf(source) ?? '', data };
}

/** Whether Drover is to create the source if it is missing. */
export function isDeclared({ rabbitmq, kafka, nats, mysql, sqlite }: Source): boolean {
  return (rabbitmq ?? kafka ?? nats ?? mysql ?? sqlite)?.declare !== undefined;
}

export function describeSource({ rabbitmq, kafka, nats, mysql, sqlite }: Source): string {
  if (rabbitmq) return `RabbitMQ queue ${rabbitmq.queue}`;
  if (kafka) return `Kafka ${kafka.topics.length > 1 ? 'topics' : 'topic'} ${kafka.topics.join(', ')}`;
  if (nats) return `NATS stream ${nats.stream}`;
  return mysql ? `MySQL table ${mysql.table}` : `SQLite table ${sqlite?.table}`;
}

/** The source, with any file that it names found from `folder`. */
export function locatedIn(folder: string, source: Source): Source {
  return source.sqlite ? { sqlite: { ...source.sqlite, path: resolve(folder, source.sqlite.path) } } : source;
}
