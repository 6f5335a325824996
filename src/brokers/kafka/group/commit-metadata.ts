// A commit's offset is that of the first unfinished record. Its metadata describes those after it.
// This is a stored format: docs/internals/kafka.md describes it, and every later release must read it.
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import * as z from 'zod/mini';
import { MIB } from '../../../common/bytes.ts';
import type { AttemptCounts } from '../../contract.ts';
import type { TopicId } from '../wire/cluster.ts';
import type { Epoch } from '../wire/epochs.ts';

/** The default of the broker's offset.metadata.max.bytes. */
export const MAX_METADATA_LENGTH = 4096;
const DEFLATE_FROM_LENGTH = 512;
const MAX_INFLATED_BYTES = MIB;
/** Far more than a window holds. */
const MAX_LISTED = 200_000;
export const TRUNCATION_SHOWN_MS = 3_600_000;

/** Offsets that the group had read and Kafka then lost, and when that was found. */
export type Truncation = [from: number, to: number, at: number];

/** Of the pending records, for the status alone. */
export interface WaitingSummary {
  /** How many wait for an earlier one with their key. */
  blocked?: number | undefined;
  chain?: [key: string, length: number] | undefined;
  /** Since when the oldest that is due has waited. */
  since?: number | undefined;
}

/** An unfinished record. */
export interface PendingRecord {
  offset: number;
  /** It was with a handler. */
  held: boolean;
  /** Set once it has been tried. */
  counts: AttemptCounts | undefined;
  /** It is not to be run before this. */
  wakeAt: number;
}

interface CommitState {
  topicId: TopicId | undefined;
  /** The worker that has the partition. One that lets go of it leaves this out. */
  owner: string | undefined;
  at: number;
  /** Below this, a record that is not pending is finished. */
  readUpTo: number;
  /** In order. */
  pending: PendingRecord[];
  /** No more is read until some pending records are finished. */
  full: boolean;
  epoch?: Epoch | undefined;
  truncated?: Truncation | undefined;
  waiting?: WaitingSummary;
}

const natural = z.int().check(z.nonnegative());
/** Offset ranges from the commit's on, as pairs: how many to skip, and how many to take. */
const ranges = z.array(natural).check(z.refine((lengths) => countIn(lengths) <= MAX_LISTED));

const metadataSchema = z.object({
  drover: z.literal(1),
  offset: natural,
  log: z.optional(z.tuple([z.string(), z.string()])),
  owner: z.optional(z.string()),
  at: natural,
  span: natural,
  open: z._default(ranges, []),
  held: z._default(ranges, []),
  tried: z._default(z.array(z.tuple([natural, natural, natural, natural])), []),
  asleep: z._default(natural, 0),
  wakeAt: z.optional(natural),
  full: z._default(z.boolean(), false),
  epoch: z.optional(z.tuple([natural, natural])),
  truncated: z.optional(z.tuple([natural, natural, natural])),
  blocked: z.optional(natural),
  chain: z.optional(z.tuple([z.string(), natural])),
  since: z.optional(natural),
});
const deflatedSchema = z.object({ drover: z.literal(1), deflated: z.string() });

export type CommitMetadata = z.output<typeof metadataSchema>;

export interface Commit {
  offset: number;
  metadata: string;
}

/** What does not fit is left out, latest first. That can repeat finished work, but never skips any. */
export function toCommit(state: CommitState, maxLength: number): Commit & { isWhole: boolean } {
  const { pending, readUpTo } = state;
  const offset = Math.min(pending[0]?.offset ?? readUpTo, readUpTo);
  const started = pending.filter(({ held, counts }) => held || counts);
  const write = (listed: number, detailed: number): string =>
    serialise(toMetadata(state, offset, listed, started.slice(0, detailed)));
  for (let [listed, detailed] = [pending.length, started.length]; ;) {
    const metadata = write(listed, detailed);
    if (metadata.length <= maxLength) return { offset, metadata, isWhole: listed === pending.length };
    // With thousands in hand, each of the dozens of steps down to none would take milliseconds.
    if (listed > 0 && listed === pending.length && write(0, detailed).length > maxLength) listed = 0;
    else if (listed > 0) listed = Math.floor(listed * 0.8);
    else if (detailed > 0) detailed = Math.floor(detailed / 2);
    else return { offset, metadata: '', isWhole: false };
  }
}

function toMetadata(
  { topicId, owner, at, readUpTo, pending, full, epoch, truncated, waiting }: CommitState,
  offset: number,
  listed: number,
  detailed: PendingRecord[],
): CommitMetadata {
  const spanEnd = Math.min(pending[listed]?.offset ?? readUpTo, readUpTo);
  const open = pending.filter((record) => record.offset < spanEnd);
  const held = detailed.filter((record) => record.held);
  const wakeTimes = pending.map(({ wakeAt }) => wakeAt).filter((wakeAt) => wakeAt > at);
  const tried = detailed.filter(
    (record): record is PendingRecord & { counts: AttemptCounts } => record.counts !== undefined,
  );
  return {
    drover: 1,
    offset,
    log: topicId,
    owner,
    at,
    span: spanEnd - offset,
    open: toRanges(offset, open),
    held: toRanges(offset, held),
    tried: tried.map((record, index) => [
      record.offset - (tried[index - 1]?.offset ?? offset),
      record.counts.failures,
      record.counts.crashes,
      Math.max(0, Math.ceil(record.wakeAt - at)),
    ]),
    asleep: wakeTimes.length,
    wakeAt: wakeTimes.length > 0 ? Math.ceil(wakeTimes.reduce((a, b) => Math.min(a, b))) : undefined,
    full,
    epoch,
    truncated: truncated && at - truncated[2] <= TRUNCATION_SHOWN_MS ? truncated : undefined,
    ...(listed > 0 && waiting),
  };
}

function serialise(metadata: CommitMetadata): string {
  const isEmpty = (key: string, value: unknown): boolean =>
    value === false || (key === 'asleep' && value === 0) || (Array.isArray(value) && value.length === 0);
  const entries = Object.entries(metadata).filter(([key, value]) => !isEmpty(key, value));
  const text = JSON.stringify(Object.fromEntries(entries));
  if (text.length < DEFLATE_FROM_LENGTH) return text;
  return JSON.stringify({ drover: 1, deflated: deflateRawSync(text).toString('base64') });
}

/**
 * Undefined for another program's metadata, and for metadata that was written for another offset, as when
 * MirrorMaker has translated it. All from the commit's offset on is then unfinished. The text that is read is
 * taken from `budget`, and none is read once that is spent.
 */
export function parseMetadata(
  { offset, metadata }: Commit,
  budget = { bytes: Infinity },
): CommitMetadata | undefined {
  if (budget.bytes <= 0) return undefined;
  try {
    const parsed = metadataSchema.parse(deserialise(metadata, budget));
    return parsed.offset === offset ? parsed : undefined;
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
export function pendingIn(metadata: CommitMetadata): PendingRecord[] {
  const { offset } = metadata;
  const pending = new Map<number, PendingRecord>();
  function recordAt(at: number): PendingRecord {
    const record = pending.get(at) ?? { offset: at, held: false, counts: undefined, wakeAt: 0 };
    pending.set(at, record);
    return record;
  }
  for (const at of fromRanges(offset, metadata.open)) recordAt(at);
  for (const at of fromRanges(offset, metadata.held)) recordAt(at).held = true;
  let at = offset;
  for (const [step, failures, crashes, waitMs] of metadata.tried) {
    const record = recordAt((at += step));
    record.counts = { failures, crashes };
    record.wakeAt = waitMs && metadata.at + waitMs;
  }
  return [...pending.values()].sort((a, b) => a.offset - b.offset);
}

/** How many offsets the ranges hold, without the first `skipped` from the commit's on. */
export function countIn(lengths: number[], skipped = 0): number {
  let [size, end] = [0, 0];
  for (const [index, length] of lengths.entries()) {
    end += length;
    if (index % 2 === 1) size += Math.max(0, Math.min(length, end - skipped));
  }
  return size;
}

function toRanges(from: number, pending: PendingRecord[]): number[] {
  const found: [skip: number, take: number][] = [];
  let next = from;
  for (const { offset } of pending) {
    const last = found.at(-1);
    if (last && offset === next) last[1]++;
    else found.push([offset - next, 1]);
    next = offset + 1;
  }
  return found.flat();
}

function* fromRanges(from: number, lengths: number[]): Generator<number> {
  let next = from;
  for (const [index, length] of lengths.entries()) {
    for (let taken = 0; index % 2 === 1 && taken < length; taken++) yield next + taken;
    next += length;
  }
}
