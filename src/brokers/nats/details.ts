import type { ConsumerInfo } from '@nats-io/jetstream';
import type { NatsSource } from '../../api/source.ts';
import type { Problem } from '../../common/problem.ts';
import type { SourceDetails } from '../contract.ts';
import { counted } from '../kit/checked-monitor.ts';
import type { Connection } from './connection.ts';
import type { BucketHead, DelayStream } from './delay-stream.ts';
import { OldestFinder, storedAt } from './oldest.ts';
import { findConsumer } from './topology.ts';

/** A worker moves a message within a second or two, or after ten if another died with it. */
const STUCK_AFTER_MS = 30_000;
const RECENT_DELIVERY_MS = 10_000;

/** Reads what only the status needs. The source may be gone, as after a rename: its retries still count. */
export class DetailsReader {
  private readonly source: NatsSource;
  private readonly delays: DelayStream;
  /** When each head was first and last seen to be due while a worker ran, by its sequence number. */
  private overdue = new Map<number, { first: number; last: number }>();
  private readonly oldest = new OldestFinder();

  constructor(source: NatsSource, delays: DelayStream) {
    this.source = source;
    this.delays = delays;
  }

  async read(connection: Connection): Promise<SourceDetails> {
    const { names } = this.delays;
    const [consumer, { due, waiting, heads }] = await Promise.all([
      findConsumer(connection, this.source),
      this.delays.read(connection),
    ]);
    const retries = due > 0 ? await findConsumer(connection, names.due) : undefined;
    const consumers = [consumer, retries].filter((found) => found !== undefined);
    const dueHeads = heads.filter(({ dueAt }) => dueAt <= Date.now());

    const times = await Promise.all(consumers.map((one) => this.oldest.find(connection, one)));
    // No worker has asked for a retry yet.
    if (due > 0 && !retries) times.push(await storedAt(connection, names.stream, 1, names.due.subject));
    const since = Math.min(...times, ...dueHeads.map(({ dueAt }) => dueAt));
    // With no worker, a retry that is due has not come back either.
    const hasWorker = consumers.some((one) => one.num_waiting + one.num_ack_pending > 0);
    return {
      delayed: counted(waiting) + (hasWorker ? 0 : counted(due)),
      blocked: 0,
      oldestWaitingSince: since > 0 && since < Infinity ? since : undefined,
      problem: this.stuckAmong(dueHeads, consumers.some(isPulled)),
    };
  }

  /** Only workers move what is due, so it is no fault that a paused group's retries stay. */
  private stuckAmong(dueHeads: BucketHead[], isWorkerSeen: boolean): Problem | undefined {
    const now = performance.now();
    const before = this.overdue;
    this.overdue = new Map();
    for (const { sequence } of dueHeads) {
      const earlier = before.get(sequence);
      const seen = isWorkerSeen ? { first: earlier?.first ?? now, last: now } : earlier;
      if (seen) this.overdue.set(sequence, seen);
    }
    if (this.overdue.values().every(({ first, last }) => last - first < STUCK_AFTER_MS)) return undefined;
    return {
      reason: 'RetriesOverdue',
      message: `Retries are overdue in stream "${this.delays.names.stream}", and do not come back. Check that it has room, and that its consumers have leaders and are not paused. A worker's log may name the cause.`,
    };
  }
}

function isPulled({ num_waiting: pulls, delivered }: ConsumerInfo): boolean {
  return pulls > 0 || Date.now() - Date.parse(String(delivered.last_active)) < RECENT_DELIVERY_MS;
}
