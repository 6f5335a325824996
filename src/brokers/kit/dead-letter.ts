// A dead letter as a person sees it, on the brokers where it is a copy with its history in headers.
import { MIB } from '../../common/bytes.ts';
import type { DeadLetter, Envelope, AttemptCounts } from '../contract.ts';
import { COPY_HEADERS, countsIn, HEADER, textOf, timeIn, without } from './history.ts';

/** A dead letter that is retried starts again at attempt 1. */
export const FRESH: AttemptCounts = { failures: 0, crashes: 0 };

/** No page is larger, unless the broker hands over more at once. */
export const PAGE = { letters: 100, bytes: MIB };

const HISTORY = new Set([...COPY_HEADERS, HEADER.deadAt, HEADER.reason, HEADER.error, HEADER.group]);

export function isHistory(header: string): boolean {
  return HISTORY.has(header);
}

/** Something else may have put the message there, so any part of the history can be missing. */
export function deadLetterFrom(message: Envelope): DeadLetter {
  const { headers } = message;
  return {
    message: {
      ...message,
      id: textOf(headers[HEADER.id]) ?? message.id,
      timestamp: timeIn(headers, HEADER.timestamp) ?? message.timestamp,
      headers: without(headers, isHistory),
    },
    counts: countsIn(headers, Number),
    reason: textOf(headers[HEADER.reason]),
    error: textOf(headers[HEADER.error]),
    group: textOf(headers[HEADER.group]),
    deadAt: timeIn(headers, HEADER.deadAt),
  };
}

/** Gathers what `next` gives into pages, until it gives nothing. */
export async function* inPages<Item>(
  next: () => Promise<[DeadLetter, Item] | undefined>,
): AsyncGenerator<Map<DeadLetter, Item>> {
  let [page, bytes] = [new Map<DeadLetter, Item>(), 0];
  for (let entry = await next(); entry; entry = await next()) {
    page.set(...entry);
    bytes += entry[0].message.body?.length ?? 0;
    if (page.size < PAGE.letters && bytes < PAGE.bytes) continue;
    yield page;
    [page, bytes] = [new Map<DeadLetter, Item>(), 0];
  }
  if (page.size > 0) yield page;
}

/** What a page keeps with each of the chosen letters. */
export function itemsOf<Item>(page: Map<DeadLetter, Item>, chosen: DeadLetter[]): Item[] {
  return chosen.flatMap((letter) => page.get(letter) ?? []);
}
