import { ChurnSet } from '../../../common/churn.ts';
import type { AttemptCounts } from '../../contract.ts';
import { batchesIn, type Fetched } from '../wire/batches.ts';
import { notesIn, toCommit, type Commit, type Note } from '../group/ledger.ts';
import type { Position } from '../group/positions.ts';
import type { LogId } from '../wire/cluster.ts';
import { idOf, type Partition } from '../wire/protocol.ts';
import { recordsIn, type LogRecord } from '../wire/records.ts';
import { schedule } from './delays.ts';
import type { Handover } from './handover.ts';
import { Window, type Entry } from './window.ts';

/** Once the ledger takes this much of its room, no more is read. */
const LEDGER_FULL_AT = 0.75;
/** Past this many, records are unpacked only when a slot would otherwise stay free. */
const READ_AHEAD = 500;
/** After a worker has died, this many records are noted in a commit before they run, to find which killed it. */
const CAREFUL_DELIVERIES = 1000;

export interface Room {
  records: number;
  bytes: number;
}

export interface Terms {
  /** This worker, as a ledger names it. */
  owner: string;
  kind: 'key' | 'partition' | 'none' | 'delay';
  room(): Room;
}

/** One partition while this worker has it: what it has read, and what a commit should say. It does no I/O. */
export class Claim implements Partition {
  readonly topic: string;
  readonly partition: number;
  readonly id: string;
  readonly log: LogId | undefined;
  readonly terms: Terms;
  readonly window = new Window();
  /** The entries that are with a handler, or being passed on. */
  readonly held = new ChurnSet<Entry>();
  /** The next offset to read. */
  position: number;
  /** `revision` counts the changes that a commit has to store. */
  revision = 1;
  storedRevision = 0;
  /** While closing it starts nothing, and its commits name no owner. */
  state: 'open' | 'closing' | 'ended' = 'open';
  /** Set once the group wants the partition back. */
  handover: Handover | undefined;
  /** Why the record at `position` could not be read. Whoever reports it clears it. */
  unreadable: unknown;
  private carefulDeliveries: number;
  private readonly inherited: { upTo: number; notes: Map<number, Note> };
  private unread: Iterator<LogRecord> | undefined;
  private isLedgerFull = false;
  private isRetrysTurn = false;

  constructor({ topic, partition, log, start, committed }: Position, offset: number, terms: Terms) {
    this.topic = topic;
    this.partition = partition;
    this.id = idOf(this);
    this.log = log;
    this.terms = terms;
    const ledger = committed?.ledger;
    // A worker that lost the partition and has it back knows that it did not die.
    const isOurs = ledger?.owner === terms.owner;
    const notes = ledger ? notesIn(ledger).map((note) => ({ ...note, held: note.held && !isOurs })) : [];
    this.inherited = {
      upTo: offset + (ledger?.span ?? 0),
      notes: new Map(notes.map((note) => [note.offset, note])),
    };
    this.carefulDeliveries = ledger?.owner && !isOurs ? CAREFUL_DELIVERIES : 0;
    this.position = offset;
    this.skipTo(start);
  }

  /** Since its last commit. */
  get hasChanged(): boolean {
    return this.revision > this.storedRevision;
  }

  get wantsRecords(): boolean {
    return this.state === 'open' && !this.unread && !this.isFull;
  }

  get mayStart(): boolean {
    return this.state === 'open' && (this.handover?.allowsStarts ?? true);
  }

  get nextWakeAt(): number {
    return Math.min(this.window.nextWakeAt, this.handover?.retryAt ?? Infinity);
  }

  receive(fetched: Fetched): void {
    this.unread = this.read({ ...fetched, bytes: Buffer.from(fetched.bytes) });
  }

  /** Catches up with the time, and with what has been fetched. */
  advance(now: number): void {
    while (this.window.entries.size < READ_AHEAD && this.readOne(now));
    if (this.window.wake(now)) this.revision++;
    this.handover?.advance(now);
  }

  /** Retries and new records take turns, or a few that keep failing would keep the brake on for good. */
  take(now: number): Entry | undefined {
    if (!this.mayStart) return undefined;
    this.isRetrysTurn = !this.isRetrysTurn;
    const retry = this.isRetrysTurn ? this.window.takeRetry() : undefined;
    return this.hold(retry ?? this.findFresh(now) ?? this.window.takeRetry());
  }

  takeChore(): Entry | undefined {
    return this.mayStart ? this.hold(this.window.takeChore()) : undefined;
  }

  /** Moves past offsets that hold nothing to do. */
  skipTo(offset: number): void {
    const { upTo, notes } = this.inherited;
    for (const noted of notes.keys()) {
      if (noted >= offset) break;
      notes.delete(noted);
    }
    const [nextNoted = Infinity] = notes.keys();
    const position = Math.max(this.position, offset, Math.min(nextNoted, upTo));
    if (position > this.position) this.revision++;
    this.position = position;
  }

  /** What has to outlive a crash is committed before the run that may cause one: the owner, a count, a suspect. */
  mustCommitBefore({ isCrashRedelivery, revision = 1 }: Entry, { crashes }: AttemptCounts): boolean {
    if (isCrashRedelivery) return false;
    const isCareful = this.carefulDeliveries > 0;
    if (isCareful) this.carefulDeliveries--;
    return isCareful || crashes > 0 || revision > this.storedRevision;
  }

  /** The caller tells the window what has become of it. */
  release(entry: Entry): void {
    this.held.delete(entry);
    this.handover?.noteReleased(entry);
    this.revision++;
  }

  /** It also learns whether the ledger has room for more. */
  prepareCommit(maxLength: number, now: number): Commit {
    const own = this.window.entries
      .values()
      .map((entry) => (entry.isCrashRedelivery ? { ...entry, held: true } : entry));
    const account = {
      log: this.log,
      owner: this.state === 'open' ? this.terms.owner : undefined,
      at: now,
      readUpTo: Math.max(this.position, this.inherited.upTo),
      notes: [...own, ...this.inherited.notes.values()],
      full: this.isFull,
    };
    const commit = toCommit(account, maxLength);
    this.isLedgerFull = !commit.isWhole || commit.metadata.length > maxLength * LEDGER_FULL_AT;
    return commit;
  }

  private get isFull(): boolean {
    const { records, bytes } = this.terms.room();
    const { size } = this.window.entries;
    const isOutgrowingLedger = this.isLedgerFull && size > 0 && this.position >= this.inherited.upTo;
    return size >= records || this.window.bytes >= bytes || isOutgrowingLedger;
  }

  private hold(entry: Entry | undefined): Entry | undefined {
    if (!entry) return undefined;
    entry.held = true;
    this.held.add(entry);
    this.revision++;
    return entry;
  }

  private findFresh(now: number): Entry | undefined {
    let entry = this.window.takeFresh();
    while (!entry && this.readOne(now)) entry = this.window.takeFresh();
    return entry;
  }

  /** False if there is no record, or no room. */
  private readOne(now: number): boolean {
    if (!this.unread || this.isFull) return false;
    try {
      const next = this.unread.next();
      if (!next.done) {
        this.admit(next.value, now);
        return true;
      }
    } catch (error) {
      this.unreadable = error;
    }
    this.unread = undefined;
    return false;
  }

  private *read(fetched: Fetched): Generator<LogRecord> {
    for (const batch of batchesIn(fetched)) {
      for (const record of recordsIn(batch, this.position)) {
        // Compaction may have removed the record that the position was waiting for.
        this.skipTo(record.offset);
        if (record.offset === this.position) yield record;
      }
      this.skipTo(batch.nextOffset);
    }
  }

  private admit(record: LogRecord, now: number): void {
    const { held = false, counts, wakeAt = 0 } = this.inherited.notes.get(record.offset) ?? {};
    const timing = this.terms.kind === 'delay' ? this.schedule(record, now) : { wakeAt: 0, isChore: false };
    this.window.add({
      record,
      offset: record.offset,
      lane: this.laneOf(record),
      held: false,
      isCrashRedelivery: held,
      counts,
      wakeAt: Math.max(wakeAt, timing.wakeAt),
      isChore: timing.isChore,
    });
    this.skipTo(record.offset + 1);
    this.revision++;
  }

  private schedule(record: LogRecord, now: number): ReturnType<typeof schedule> {
    const { records, bytes } = this.terms.room();
    const isCrowded = this.window.entries.size >= records / 2 || this.window.bytes + record.bytes > bytes / 2;
    return schedule(record, { partition: this.partition, isCrowded, now });
  }

  private laneOf({ key }: LogRecord): string | undefined {
    if (this.terms.kind === 'partition') return '';
    return this.terms.kind === 'key' ? key?.toString('latin1') : undefined;
  }
}
