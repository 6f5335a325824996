import { textOfBytes } from '../../../common/escaped-text.ts';
import type { AttemptCounts } from '../../contract.ts';
import {
  pendingIn,
  toCommit,
  type Commit,
  type PendingRecord,
  type Truncation,
} from '../group/commit-metadata.ts';
import type { PartitionOffsets } from '../group/offsets.ts';
import type { TopicId } from '../wire/cluster.ts';
import { lastEpochIn, type Epoch } from '../wire/epochs.ts';
import { idOf, type Partition } from '../wire/protocol.ts';
import { batchesIn, recordsIn, type FetchedPartition, type LogRecord } from '../wire/records.ts';
import { AT_ONCE, schedule, type Timing } from './delays.ts';
import type { Revocation } from './revocation.ts';
import { Window, type WindowEntry } from './window.ts';

/** Once the commit metadata takes this much of its size limit, no more is read. */
const METADATA_FULL_AT = 0.75;
/**
 * Listing more held records than this can fill the metadata by itself. Reading then goes on, as long as a commit
 * with none held would fit. Only a crash can repeat finished records for that.
 */
const MANY_HELD = 1000;
/** A lower size limit describes so few records that keeping to it would leave slots free. */
export const MIN_METADATA_LENGTH = 1024;
/** Past this many, records are unpacked only when a slot would otherwise stay free. */
export const READ_AHEAD = 500;
const MIN_UNPACKED = 20;
/** After a worker has died, this many records are listed in a commit before they run, to find which killed it. */
const TRACKED_AFTER_CRASH = 1000;

export interface BufferLimits {
  records: number;
  bytes: number;
}

export interface PartitionOptions {
  /** This worker, as commit metadata names it. */
  owner: string;
  kind: 'key' | 'partition' | 'none' | 'delay';
  bufferLimits(): BufferLimits;
}

/** One partition while this worker has it: what it has read, and what a commit should say. It does no I/O. */
export class OwnedPartition implements Partition {
  readonly topic: string;
  readonly partition: number;
  readonly id: string;
  readonly topicId: TopicId | undefined;
  readonly options: PartitionOptions;
  readonly window = new Window();
  /** How many entries are with a handler, or being forwarded. Keeping a Set of them would slow every record. */
  heldCount = 0;
  /** The next offset to read. */
  position: number;
  /** The latest that has been fetched. No record before `readUpTo` has a later one. */
  epoch: Epoch | undefined;
  /** `revision` counts the changes that a commit has to store. */
  revision = 1;
  storedRevision = 0;
  /** While closing it starts nothing, and its commits name no owner. */
  state: 'open' | 'closing' | 'ended' = 'open';
  /** Set once a rebalance has revoked the partition. */
  revocation: Revocation | undefined;
  /** Why the record at `position` could not be read. Whoever reports it clears it. */
  unreadable: unknown;
  private trackedDeliveries: number;
  private readonly truncated: Truncation | undefined;
  private readonly inherited: { upTo: number; pending: Map<number, PendingRecord> };
  private unread: Iterator<LogRecord> | undefined;
  private isMetadataFull = false;
  private preferRetry = false;

  constructor(offsets: PartitionOffsets, offset: number, options: PartitionOptions) {
    const { topic, partition, topicId, start, committed } = offsets;
    this.topic = topic;
    this.partition = partition;
    this.id = idOf(this);
    this.topicId = topicId;
    this.options = options;
    const metadata = committed?.metadata;
    // A worker that lost the partition and has it back knows that it did not die.
    const isOurs = metadata?.owner === options.owner;
    const pending = metadata ? pendingIn(metadata) : [];
    if (isOurs) for (const record of pending) record.held = false;
    this.inherited = {
      upTo: offset + (metadata?.span ?? 0),
      pending: new Map(pending.map((record) => [record.offset, record])),
    };
    this.trackedDeliveries = metadata?.owner && !isOurs ? TRACKED_AFTER_CRASH : 0;
    // A copy of the log in another cluster has epochs of its own.
    this.epoch = String(metadata?.log) === String(topicId) ? metadata?.epoch : undefined;
    this.truncated = committed?.truncated ?? metadata?.truncated;
    this.position = offset;
    this.skipTo(start);
  }

  /** Since its last commit. */
  get hasChanged(): boolean {
    return this.revision > this.storedRevision;
  }

  /** By this worker, or by the one before. */
  get readUpTo(): number {
    return Math.max(this.position, this.inherited.upTo);
  }

  get wantsRecords(): boolean {
    return this.state === 'open' && !this.unread && !this.isFull;
  }

  get mayStart(): boolean {
    return this.state === 'open' && (this.revocation?.allowsStarts ?? true);
  }

  get nextWakeAt(): number {
    return Math.min(this.window.nextWakeAt, this.revocation?.retryAt ?? Infinity);
  }

  heldEntries(): WindowEntry[] {
    return this.window.entries.toArray().filter(({ held }) => held);
  }

  receive(fetched: FetchedPartition): void {
    const epoch = lastEpochIn(fetched.bytes);
    // An older worker stores no epoch, and may have read on into a later one than this fetch reaches.
    const isKnown = this.epoch !== undefined || this.position >= this.inherited.upTo;
    if (isKnown && epoch && epoch[0] > (this.epoch?.[0] ?? -1)) this.epoch = epoch;
    const own = Buffer.allocUnsafeSlow(fetched.bytes.length);
    own.set(fetched.bytes);
    this.unread = this.read({ ...fetched, bytes: own }, own.buffer);
  }

  /** Whether `advance` has enough to unpack to be worth a turn of the event loop. */
  isShortOf(readAhead: number): boolean {
    return this.unread !== undefined && this.window.entries.size <= readAhead - MIN_UNPACKED && !this.isFull;
  }

  /** Catches up with the time, and with what has been fetched. */
  advance(now: number, readAhead = READ_AHEAD): void {
    while (this.window.entries.size < readAhead && this.readOne(now));
    if (this.window.wake(now)) this.revision++;
    this.revocation?.advance(now);
  }

  /**
   * Retries and new records take turns, or a few that keep failing would hold the circuit breaker open.
   * An entry that has a `run` is to be delivered with that, after the window's `closeRuns`.
   */
  take(now: number, maxRun = 1): WindowEntry | undefined {
    if (!this.mayStart) return undefined;
    this.preferRetry = !this.preferRetry;
    const retry = this.preferRetry ? this.window.takeRetry() : undefined;
    const entry = this.hold(retry ?? this.findFresh(now) ?? this.window.takeRetry());
    if (maxRun > 1 && entry?.orderingKey !== undefined) this.window.addToRun(entry, maxRun, now);
    return entry;
  }

  takeForward(): WindowEntry | undefined {
    return this.mayStart ? this.hold(this.window.takeForward()) : undefined;
  }

  /** Moves past offsets that hold nothing to do. */
  skipTo(offset: number): void {
    const { upTo, pending } = this.inherited;
    for (const pendingOffset of pending.keys()) {
      if (pendingOffset >= offset) break;
      pending.delete(pendingOffset);
    }
    const [nextPending = Infinity] = pending.keys();
    const position = Math.max(this.position, offset, Math.min(nextPending, upTo));
    if (position > this.position) this.revision++;
    this.position = position;
  }

  /** What has to outlive a crash is committed before the run that may cause one: the owner, a count, a suspect. */
  mustCommitBefore({ isCrashRedelivery, revision }: WindowEntry, { crashes }: AttemptCounts): boolean {
    if (isCrashRedelivery) return false;
    const isTracked = this.trackedDeliveries > 0;
    if (isTracked) this.trackedDeliveries--;
    return isTracked || crashes > 0 || revision > this.storedRevision;
  }

  /** The caller tells the window what has become of it. */
  release(entry: WindowEntry): void {
    this.heldCount--;
    this.revocation?.onReleased(entry);
    this.revision++;
  }

  /** It also learns whether the metadata has room for more. */
  prepareCommit(maxLength: number, now: number): Commit {
    const own = this.window.entries
      .toArray()
      .map((entry) => (entry.isCrashRedelivery ? { ...entry, held: true } : entry));
    const state = {
      topicId: this.topicId,
      owner: this.state === 'open' ? this.options.owner : undefined,
      at: now,
      readUpTo: this.readUpTo,
      pending: [...own, ...this.inherited.pending.values()],
      full: this.isFull,
      epoch: this.epoch,
      truncated: this.truncated,
      waiting: this.window.summarise(now),
    };
    const commit = toCommit(state, maxLength);
    const isNearLimit = ({ isWhole, metadata }: typeof commit): boolean =>
      !isWhole || metadata.length > maxLength * METADATA_FULL_AT;
    const atHandover = (): typeof commit =>
      toCommit(
        {
          ...state,
          pending: state.pending.map(({ offset, counts, wakeAt }) => ({
            offset,
            counts,
            wakeAt,
            held: false,
          })),
        },
        maxLength,
      );
    this.isMetadataFull =
      maxLength >= MIN_METADATA_LENGTH &&
      isNearLimit(commit) &&
      (this.heldCount <= MANY_HELD || isNearLimit(atHandover()));
    return commit;
  }

  private get isFull(): boolean {
    const { records, bytes } = this.options.bufferLimits();
    const { size } = this.window.entries;
    const isOutgrowingMetadata = this.isMetadataFull && size > 0 && this.position >= this.inherited.upTo;
    return size >= records || this.window.bytes >= bytes || isOutgrowingMetadata;
  }

  private hold(entry: WindowEntry | undefined): WindowEntry | undefined {
    if (!entry) return undefined;
    entry.held = true;
    this.heldCount++;
    this.revision++;
    return entry;
  }

  private findFresh(now: number): WindowEntry | undefined {
    let entry = this.window.takeFresh();
    while (!entry && this.readOne(now)) entry = this.window.takeFresh();
    return entry;
  }

  /** False if there is no record, or no room. */
  private readOne(now: number): boolean {
    // What filled it is finished, and until the next commit the records would come one by one.
    if (this.window.entries.size === 0) this.isMetadataFull = false;
    if (!this.unread || this.isFull) return false;
    try {
      const next = this.unread.next();
      if (!next.done) {
        this.addToWindow(next.value, now);
        return true;
      }
    } catch (error) {
      this.unreadable = error;
    }
    this.unread = undefined;
    return false;
  }

  private *read(fetched: FetchedPartition, memory: ArrayBuffer): Generator<LogRecord> {
    for (const batch of batchesIn(fetched)) {
      for (const record of recordsIn(batch, this.position)) {
        // Compaction may have removed the record that the position was waiting for.
        this.skipTo(record.offset);
        if (record.offset === this.position) yield record;
      }
      this.skipTo(batch.nextOffset);
    }
    // The records are copies. Left to the collector, tens of fetches would pile up before one was freed.
    memory.transfer(0);
  }

  private addToWindow(record: LogRecord, now: number): void {
    const { held = false, counts, wakeAt = 0 } = this.inherited.pending.get(record.offset) ?? {};
    const timing = this.options.kind === 'delay' ? this.schedule(record, now) : AT_ONCE;
    const entry = {
      record,
      offset: record.offset,
      orderingKey: this.orderingKeyOf(record),
      held: false,
      isCrashRedelivery: held,
      counts,
      wakeAt: Math.max(wakeAt, timing.wakeAt),
      mustForward: timing.mustForward,
      revision: 1,
      next: undefined,
      run: undefined,
      link: undefined,
    };
    this.window.add(entry, now);
    this.skipTo(record.offset + 1);
    this.revision++;
  }

  private schedule(record: LogRecord, now: number): Timing {
    const { records, bytes } = this.options.bufferLimits();
    const isCrowded = this.window.entries.size >= records / 2 || this.window.bytes + record.bytes > bytes / 2;
    return schedule(record, { partition: this.partition, isCrowded, now });
  }

  private orderingKeyOf({ key }: LogRecord): string | undefined {
    if (this.options.kind === 'partition') return '';
    return this.options.kind === 'key' && key ? textOfBytes(key) : undefined;
  }
}
