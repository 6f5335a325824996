import TinyQueue from 'tinyqueue';
import { ChurnMap, ChurnSet } from '../../../common/churn.ts';
import type { AttemptCounts } from '../../contract.ts';
import type { Note } from '../group/ledger.ts';
import type { LogRecord } from '../wire/records.ts';

/** With this many retries waiting, no new record starts: the ledger has room for no more. */
const MAX_WAITING_RETRIES = 300;

export interface Entry extends Note {
  record: LogRecord;
  /** Records of one lane run in order, and one at a time. */
  lane: string | undefined;
  /** A worker died with it, and no other has taken it since. */
  isCrashRedelivery: boolean;
  /** It is for Drover to pass on, and not for the handler. */
  isChore: boolean;
  /** The claim's revision in which `counts` was set. */
  revision?: number;
  /** The next in its lane. */
  next?: Entry | undefined;
}

/** A partition's records that have been read and are not finished, and which of them may run. Pure. */
export class Window {
  bytes = 0;
  /** In order. */
  readonly entries = new ChurnSet<Entry>();
  private readonly lastInLane = new ChurnMap<string, Entry>();
  // The first entry of each lane is in one of these, unless it is held.
  private readonly asleep = new TinyQueue<Entry>([], (a, b) => a.wakeAt - b.wakeAt || a.offset - b.offset);
  private readonly retries = new TinyQueue<Entry>([], byOffset);
  private readonly fresh = new TinyQueue<Entry>([], byOffset);
  private readonly chores = new TinyQueue<Entry>([], byOffset);

  get nextWakeAt(): number {
    return this.asleep.peek()?.wakeAt ?? Infinity;
  }

  add(entry: Entry): void {
    this.entries.add(entry);
    this.bytes += entry.record.bytes;
    const ahead = entry.lane === undefined ? undefined : this.lastInLane.get(entry.lane);
    if (entry.lane !== undefined) this.lastInLane.set(entry.lane, entry);
    if (ahead) ahead.next = entry;
    else this.queue(entry);
  }

  /** Whether any woke. */
  wake(now: number): boolean {
    const before = this.asleep.length;
    for (let entry = this.asleep.peek(); entry && entry.wakeAt <= now; entry = this.asleep.peek()) {
      this.asleep.pop();
      (entry.isChore ? this.chores : this.retries).push(entry);
    }
    return this.asleep.length < before;
  }

  takeRetry(): Entry | undefined {
    return this.retries.pop();
  }

  takeFresh(): Entry | undefined {
    return this.asleep.length + this.retries.length < MAX_WAITING_RETRIES ? this.fresh.pop() : undefined;
  }

  takeChore(): Entry | undefined {
    return this.chores.pop();
  }

  /** It stays first in its lane. */
  putBack(entry: Entry, counts: AttemptCounts | undefined, wakeAt: number): void {
    this.queue(Object.assign(entry, { held: false, isCrashRedelivery: false, counts, wakeAt }));
  }

  finish(entry: Entry): void {
    this.entries.delete(entry);
    this.bytes -= entry.record.bytes;
    if (entry.next) this.queue(entry.next);
    else if (entry.lane !== undefined) this.lastInLane.delete(entry.lane);
    // Or one that has grown old would keep all its successors until a full collection.
    entry.next = undefined;
  }

  private queue(entry: Entry): void {
    if (entry.wakeAt > 0 || entry.isChore) this.asleep.push(entry);
    else (entry.counts || entry.isCrashRedelivery ? this.retries : this.fresh).push(entry);
  }
}

function byOffset(a: Entry, b: Entry): number {
  return a.offset - b.offset;
}
