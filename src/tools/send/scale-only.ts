// What cannot be sent to a scale-only group, since only Drover's worker would pass it on or understand it. Pure.
import type { Source } from '../../api/source.ts';
import { encode } from '../../brokers/sqs/format.ts';
import type { SendFlags } from './send.ts';

export function checkScaleOnlyFlags({ redis }: Source, { delay, task, key, header }: SendFlags): void {
  if (redis?.library)
    throw new Error(
      `This list is kept by ${redis.library}, whose jobs have a format and keys of their own. Enqueue with that library.`,
    );
  const refuse = (flag: string, cause: string): never => {
    throw new Error(
      `${flag} needs Drover's worker, ${cause}. A group with scaleTargetRef has none, so leave it out.`,
    );
  };
  if (delay) refuse('--delay', 'which passes a message on when it is due');
  if (task !== undefined) refuse('--task', "which chooses among a module's tasks");
  if (redis && !redis.group && (key !== undefined || header))
    refuse(header ? '--header' : '--key', 'since a Redis list holds only bodies');
}

export function checkScaleOnlyBody({ sqs }: Source, body: Buffer): void {
  // An attribute would be Drover's note of how it has encoded the body.
  if (sqs && encode({ body, attributes: [], own: {} }).MessageAttributes)
    throw new Error(
      "SQS takes only text that is not empty, and no worker of Drover's would decode anything else. Encode the body as your consumer expects.",
    );
}
