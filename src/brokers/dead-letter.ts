// A dead letter as a person sees it, on the brokers where it is a copy with its history in headers.
import { MIB } from '../common/bytes.ts';
import type { DeadLetter, Envelope, Progress } from './contract.ts';
import {
  ATTEMPTS,
  CRASHES,
  DEAD_AT,
  ERROR,
  GROUP,
  ID,
  KEY,
  progressIn,
  REASON,
  textOf,
  timeIn,
  TIMESTAMP,
  without,
} from './history.ts';

/** A dead letter that is retried starts again at attempt 1. */
export const FRESH: Progress = { failures: 0, crashes: 0 };

/** No pile is larger, unless the broker hands over more at once. */
export const PILE = { letters: 100, bytes: MIB };

const HISTORY = new Set([ID, KEY, TIMESTAMP, ATTEMPTS, CRASHES, DEAD_AT, REASON, ERROR, GROUP]);

export function isHistory(header: string): boolean {
  return HISTORY.has(header);
}

/** Something else may have put the message there, so any part of the history can be missing. */
export function deadLetterFrom(message: Envelope): DeadLetter {
  const { headers } = message;
  return {
    message: {
      ...message,
      id: textOf(headers[ID]) ?? message.id,
      timestamp: timeIn(headers, TIMESTAMP) ?? message.timestamp,
      headers: without(headers, isHistory),
    },
    progress: progressIn(headers, Number),
    reason: textOf(headers[REASON]),
    error: textOf(headers[ERROR]),
    group: textOf(headers[GROUP]),
    deadAt: timeIn(headers, DEAD_AT),
  };
}

/** Gathers what `next` gives into piles, until it gives nothing. */
export async function* inPiles<Item>(
  next: () => Promise<[DeadLetter, Item] | undefined>,
): AsyncGenerator<Map<DeadLetter, Item>> {
  let [pile, bytes] = [new Map<DeadLetter, Item>(), 0];
  for (let entry = await next(); entry; entry = await next()) {
    pile.set(...entry);
    bytes += entry[0].message.body?.length ?? 0;
    if (pile.size < PILE.letters && bytes < PILE.bytes) continue;
    yield pile;
    [pile, bytes] = [new Map<DeadLetter, Item>(), 0];
  }
  if (pile.size > 0) yield pile;
}

/** What a pile keeps with each of the chosen letters. */
export function itemsOf<Item>(pile: Map<DeadLetter, Item>, chosen: DeadLetter[]): Item[] {
  return chosen.flatMap((letter) => pile.get(letter) ?? []);
}
