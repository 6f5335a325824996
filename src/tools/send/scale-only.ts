// What cannot be sent to a scale-only group, since only Drover's worker would pass it on or understand it. Pure.
import { isUtf8 } from 'node:buffer';
import type { Source } from '../../api/source.ts';
import type { SendFlags } from './send.ts';

const NOT_SQS_TEXT = /^$|[^\t\n\r -\ufffd\u{10000}-\u{10ffff}]/u;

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
  if (sqs && (!isUtf8(body) || NOT_SQS_TEXT.test(body.toString())))
    throw new Error(
      "SQS takes only text that is not empty, and no worker of Drover's would decode anything else. Encode the body as your consumer expects.",
    );
}
