import * as z from 'zod';
import { bytesAtMost, withRules } from '../fields.ts';
import { NOT_THE_SOURCE, refusingDeadLetterNames } from './dead-letter-name.ts';
import { secretName } from './secret.ts';

const declare = withRules(
  z.strictObject({
    durable: z
      .boolean()
      .optional()
      .describe(
        "Whether the queue outlives a broker restart. True if left out. Match your publisher's choice.",
      ),
    type: z.enum(['classic', 'quorum']).optional().describe('The kind of queue. Classic if left out.'),
  }),
  {
    cel: "!(has(self.type) && self.type == 'quorum' && has(self.durable) && !self.durable)",
    holds: ({ type, durable }) => !(type === 'quorum' && durable === false),
    message: 'a quorum queue is always durable: remove durable, or choose type classic',
    field: 'durable',
  },
);

const binding = z.strictObject({
  exchange: bytesAtMost(255).describe('The exchange to take messages from.'),
  exchangeType: z
    .enum(['direct', 'fanout', 'topic', 'headers'])
    .optional()
    .describe(
      'Create a durable exchange of this type if it is missing. Without it, the group waits for one.',
    ),
  routingKey: bytesAtMost(255, z.string())
    .optional()
    .describe('The key or pattern to bind. Empty if left out.'),
  arguments: z
    .record(z.string(), z.string().max(255))
    // CEL cannot bound a map's keys. A table that outgrows a frame could end a connection that groups share.
    .refine(
      (table) =>
        Object.keys(table).every((name) => Buffer.byteLength(name) <= 255) &&
        Buffer.byteLength(JSON.stringify(table)) <= 2048,
      'must be at most 2 KiB as JSON, with names of at most 255 bytes: spread it over several bindings',
    )
    .optional()
    .describe('What a headers exchange matches on, x-match included. At most 2 KiB.'),
});

const fields = z.strictObject({
  secretName,
  // The rest of RabbitMQ's 255 bytes is for the suffixes of the delay and dead-letter queues.
  queue: bytesAtMost(230).describe('The queue to consume.'),
  declare: declare
    .optional()
    .describe(
      'Create the queue if it is missing. Without this the group waits for it. An existing queue is never changed.',
    ),
  bindings: z
    .array(binding)
    .max(64)
    .optional()
    .describe('Bindings to keep in place. One that is taken off this list stays on the broker.'),
});

export const rabbitmq = refusingDeadLetterNames(fields, {
  cel: 'self.deadLetter.name == self.source.rabbitmq.queue',
  applies: ({ queue }, name) => name === queue,
  message: NOT_THE_SOURCE,
});
