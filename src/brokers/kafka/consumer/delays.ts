// Kafka has no delays, so a delayed record waits in the group's delay topic. This is a stored format.
//
// Each partition takes delays from its class up to four times that. A worker reads ahead and keeps each record
// until it is due. When there are too many for that, it keeps the newer ones for the class's time only, which is
// before any record behind them can be due, and then produces them again for the time that is left.
import * as z from 'zod/mini';
import { tryJson } from '../../../common/json.ts';
import type { Contents, LogRecord } from '../wire/records.ts';

/** By partition. */
export const DELAY_CLASSES_MS = [0, 1, 4, 16, 64, 256, 1024, 4096, 16_384, 65_536].map(
  (seconds) => seconds * 1000,
);

/** The first header. All else is the record as it was. */
const DELAY_HEADER = 'drover-delay';

const natural = z.int().check(z.nonnegative());
const delayHeaderSchema = z.union([
  z.object({ dueAt: natural, topic: z.string() }),
  z.object({
    dueAt: natural,
    id: z.string(),
    timestamp: z.number(),
    failures: natural,
    crashes: natural,
    moves: z.optional(natural),
  }),
]);

/** Of a send, which goes on to `topic`, or of a retry, which runs from where it is. */
type DelayHeader = z.output<typeof delayHeaderSchema>;

export interface Delayed {
  header: DelayHeader;
  contents: Contents;
}

export function wrap({ header, contents: { key, value, headers } }: Delayed): Contents {
  return { key, value, headers: [[DELAY_HEADER, Buffer.from(JSON.stringify(header))], ...headers] };
}

/** Undefined for a record that Drover did not write. */
export function unwrap({ key, value, headers: [first, ...headers] }: Contents): Delayed | undefined {
  if (first?.[0] !== DELAY_HEADER) return undefined;
  const header = delayHeaderSchema.safeParse(tryJson(String(first[1]))).data;
  return header && { header, contents: { key, value, headers } };
}

export function partitionFor(delayMs: number): number {
  const partition = DELAY_CLASSES_MS.findLastIndex((classMs) => classMs <= delayMs);
  return Math.max(0, partition);
}

/** When a record needs attention, and whether that is to forward it. */
export type Timing = { wakeAt: number; mustForward: boolean };
export const AT_ONCE: Timing = { wakeAt: 0, mustForward: false };

export function schedule(
  record: LogRecord,
  { partition, isCrowded, now }: { partition: number; isCrowded: boolean; now: number },
): Timing {
  const header = unwrap(record)?.header;
  if (!header) return AT_ONCE;
  const refileAt = record.timestamp + (DELAY_CLASSES_MS[partition] || Infinity);
  if (isCrowded && Math.max(now, refileAt) < header.dueAt) return { wakeAt: refileAt, mustForward: true };
  return { wakeAt: header.dueAt, mustForward: 'topic' in header };
}
