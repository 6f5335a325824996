// A commit's offset is that of the first unfinished record. Its metadata, the ledger, tells of those after it.
// This is a stored format: docs/kafka.md describes it, and every later release must read it.
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import * as z from 'zod';
import { MIB } from '../../../common/bytes.ts';
import type { AttemptCounts } from '../../contract.ts';
import type { LogId } from '../wire/cluster.ts';

/** The default of the broker's offset.metadata.max.bytes. */
export const MAX_LEDGER_LENGTH = 4096;
const DEFLATE_FROM_LENGTH = 512;
const MAX_INFLATED_BYTES = MIB;
/** Far more than a window holds. */
const MAX_LISTED = 200_000;

/** An unfinished record. */
export interface Note {
  offset: number;
  /** It was with a handler. */
  held: boolean;
  /** Set once it has been tried. */
  counts: AttemptCounts | undefined;
  /** It is not to be run before this. */
  wakeAt: number;
}

export interface Account {
  log: LogId | undefined;
  /** The worker that has the partition. One that lets go of it leaves this out. */
  owner: string | undefined;
  at: number;
  /** Below this, a record with no note is finished. */
  readUpTo: number;
  /** In order. */
  notes: Note[];
  /** No more is read until some of the notes are finished. */
  full: boolean;
}

const natural = z.int().min(0);
/** Offsets from the commit's on, as pairs: how many to skip, and how many to take. */
const runs = z.array(natural).refine((lengths) => sizeOf(lengths) <= MAX_LISTED);

const ledgerSchema = z.object({
  drover: z.literal(1),
  offset: natural,
  log: z.tuple([z.string(), z.string()]).optional(),
  owner: z.string().optional(),
  at: natural,
  span: natural,
  open: runs.default([]),
  held: runs.default([]),
  tried: z.array(z.tuple([natural, natural, natural, natural])).default([]),
  asleep: natural.default(0),
  wakeAt: natural.optional(),
  full: z.boolean().default(false),
});
const deflatedSchema = z.object({ drover: z.literal(1), deflated: z.string() });

export type Ledger = z.output<typeof ledgerSchema>;

export interface Commit {
  offset: number;
  metadata: string;
}

/** What does not fit is left out, latest first. That can repeat finished work, but never skips any. */
export function toCommit(account: Account, maxLength: number): Commit & { isWhole: boolean } {
  const { notes, readUpTo } = account;
  const offset = Math.min(notes[0]?.offset ?? readUpTo, readUpTo);
  const ofInterest = notes.filter(({ held, counts }) => held || counts);
  for (let [listed, detailed] = [notes.length, ofInterest.length]; ;) {
    const ledger = toLedger(account, offset, listed, ofInterest.slice(0, detailed));
    const metadata = serialise(ledger);
    if (metadata.length <= maxLength) return { offset, metadata, isWhole: listed === notes.length };
    if (listed > 0) listed = Math.floor(listed * 0.8);
    else if (detailed > 0) detailed = Math.floor(detailed / 2);
    else return { offset, metadata: '', isWhole: false };
  }
}

function toLedger(
  { log, owner, at, readUpTo, notes, full }: Account,
  offset: number,
  listed: number,
  detailed: Note[],
): Ledger {
  const spanEnd = Math.min(notes[listed]?.offset ?? readUpTo, readUpTo);
  const wakeTimes = notes.map(({ wakeAt }) => wakeAt).filter((wakeAt) => wakeAt > at);
  const tried = detailed.filter(
    (note): note is Note & { counts: AttemptCounts } => note.counts !== undefined,
  );
  return {
    drover: 1,
    offset,
    log,
    owner,
    at,
    span: spanEnd - offset,
    open: toRuns(
      offset,
      notes.filter((note) => note.offset < spanEnd),
    ),
    held: toRuns(
      offset,
      detailed.filter(({ held }) => held),
    ),
    tried: tried.map((note, index) => [
      note.offset - (tried[index - 1]?.offset ?? offset),
      note.counts.failures,
      note.counts.crashes,
      Math.max(0, Math.ceil(note.wakeAt - at)),
    ]),
    asleep: wakeTimes.length,
    wakeAt: wakeTimes.length > 0 ? Math.ceil(wakeTimes.reduce((a, b) => Math.min(a, b))) : undefined,
    full,
  };
}

function serialise(ledger: Ledger): string {
  const isEmpty = (key: string, value: unknown): boolean =>
    value === false || (key === 'asleep' && value === 0) || (Array.isArray(value) && value.length === 0);
  const text = JSON.stringify(
    Object.fromEntries(Object.entries(ledger).filter(([key, value]) => !isEmpty(key, value))),
  );
  if (text.length < DEFLATE_FROM_LENGTH) return text;
  return JSON.stringify({ drover: 1, deflated: deflateRawSync(text).toString('base64') });
}

/**
 * Undefined for another program's metadata, and for a ledger that was written for another offset, as when
 * MirrorMaker has translated it. All from the commit's offset on is then unfinished. The text that is read is
 * taken from `budget`, and none is read once that is spent.
 */
export function readLedger({ offset, metadata }: Commit, budget = { bytes: Infinity }): Ledger | undefined {
  if (budget.bytes <= 0) return undefined;
  try {
    const ledger = ledgerSchema.parse(deserialise(metadata, budget));
    return ledger.offset === offset ? ledger : undefined;
  } catch {
    return undefined;
  }
}

function deserialise(metadata: string, budget: { bytes: number }): unknown {
  budget.bytes -= metadata.length;
  const value: unknown = JSON.parse(metadata);
  const deflated = deflatedSchema.safeParse(value).data?.deflated;
  if (deflated === undefined) return value;
  // Paid ahead, since one that turns out too large has cost as much.
  budget.bytes -= MAX_INFLATED_BYTES;
  const text = inflateRawSync(Buffer.from(deflated, 'base64'), { maxOutputLength: MAX_INFLATED_BYTES });
  budget.bytes += MAX_INFLATED_BYTES - text.length;
  return JSON.parse(text.toString());
}

/** In order. */
export function notesIn(ledger: Ledger): Note[] {
  const { offset } = ledger;
  const notes = new Map<number, Note>();
  function noteAt(at: number): Note {
    const note = notes.get(at) ?? { offset: at, held: false, counts: undefined, wakeAt: 0 };
    notes.set(at, note);
    return note;
  }
  for (const at of fromRuns(offset, ledger.open)) noteAt(at);
  for (const at of fromRuns(offset, ledger.held)) noteAt(at).held = true;
  let at = offset;
  for (const [step, failures, crashes, waitMs] of ledger.tried)
    Object.assign(noteAt((at += step)), {
      counts: { failures, crashes },
      wakeAt: waitMs && ledger.at + waitMs,
    });
  return [...notes.values()].sort((a, b) => a.offset - b.offset);
}

export function sizeOf(lengths: number[]): number {
  return lengths.reduce((sum, length, index) => sum + (index % 2) * length, 0);
}

/** How many of the runs' offsets are left without the first `skipped` from the commit's on. */
export function sizeAfter(lengths: number[], skipped: number): number {
  let [size, end] = [0, 0];
  for (const [index, length] of lengths.entries()) {
    end += length;
    if (index % 2 === 1) size += Math.max(0, Math.min(length, end - skipped));
  }
  return size;
}

function toRuns(from: number, notes: Note[]): number[] {
  const found: [skip: number, take: number][] = [];
  let next = from;
  for (const { offset } of notes) {
    const last = found.at(-1);
    if (last && offset === next) last[1]++;
    else found.push([offset - next, 1]);
    next = offset + 1;
  }
  return found.flat();
}

function* fromRuns(from: number, lengths: number[]): Generator<number> {
  let next = from;
  for (const [index, length] of lengths.entries()) {
    for (let taken = 0; index % 2 === 1 && taken < length; taken++) yield next + taken;
    next += length;
  }
}
