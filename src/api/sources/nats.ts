import * as z from 'zod';
import { duration, matching } from '../fields.ts';
import { NOT_THE_SOURCE, refusingDeadLetterNames } from './dead-letter-name.ts';
import { secretName } from './secret.ts';

const STREAM_NAME = '^[-_a-zA-Z0-9:=@~+#%]+$';

// The rest of NATS's 255 characters is for the name of the delay stream, which holds both.
const natsName = matching(STREAM_NAME, 100, "must be a name of letters, digits, '_' and '-', with no dot");

/** Printable ASCII, but for the dot and the two wildcards. */
const TOKEN = '(?:[-!-)+,/-=?-~]+|[*])';
const subject = matching(
  `^(?:${TOKEN}[.])*(?:${TOKEN}|>)$`,
  255,
  'must be a subject such as mail.welcome, mail.* or mail.>',
);

const fields = z.strictObject({
  secretName,
  stream: natsName.describe('The stream to consume.'),
  consumer: natsName.describe(
    'The durable pull consumer. It is created if it is missing, and never changed.',
  ),
  subjects: z
    .array(subject)
    .min(1)
    .max(64)
    .optional()
    .describe('What a new consumer takes, and what a declared stream stores. All of the stream if left out.'),
  ackWait: duration({ minMs: 1000, maxDays: 1 })
    .optional()
    .describe('For a new consumer: how long a message stays with a worker that has died. 10s if left out.'),
  declare: z
    .strictObject({
      retention: z
        .enum(['limits', 'workqueue'])
        .optional()
        .describe(
          'limits keeps a message that has been handled, and workqueue deletes it. limits if left out.',
        ),
      replicas: z.int().min(1).max(5).optional().describe('How many servers store it. 1 if left out.'),
    })
    .optional()
    .describe('Create the stream if it is missing. An existing stream is never changed.'),
});

export const nats = refusingDeadLetterNames(
  fields,
  {
    cel: 'self.deadLetter.name == self.source.nats.stream',
    applies: ({ stream }, name) => name === stream,
    message: NOT_THE_SOURCE,
  },
  {
    cel: `!self.deadLetter.name.matches('${STREAM_NAME}')`,
    applies: (_, name) => !new RegExp(STREAM_NAME).test(name),
    message: "must name a stream: letters, digits, '_' and '-', with no dot",
  },
);
