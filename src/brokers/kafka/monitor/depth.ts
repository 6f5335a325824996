// What a partition's commit says of the work that is left. Pure.
import { notesIn, sizeAfter, sizeOf, type Ledger } from '../group/ledger.ts';
import type { Position } from '../group/positions.ts';

export interface Tally {
  /** Records that a worker has read, and that neither run nor wait for their time. */
  ready: number;
  held: number;
  /** No worker has read from here on. */
  unreadFrom: number;
}

export function tally({ start, committed }: Position, offset: number, now: number): Tally {
  const ledger = committed?.ledger;
  if (!ledger) return { ready: 0, held: 0, unreadFrom: Math.max(start, offset) };
  const unreadFrom = Math.max(start, offset + ledger.span);
  if (offset < start) return { ...surviving(ledger, start, now), unreadFrom };

  const held = sizeOf(ledger.held);
  // Only the earliest waking time is stored. One record is enough to get a worker, which then counts them all.
  const asleep = ledger.asleep - Number((ledger.wakeAt ?? Infinity) <= now);
  const open = Math.max(sizeOf(ledger.open), held + ledger.asleep);
  return { ready: open - held - asleep, held, unreadFrom };
}

/** The runs are measured, not listed: a few bytes of them can stand for 200,000 records. */
function surviving(ledger: Ledger, start: number, now: number): Omit<Tally, 'unreadFrom'> {
  const tried = notesIn({ ...ledger, open: [], held: [] });
  const asleep = tried.filter((note) => note.offset >= start && note.wakeAt > now).length;
  const held = sizeAfter(ledger.held, start - ledger.offset);
  return { ready: Math.max(0, sizeAfter(ledger.open, start - ledger.offset) - held - asleep), held };
}
