import * as z from 'zod';
import { bytesAtMost, duration, matching } from '../fields.ts';
import { NOT_THE_SOURCE, refusingDeadLetterNames } from './dead-letter-name.ts';
import { secretName } from './secret.ts';

const TOPIC_NAME = '^[-._a-zA-Z0-9]+$';

const fields = z.strictObject({
  secretName,
  // The rest of Kafka's 249 characters is for the suffix of the dead-letter topic.
  topics: z
    .array(matching(TOPIC_NAME, 244, "must be a topic's name: letters, digits, '.', '_' and '-'"))
    .min(1)
    .max(64)
    .describe('The topics to consume.'),
  group: bytesAtMost(200).describe(
    'The consumer group, which holds the offsets. No other consumer may use it.',
  ),
  startFrom: z
    .enum(['earliest', 'latest'])
    .optional()
    .describe('Where a group with no offsets starts. earliest if left out.'),
  ordering: z
    .enum(['key', 'partition', 'none'])
    .optional()
    .describe('Which records run in order and one at a time. key if left out.'),
  sessionTimeout: duration({ minMs: 3000, maxDays: 1 })
    .optional()
    .describe('How long partitions stay with a worker that has died. 10s if left out.'),
  declare: z
    .strictObject({
      partitions: z.int().min(1).max(10_000).optional().describe("The broker's default if left out."),
      replicationFactor: z.int().min(1).max(100).optional().describe("The broker's default if left out."),
    })
    .optional()
    .describe('Create the topics that are missing. An existing topic is never changed.'),
});

export const kafka = refusingDeadLetterNames(
  fields,
  {
    whenUnnamed: true,
    cel: "self.source.kafka.topics.exists(topic, topic == self.source.kafka.topics[0] + '.dead')",
    applies: ({ topics }) => topics.includes(`${topics[0]}.dead`),
    message:
      "must have a name when the first topic's .dead is among the topics, or a dead letter would come back for ever",
  },
  {
    cel: 'self.deadLetter.name in self.source.kafka.topics',
    applies: ({ topics }, name) => topics.includes(name),
    message: NOT_THE_SOURCE,
  },
  {
    cel: `size(self.deadLetter.name) > 249 || !self.deadLetter.name.matches('${TOPIC_NAME}')`,
    applies: (_, name) => name.length > 249 || !new RegExp(TOPIC_NAME).test(name),
    message: "must name a topic: up to 249 letters, digits, '.', '_' and '-'",
  },
);
