import * as z from 'zod';
import { durationMs } from '../duration.ts';
import { duration, matching, withRules } from '../fields.ts';
import { NOT_THE_SOURCE, refusingDeadLetterNames } from './dead-letter-name.ts';
import { withLimits } from './limits.ts';
import { celHasQueue, hasQueue, QUEUE_OR_QUEUES, queueList, QUEUES_IN_ORDER } from './queues.ts';
import { secretName } from './secret.ts';

const QUEUE_NAME = '^[-_a-zA-Z0-9]+([.]fifo)?$';
const MAX_NAME_LENGTH = 80;
/** SQS hides a message for at most 12 hours. The rest is for the time before and after its attempts. */
const LONGEST_HOLD_S = 11 * 3600;

const queueName = matching(
  QUEUE_NAME,
  MAX_NAME_LENGTH,
  "must be a queue's name and not its URL: letters, digits, '_' and '-', and .fifo at the end of a FIFO queue",
);
const CEL_HAS_FIFO =
  "(has(self.source.sqs.queues) ? self.source.sqs.queues.exists(name, name.endsWith('.fifo')) : has(self.source.sqs.queue) && self.source.sqs.queue.endsWith('.fifo'))";

const fields = withRules(
  z.strictObject({
    secretName: secretName.describe(
      "A Secret with accessKeyId and secretAccessKey. The pod's own AWS identity if left out.",
    ),
    queue: queueName
      .optional()
      .describe('The queue to consume. A name that ends in .fifo is a FIFO queue. Set this or queues.'),
    queues: queueList(queueName).describe(`Several queues to consume. ${QUEUES_IN_ORDER}`),
    // It becomes part of a host name.
    region: matching(
      '^[a-z]{2,4}(-[a-z]+){1,2}-[0-9]{1,2}$',
      32,
      'must be a region such as eu-west-1',
    ).describe("The queue's AWS region."),
    account: matching('^[0-9]{12}$', 12, "must be an AWS account's 12 digits, in quotes")
      .optional()
      .describe("The AWS account that owns the queue. The login's own if left out."),
    visibilityTimeout: duration({ minMs: 2000, maxDays: 1 })
      .optional()
      .describe(
        'How long a message stays with a worker that has died. A live worker renews it. 30s if left out.',
      ),
    unwrapSns: z
      .boolean()
      .optional()
      .describe('Give the handler the message and attributes inside an SNS notification, not the envelope.'),
    declare: z
      .strictObject({})
      .optional()
      .describe('Create the queue if it is missing. An existing queue is never changed.'),
  }),
  QUEUE_OR_QUEUES,
  {
    cel: '!(has(self.account) && has(self.declare))',
    holds: ({ account, declare }) => account === undefined || declare === undefined,
    message: "cannot go with account, since a queue is always created in the login's own account",
    field: 'declare',
  },
  {
    cel: `!has(self.visibilityTimeout) || ${celSeconds('self.visibilityTimeout')} <= 900`,
    holds: ({ visibilityTimeout = '0s' }) => seconds(visibilityTimeout) <= 900,
    message: 'must be at most 15m. It need not cover the handler, since a live worker renews it',
    field: 'visibilityTimeout',
  },
);

const named = refusingDeadLetterNames(
  fields,
  {
    cel: celHasQueue('self.source.sqs', 'self.deadLetter.name'),
    applies: hasQueue,
    message: NOT_THE_SOURCE,
  },
  {
    cel: `size(self.deadLetter.name) > ${MAX_NAME_LENGTH} || !self.deadLetter.name.matches('${QUEUE_NAME}')`,
    applies: (_, name) => name.length > MAX_NAME_LENGTH || !new RegExp(QUEUE_NAME).test(name),
    message: "must name an SQS queue: at most 80 letters, digits, '_' and '-'",
  },
);

export const sqs = withLimits(
  named,
  {
    field: 'timeout',
    cel: `${celSeconds('self.timeout')} > ${LONGEST_HOLD_S}`,
    isExceeded: (_, { timeout }) => seconds(timeout) > LONGEST_HOLD_S,
    message: 'must be at most 11h on SQS, which takes any message back after 12 hours',
  },
  {
    field: 'retry',
    cel: `${CEL_HAS_FIFO} && [self.retry.backoff, self.retry.maxBackoff].exists(wait, self.retry.attempts * (${celSeconds('self.timeout')} + ${celSeconds('wait')}) > ${LONGEST_HOLD_S})`,
    isExceeded: ({ queue = '', queues = [queue] }, { timeout, retry: { attempts, backoff, maxBackoff } }) =>
      queues.some((name) => name.endsWith('.fifo')) &&
      [backoff, maxBackoff].some((wait) => attempts * (seconds(timeout) + seconds(wait)) > LONGEST_HOLD_S),
    message:
      'must end within 11h on a FIFO queue, where a message keeps its place for at most 12 hours: lower attempts × (timeout + maxBackoff)',
  },
);

/** CEL's duration() knows no days, so both forms take any number of them for too long. */
function celSeconds(field: string): string {
  return `(${field}.contains('d') ? 86400 : duration(${field}).getSeconds())`;
}

function seconds(text: string): number {
  return text.includes('d') ? 86_400 : Math.floor(durationMs(text) / 1000);
}
