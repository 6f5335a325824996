import { MIB } from '../../../common/bytes.ts';
import { sleep } from '../../../common/time.ts';
import { addressOf } from '../../connection-secret.ts';
import { fetchRequest, type Fetched } from '../wire/batches.ts';
import type { Cluster } from '../wire/cluster.ts';
import { topicRefusal } from '../wire/errors.ts';
import { Code } from '../wire/protocol.ts';
import type { Address } from '../wire/servers.ts';
import type { Claim } from './claim.ts';

const MAX_FETCH_BYTES = 8 * MIB;
/** What has been fetched but has no room in a window yet is kept, so its size is shared among the partitions. */
const PARTITION_BYTES = { shared: 16 * MIB, least: MIB / 8, most: MIB };
/** A partition that is left out of a fetch cannot be asked for until that returns, so it must return sooner. */
const WAIT_MS = { forAll: 1000, forSome: 100 };
const PAUSE_AFTER_FAULT_MS = 1000;

export interface FetcherOptions {
  cluster: Cluster;
  claims(): Claim[];
  onChange(): void;
  /** The log no longer has the claim's position. */
  onOutOfRange(claim: Claim): Promise<void>;
  /** Called with undefined once all is well again. */
  onFault(claim: Claim, error: unknown): void;
}

/** Keeps one fetch under way at each broker, for the claims that have room. A full one holds up no other. */
export class Fetcher {
  private readonly options: FetcherOptions;
  private readonly busyBrokers = new Set<string>();
  private readonly busyClaims = new Set<Claim>();
  private readonly lastServed = new WeakMap<Claim, number>();

  constructor(options: FetcherOptions) {
    this.options = options;
  }

  fetchMore(): void {
    const claims = this.options.claims();
    const isHungry = (claim: Claim): boolean => claim.wantsRecords && !this.busyClaims.has(claim);
    if (!claims.some(isHungry)) return;
    for (const [leader, led] of this.options.cluster.byLeader(claims)) {
      const broker = leader ? addressOf(leader) : '';
      const hungry = led.filter(isHungry);
      if (hungry.length === 0 || this.busyBrokers.has(broker)) continue;
      this.busyBrokers.add(broker);
      void this.fetch(leader, hungry, hungry.length === led.length ? WAIT_MS.forAll : WAIT_MS.forSome).then(
        () => {
          this.busyBrokers.delete(broker);
          this.options.onChange();
        },
      );
    }
  }

  /** Leaves a claim alone for a while. */
  async rest(claim: Claim, error: unknown): Promise<void> {
    this.busyClaims.add(claim);
    this.options.onFault(claim, error);
    await sleep(PAUSE_AFTER_FAULT_MS);
    this.busyClaims.delete(claim);
    this.options.onChange();
  }

  private async fetch(leader: Address | undefined, claims: Claim[], maxWaitTime: number): Promise<void> {
    const { shared, least, most } = PARTITION_BYTES;
    const maxBytes = Math.floor(Math.min(most, Math.max(least, shared / this.options.claims().length)));
    // Only the first partition is sure to get a batch, so each has its turn at being first.
    const partitions = claims
      .toSorted((a, b) => (this.lastServed.get(a) ?? 0) - (this.lastServed.get(b) ?? 0))
      .map(({ topic, partition, position }) => ({ topic, partition, fetchOffset: position, maxBytes }));
    for (const claim of claims) this.busyClaims.add(claim);
    try {
      const question = fetchRequest(partitions, { maxBytes: MAX_FETCH_BYTES, maxWaitTime });
      const answers = await this.options.cluster.ask(leader, question, { lane: 'fetch' });
      for (const claim of claims) void this.receive(claim, answers.get(claim.id));
    } catch (error) {
      for (const claim of claims) void this.rest(claim, error);
    }
  }

  private async receive(claim: Claim, fetched: Fetched | undefined): Promise<void> {
    const code = fetched?.errorCode ?? Code.leaderNotAvailable;
    try {
      if (code === Code.offsetOutOfRange) await this.options.onOutOfRange(claim);
      else if (code !== Code.none) throw topicRefusal(code, claim.topic);
      if (fetched?.bytes.length) {
        claim.receive(fetched);
        this.lastServed.set(claim, performance.now());
      }
      this.busyClaims.delete(claim);
      this.options.onFault(claim, undefined);
      this.options.onChange();
    } catch (error) {
      await this.rest(claim, error);
    }
  }
}
