import * as z from 'zod';
import { duration, withRules } from '../fields.ts';
import { NOT_THE_SOURCE, refusingDeadLetterNames } from './dead-letter-name.ts';
import { queueList, QUEUES_IN_ORDER } from './queues.ts';
import { secretName } from './secret.ts';

const name = z.string().min(1).max(255);

const shape = z.strictObject({
  secretName,
  stream: name.optional().describe('The key of the stream to consume. Set this, list or queues.'),
  group: name
    .optional()
    .describe("The stream's consumer group. If it is missing, it is created at the start of the stream."),
  field: name
    .optional()
    .describe("The field of a stream's entry that holds the body. The others are headers. body if left out."),
  trim: z
    .boolean()
    .optional()
    .describe('Remove the entries that every consumer group of the stream has finished. false if left out.'),
  list: name.optional().describe('The key of the list to consume. Set this, stream or queues.'),
  queues: queueList(name).describe(
    `The keys of several streams, if group is set, or else of several lists. ${QUEUES_IN_ORDER}`,
  ),
  pushedWith: z
    .enum(['LPUSH', 'RPUSH'])
    .optional()
    .describe('How producers fill the list. Drover takes from the other end. LPUSH if left out.'),
  library: z
    .enum(['celery', 'rq', 'sidekiq', 'bullmq'])
    .optional()
    .describe(
      'With scaleTargetRef: the job library that keeps the list, so that its other keys are counted too.',
    ),
  lease: duration({ minMs: 1000, maxDays: 1 })
    .optional()
    .describe('How long a message stays with a worker that has died. 30s if left out.'),
  declare: z
    .strictObject({})
    .optional()
    .describe('Create the stream if it is missing. A list needs no creating.'),
});

const fields = withRules(
  shape,
  {
    cel: '[has(self.stream), has(self.list), has(self.queues)].exists_one(given, given)',
    holds: ({ stream, list, queues }) => [stream, list, queues].filter(Boolean).length === 1,
    message: 'set exactly one of: stream, list, queues',
  },
  {
    cel: '!has(self.stream) || has(self.group)',
    holds: ({ stream, group }) => stream === undefined || group !== undefined,
    message: 'is required with a stream. Name its consumer group',
    field: 'group',
  },
  {
    cel: '!has(self.list) || !(has(self.group) || has(self.field) || has(self.trim))',
    holds: ({ list, group, field, trim }) => list === undefined || (group ?? field ?? trim) === undefined,
    message: 'a list has no group, field or trim. Remove them, or use a stream',
  },
  {
    cel: 'has(self.group) || !(has(self.field) || has(self.trim))',
    holds: ({ group, field, trim }) => group !== undefined || (field ?? trim) === undefined,
    message: 'is required with field or trim, which are for streams. Without it, queues are lists',
    field: 'group',
  },
  {
    cel: '!has(self.group) || !has(self.pushedWith)',
    holds: ({ group, pushedWith }) => group === undefined || pushedWith === undefined,
    message: 'is only for a list. Remove it',
    field: 'pushedWith',
  },
  {
    cel: '!has(self.group) || !has(self.library)',
    holds: ({ group, library }) => group === undefined || library === undefined,
    message: 'is only for a list. Remove it',
    field: 'library',
  },
  {
    cel: "!has(self.field) || !self.field.startsWith('drover-')",
    holds: ({ field }) => !field?.startsWith('drover-'),
    message: "must not start with drover-, as Drover's own fields do",
    field: 'field',
  },
);

export const redis = refusingDeadLetterNames(fields, {
  cel: 'has(self.source.redis.queues) ? self.deadLetter.name in self.source.redis.queues : self.deadLetter.name == (has(self.source.redis.list) ? self.source.redis.list : self.source.redis.stream)',
  applies: ({ stream, list, queues = [list ?? stream] }, deadLetterName) => queues.includes(deadLetterName),
  message: NOT_THE_SOURCE,
});
