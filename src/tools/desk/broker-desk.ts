import type { Broker, AdminClient, DeadLetter, Monitor } from '../../brokers/contract.ts';
import { isDeclared, openBroker, secretFor } from '../../brokers/index.ts';
import { succeedsWithin, withDeadline } from '../../common/time.ts';
import type { Brief, Depth, Desk, EncodedMessage, Page, Round } from './desk.ts';
import { letterOf, matches } from './letters.ts';

/** Where counting has a cost, it stops here. */
const MAX_COUNTED = 100_000;
/** A broker that is out of room may leave a request unanswered for good. */
const STEP_MS = 300_000;
const CLOSING_MS = 30_000;

/** The desk of a process that can reach the broker. */
export class BrokerDesk implements Desk {
  private readonly broker: Broker;
  private readonly brief: Brief;
  private monitor: Monitor | undefined;
  private admin: AdminClient | undefined;
  private round: AsyncGenerator<Page, void> | undefined;

  private constructor(broker: Broker, brief: Brief) {
    this.broker = broker;
    this.brief = brief;
  }

  static async open(brief: Brief, data: Record<string, string>): Promise<BrokerDesk> {
    return new BrokerDesk(await openBroker(brief.source, { secret: secretFor(brief.source, data) }), brief);
  }

  async depth(): Promise<Depth> {
    const monitor = (this.monitor ??= this.broker.monitor(this.brief.deadLetterName, this.brief.bookmark));
    const ready = await monitor.waiting(MAX_COUNTED);
    const deadLetters = await monitor.deadLetters().catch(() => undefined);
    return {
      ready,
      capped: monitor.capped ?? false,
      held: monitor.held ?? 0,
      deadLetters,
      problem: monitor.problem,
    };
  }

  async send(postings: EncodedMessage[]): Promise<void> {
    const decoded = postings.map(({ base64, ...posting }) => ({
      ...posting,
      body: Buffer.from(base64, 'base64'),
    }));
    await inTime((await this.openAdmin()).send(decoded));
  }

  async begin(round: Round): Promise<void> {
    await this.round?.return();
    this.round = this.goThrough(await this.openAdmin(), round);
  }

  async next(): Promise<Page | undefined> {
    return (this.round && (await inTime(this.round.next())).value) ?? undefined;
  }

  async close(): Promise<void> {
    if (this.round) await succeedsWithin(this.round.return(), CLOSING_MS);
    await succeedsWithin(Promise.all([this.monitor?.close(), this.admin?.close()]), CLOSING_MS);
  }

  /** A letter with no group is not Drover's work. In a place that the user has named, it may be anyone's. */
  private isOurs({ group }: DeadLetter): boolean {
    return group === undefined ? this.brief.deadLetterName === undefined : group === this.brief.group;
  }

  private async openAdmin(): Promise<AdminClient> {
    // A reading creates what the spec declares, so that a source can be filled before its group first runs.
    if (!this.admin && isDeclared(this.brief.source)) await this.depth();
    return (this.admin ??= await this.broker.admin(this.brief.deadLetterName));
  }

  private async *goThrough(
    admin: AdminClient,
    { fate, filter, limit = Infinity, bodyBytes }: Round,
  ): AsyncGenerator<Page, void> {
    let left = limit;
    for await (const pile of admin.deadLetters()) {
      const matching = pile.letters.filter((letter) => matches(letter, filter));
      const ours = matching.filter((letter) => filter.anyGroup || this.isOurs(letter));
      const chosen = ours.slice(0, left);
      if (fate !== 'look' && chosen.length > 0) await pile.settle(chosen, fate);
      yield {
        letters: chosen.map((letter) => letterOf(letter, bodyBytes)),
        ofOthers: matching.length - ours.length,
      };
      left -= chosen.length;
      if (left === 0) return;
    }
  }
}

function inTime<T>(step: Promise<T>): Promise<T> {
  return withDeadline(
    step,
    STEP_MS,
    () => new Error('The broker has not answered for 5 minutes. Check its load and its free space.'),
  );
}
