import type { ConsumerConfig, StreamConfig } from '@nats-io/jetstream';
import type { NatsSource } from '../../api/source.ts';
import type { Problem } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';

/** What is amiss with a stream and a consumer that Drover uses as they are. */
export function warningAbout(
  source: NatsSource,
  stream: StreamConfig,
  consumer: ConsumerConfig,
  forCopies: (StreamConfig | undefined)[],
): Problem | undefined {
  const risks = [
    ...[stream, ...forCopies].flatMap((config) =>
      config ? streamRisks(config).map((risk) => `Stream "${oneLine(config.name, 300)}" ${risk}.`) : [],
    ),
    ...consumerRisks(consumer).map((risk) => `Consumer "${source.consumer}" ${risk}.`),
  ];
  if (risks.length > 0) return { reason: 'MessagesAtRisk', message: risks.join(' ') };
  if (takesWhatIsAsked(source, stream, consumer)) return undefined;
  return {
    reason: 'SubjectsIgnored',
    message: `Consumer "${source.consumer}" exists with other subjects than spec.source.nats.subjects, and Drover never changes it. Edit it, or name a new one.`,
  };
}

function streamRisks(stream: StreamConfig): string[] {
  const dropsOldest = stream.discard === 'old';
  const dropsWhenFull = (limit: string): string =>
    `drops its oldest message at ${limit}, handled or not: set discard to new`;
  return present([
    stream.storage === 'memory' && 'is kept in memory, so a restart of NATS empties it: use file storage',
    stream.max_age > 0 && 'drops a message at max_age, handled or not: keep that above the longest backlog',
    stream.allow_msg_ttl &&
      'lets a publisher give a message a time to live, which ends whether or not it is handled',
    stream.allow_rollup_hdrs &&
      'lets a publisher purge earlier messages, handled or not: turn allow_rollup_hdrs off',
    dropsOldest && stream.max_msgs > 0 && dropsWhenFull('max_msgs'),
    dropsOldest && stream.max_bytes > 0 && dropsWhenFull('max_bytes'),
    stream.max_msgs_per_subject > 0 &&
      !stream.discard_new_per_subject &&
      `${dropsWhenFull('max_msgs_per_subject')}, with discard_new_per_subject`,
  ]);
}

function consumerRisks(consumer: ConsumerConfig): string[] {
  const { max_deliver: deliveries = -1, ack_policy: policy, inactive_threshold: idleLimit = 0 } = consumer;
  return present([
    deliveries > 0 &&
      `gives a message up at max_deliver ${Number(deliveries)}, with no dead letter: set that to -1`,
    policy === 'none' && 'has ack_policy none, so a message is lost with its worker: use explicit',
    policy === 'all' && 'has ack_policy all, so a finished message acknowledges running ones: use explicit',
    consumer.headers_only && 'has headers_only, so handlers get no bodies: turn that off',
    idleLimit > 0 && 'is deleted at its inactive_threshold while the group has no workers: remove that',
  ]);
}

function takesWhatIsAsked({ subjects }: NatsSource, stream: StreamConfig, consumer: ConsumerConfig): boolean {
  const { filter_subject: one, filter_subjects: many } = consumer;
  const taken = many ?? (one ? [one] : stream.subjects);
  return !subjects || !taken || new Set(taken).symmetricDifference(new Set(subjects)).size === 0;
}

function present(risks: (string | false | undefined)[]): string[] {
  return risks.filter((risk) => typeof risk === 'string');
}
