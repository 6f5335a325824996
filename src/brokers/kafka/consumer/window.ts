import TinyQueue from 'tinyqueue';
import { ChurnMap } from '../../../common/churn.ts';
import { LinkedList, type Link } from '../../../common/linked-list.ts';
import { oneLine } from '../../../common/text.ts';
import type { AttemptCounts } from '../../contract.ts';
import type { PendingRecord, WaitingSummary } from '../group/commit-metadata.ts';
import type { LogRecord } from '../wire/records.ts';

/** With this many retries waiting, no new record starts: the commit metadata has room for no more. */
const MAX_WAITING_RETRIES = 300;
const MAX_KEY_SHOWN = 48;

export interface WindowEntry extends PendingRecord {
  record: LogRecord;
  /** Records with the same ordering key run in order, and one at a time or as one run. */
  orderingKey: string | undefined;
  /** A worker died with it, and no other has taken it since. */
  isCrashRedelivery: boolean;
  /** A delayed record that Drover has to produce again. No handler sees it. */
  mustForward: boolean;
  /** The partition's revision in which `counts` was set. */
  revision: number;
  /** The next with its ordering key. */
  next: WindowEntry | undefined;
  /** Set until all of the run is settled. */
  run: Run | undefined;
  /** Its place in the window, until it is finished. */
  link: Link<WindowEntry> | undefined;
}

/** The first entries of an ordering key, held together. */
export interface Run {
  entries: WindowEntry[];
  unsettled: number;
  /** While it is being put together, how long it may get. Then 0. */
  maxLength: number;
}

/** A partition's records that have been read and are not finished, and which of them may run. Pure. */
export class Window {
  bytes = 0;
  /** In order. */
  readonly entries = new LinkedList<WindowEntry>();
  private readonly lastByKey = new ChurnMap<string, WindowEntry>();
  // The first entry of each ordering key is in one of these, unless it is held.
  private readonly delayed = new TinyQueue<WindowEntry>(
    [],
    (a, b) => a.wakeAt - b.wakeAt || a.offset - b.offset,
  );
  private readonly retries = new TinyQueue<WindowEntry>([], byOffset);
  private readonly fresh = new TinyQueue<WindowEntry>([], byOffset);
  private readonly forwards = new TinyQueue<WindowEntry>([], byOffset);
  /** The runs that are being put together, and the entries that would lengthen one. */
  private openRuns: Run[] = [];
  private followers = new TinyQueue<WindowEntry>([], byOffset);

  get nextWakeAt(): number {
    return this.delayed.peek()?.wakeAt ?? Infinity;
  }

  add(entry: WindowEntry, now: number): void {
    entry.link = this.entries.add(entry);
    this.bytes += entry.record.bytes;
    const ahead = entry.orderingKey === undefined ? undefined : this.lastByKey.get(entry.orderingKey);
    if (entry.orderingKey !== undefined) this.lastByKey.set(entry.orderingKey, entry);
    if (!ahead) return this.queue(entry);
    ahead.next = entry;
    if (ahead.held) this.offerFollower(ahead, now);
  }

  /** Whether any woke. */
  wake(now: number): boolean {
    const before = this.delayed.length;
    for (let entry = this.delayed.peek(); entry && entry.wakeAt <= now; entry = this.delayed.peek()) {
      this.delayed.pop();
      (entry.mustForward ? this.forwards : this.retries).push(entry);
    }
    return this.delayed.length < before;
  }

  takeRetry(): WindowEntry | undefined {
    return this.retries.pop();
  }

  /** The oldest, whether or not it follows in a run. What is in hand then has few gaps for a commit to describe. */
  takeFresh(): WindowEntry | undefined {
    const first =
      this.delayed.length + this.retries.length < MAX_WAITING_RETRIES ? this.fresh.peek() : undefined;
    const isFirstOlder = first && first.offset < (this.followers.peek()?.offset ?? Infinity);
    return (isFirstOlder ? this.fresh : this.followers).pop();
  }

  /** For an entry that has just been taken. Until `closeRuns`, the next with its ordering key can be taken too. */
  addToRun(entry: WindowEntry, maxLength: number, now: number): void {
    if (!entry.run) this.openRuns.push((entry.run = { entries: [], unsettled: 0, maxLength }));
    entry.run.unsettled = entry.run.entries.push(entry);
    this.offerFollower(entry, now);
  }

  closeRuns(): Run[] {
    const runs = this.openRuns;
    if (runs.length === 0) return runs;
    for (const run of runs) run.maxLength = 0;
    for (const entry of this.followers.data) entry.run = undefined;
    [this.openRuns, this.followers] = [[], new TinyQueue<WindowEntry>([], byOffset)];
    return runs;
  }

  takeForward(): WindowEntry | undefined {
    return this.forwards.pop();
  }

  /** It keeps its place among those with its ordering key. */
  putBack(entry: WindowEntry, counts: AttemptCounts | undefined, wakeAt: number): void {
    Object.assign(entry, { held: false, isCrashRedelivery: false, counts, wakeAt });
    if (entry.run) this.settleIn(entry.run);
    else this.queue(entry);
  }

  finish(entry: WindowEntry): void {
    if (entry.link) this.entries.remove(entry.link);
    entry.link = undefined;
    this.bytes -= entry.record.bytes;
    if (entry.run) return this.settleIn(entry.run);
    if (entry.next) this.queue(entry.next);
    else if (entry.orderingKey !== undefined) this.lastByKey.delete(entry.orderingKey);
    // Or one that has grown old would keep all its successors until a full collection.
    entry.next = undefined;
  }

  summarise(now: number): WaitingSummary {
    const lengths = new Map<string | undefined, number>();
    let [blocked, since] = [0, Infinity];
    let longest: { key: Buffer | null; length: number } | undefined;
    for (const { next, orderingKey, record, held, wakeAt } of this.entries.toArray()) {
      const dueAt = Math.max(record.timestamp, wakeAt);
      if (!held && dueAt > 0 && dueAt <= now) since = Math.min(since, Math.floor(dueAt));
      if (!next || next.held) continue;
      blocked++;
      const length = (lengths.get(orderingKey) ?? 1) + 1;
      lengths.set(orderingKey, length);
      if (length > (longest?.length ?? 0)) longest = { key: orderingKey ? record.key : null, length };
    }
    return {
      blocked: this.entries.size > 0 ? blocked : undefined,
      chain: longest?.key ? [oneLine(longest.key.toString(), MAX_KEY_SHOWN), longest.length] : undefined,
      since: since < Infinity ? since : undefined,
    };
  }

  private offerFollower({ run, next, isCrashRedelivery }: WindowEntry, now: number): void {
    if (!run || !next || run.entries.length >= run.maxLength || next.wakeAt > now) return;
    // A crash redelivery must not wait for a commit, as the others in a run may have to.
    if (next.isCrashRedelivery !== isCrashRedelivery) return;
    next.run = run;
    this.followers.push(next);
  }

  /** Once all of a run is settled, its key goes on from the first entry that is not finished. */
  private settleIn(run: Run): void {
    if (--run.unsettled > 0) return;
    const { orderingKey = '', next } = run.entries.at(-1) ?? {};
    let first = next;
    for (const entry of run.entries.toReversed()) {
      const isLeft = entry.link !== undefined;
      entry.run = undefined;
      entry.next = isLeft ? first : undefined;
      if (isLeft && !first) this.lastByKey.set(orderingKey, entry);
      if (isLeft) first = entry;
    }
    if (first) this.queue(first);
    else this.lastByKey.delete(orderingKey);
  }

  private queue(entry: WindowEntry): void {
    if (entry.wakeAt > 0 || entry.mustForward) this.delayed.push(entry);
    else (entry.counts || entry.isCrashRedelivery ? this.retries : this.fresh).push(entry);
  }
}

function byOffset(a: WindowEntry, b: WindowEntry): number {
  return a.offset - b.offset;
}
