import { ChurnMap } from '../../../common/churn.ts';
import { messageOf, ProblemError, type Problem } from '../../../common/problem.ts';
import { coalesced, succeedsWithin } from '../../../common/time.ts';
import type { Consumer, ConsumerListener, SendRequest, AttemptCounts } from '../../contract.ts';
import type { Claim } from './claim.ts';
import { COMMIT_INTERVAL_MS } from './committer.ts';
import { unwrap } from './delays.ts';
import { KafkaDelivery, type Holder } from './delivery.ts';
import { Fetcher } from './fetcher.ts';
import { Publisher } from './publisher.ts';
import { Tenancy, type Setting } from './tenancy.ts';
import type { Entry } from './window.ts';

/** A worker that has taken nothing for this long gives up its partitions. A handler's restart is shorter. */
const STEP_ASIDE_AFTER_MS = 3000;
const COMMIT_FAILURE_WITHIN_MS = 20;
const CHORE_PAUSE_MS = 1000;
const LAST_CHORES_MS = 2000;
/** The clock can be set, and a timer cannot be very long. */
const MAX_SLEEP_MS = 60_000;

/** Hands out the records of this worker's partitions, as their order and the limit allow. */
export class KafkaConsumer implements Consumer, Holder {
  readonly publisher: Publisher;
  private readonly setting: Setting;
  private readonly listener: ConsumerListener;
  private readonly tenancy: Tenancy;
  private readonly fetcher: Fetcher;
  /** Each has a slot. One that is reserved waits for a commit before the listener is given it. */
  private readonly deliveries = new ChurnMap<KafkaDelivery, 'reserved' | 'given'>();
  private readonly chores = new Set<Promise<void>>();
  private readonly passSoon = coalesced(() => this.pass());
  private limit = 0;
  private turn = 0;
  private isClosed = false;
  private alarm: { at: number; timer?: NodeJS.Timeout } = { at: Infinity };
  private stepAside: NodeJS.Timeout | undefined;

  constructor(setting: Setting, listener: ConsumerListener) {
    const { cluster, source } = setting;
    this.setting = setting;
    this.listener = listener;
    const onChange = this.passSoon;
    this.tenancy = new Tenancy(setting, { onChange, onEnded: (claim) => this.lose(claim) });
    this.publisher = new Publisher(cluster, source, () => this.tenancy.topics.lookSoon());
    this.fetcher = new Fetcher({
      cluster,
      onChange,
      claims: () => this.tenancy.claims,
      onOutOfRange: (claim) => this.tenancy.relocate(claim),
      onFault: (claim, error) => this.noteFault(claim, error),
    });
  }

  get subscribed(): boolean {
    return !this.isClosed && this.tenancy.isWorking;
  }

  get problem(): Problem | undefined {
    return this.tenancy.faults.first;
  }

  async setLimit(limit: number): Promise<void> {
    this.limit = limit;
    clearTimeout(this.stepAside);
    if (limit > 0) this.tenancy.setAccepting(true);
    else this.stepAside = setTimeout(() => this.tenancy.setAccepting(false), STEP_ASIDE_AFTER_MS).unref();
    this.passSoon();
  }

  send(message: SendRequest): Promise<void> {
    return this.publisher.send(message);
  }

  async close(): Promise<void> {
    if (this.isClosed) return;
    [this.isClosed, this.limit] = [true, 0];
    clearTimeout(this.stepAside);
    clearTimeout(this.alarm.timer);
    for (const [delivery, state] of this.deliveries.entries())
      if (state === 'reserved') this.withdraw(delivery);
    await succeedsWithin(Promise.all(this.chores), LAST_CHORES_MS);
    await this.tenancy.close();
    await this.setting.cluster.close();
  }

  holds(delivery: KafkaDelivery): boolean {
    return this.deliveries.has(delivery);
  }

  finish(delivery: KafkaDelivery): void {
    if (!this.release(delivery)) return;
    delivery.claim.window.finish(delivery.entry);
    // Or the next crash would count against it too.
    if (delivery.counts.crashes > 0) this.tenancy.committer.commitWithin(0);
  }

  putBack(delivery: KafkaDelivery, counts: AttemptCounts | undefined, wakeAt: number): void {
    if (!this.release(delivery)) return;
    const { claim, entry } = delivery;
    entry.revision = claim.revision;
    claim.window.putBack(entry, counts, wakeAt);
    this.tenancy.committer.commitWithin(COMMIT_FAILURE_WITHIN_MS);
  }

  private release(delivery: KafkaDelivery): boolean {
    if (!this.deliveries.delete(delivery)) return false;
    delivery.claim.release(delivery.entry);
    this.passSoon();
    return true;
  }

  private withdraw(delivery: KafkaDelivery): void {
    this.putBack(delivery, delivery.entry.counts, delivery.entry.wakeAt);
  }

  private lose(claim: Claim): void {
    if (claim.terms.kind === 'delay') this.tenancy.faults.set(this.publisher, undefined);
    const lost = [...this.deliveries.entries()].filter(([delivery]) => delivery.claim === claim);
    for (const [delivery] of lost) this.deliveries.delete(delivery);
    const given = lost.filter(([, state]) => state === 'given').map(([delivery]) => delivery);
    if (given.length > 0) this.listener.onLost(given);
  }

  private noteFault(claim: Claim, error: unknown): void {
    if (claim.state === 'ended') return;
    this.tenancy.faults.set(claim, error);
    if (error) this.tenancy.topics.lookSoon();
  }

  /** Does all that the present state allows. Whatever changes the state asks for another pass. */
  private pass(): void {
    if (this.isClosed) return;
    const { claims, committer } = this.tenancy;
    const now = Date.now();
    for (const claim of claims) claim.advance(now);
    if (this.tenancy.hasLease) this.startWork(claims, now);
    for (const claim of claims.filter(({ unreadable }) => unreadable)) {
      void this.fetcher.rest(claim, unreadableProblem(claim));
      claim.unreadable = undefined;
    }
    this.tenancy.handOver();
    this.fetcher.fetchMore();
    if (claims.some(({ hasChanged }) => hasChanged)) committer.commitWithin(COMMIT_INTERVAL_MS);
    this.setAlarm(Math.min(...claims.map(({ nextWakeAt }) => nextWakeAt)), now);
  }

  /** The partitions take turns at the free slots. A chore needs none. */
  private startWork(claims: Claim[], now: number): void {
    for (const claim of claims) {
      for (let entry = claim.takeChore(); entry; entry = claim.takeChore()) {
        const chore: Promise<void> = this.doChore(claim, entry).finally(() => this.chores.delete(chore));
        this.chores.add(chore);
      }
    }
    for (let passedOver = 0; passedOver < claims.length && this.deliveries.size < this.limit;) {
      const claim = claims[this.turn++ % claims.length];
      const entry = claim?.take(now);
      if (claim && entry) this.handOut(claim, entry);
      passedOver = entry ? 0 : passedOver + 1;
    }
  }

  private handOut(claim: Claim, entry: Entry): void {
    const delivery = new KafkaDelivery(claim, entry, this);
    this.deliveries.set(delivery, 'reserved');
    if (claim.mustCommitBefore(entry, delivery.counts)) void this.storeAndGive(delivery);
    else this.give(delivery);
  }

  private async storeAndGive(delivery: KafkaDelivery): Promise<void> {
    await this.tenancy.committer.store(delivery.claim);
    if (!this.holds(delivery)) return;
    if (this.deliveries.size > this.limit) this.withdraw(delivery);
    else this.give(delivery);
  }

  private give(delivery: KafkaDelivery): void {
    this.deliveries.set(delivery, 'given');
    this.listener.onDelivery(delivery);
  }

  private async doChore(claim: Claim, entry: Entry): Promise<void> {
    try {
      const delayed = unwrap(entry.record);
      const refusal = delayed && (await this.publisher.passOn(delayed));
      claim.window.finish(entry);
      this.tenancy.faults.set(this.publisher, refusal);
    } catch (error) {
      claim.window.putBack(entry, undefined, Date.now() + CHORE_PAUSE_MS);
      this.tenancy.faults.set(this.publisher, error);
    }
    claim.release(entry);
    this.passSoon();
  }

  private setAlarm(at: number, now: number): void {
    if (at >= this.alarm.at) return;
    clearTimeout(this.alarm.timer);
    const ring = (): void => {
      this.alarm = { at: Infinity };
      this.passSoon();
    };
    this.alarm = { at, timer: setTimeout(ring, Math.min(Math.max(0, at - now), MAX_SLEEP_MS)) };
  }
}

function unreadableProblem({ topic, partition, position, unreadable: cause }: Claim): ProblemError {
  return new ProblemError(
    'RecordUnreadable',
    `Partition ${partition} of topic "${topic}" waits at offset ${position}, which cannot be read: ${messageOf(cause)}. To pass it, pause the group and move its offset.`,
  );
}
