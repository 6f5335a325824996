import type { AdminClient, Broker, DeadLetter, Monitor } from '../../brokers/contract.ts';
import { isDeclared, openBroker, secretFor } from '../../brokers/index.ts';
import { succeedsWithin, withDeadline } from '../../common/time.ts';
import { deadLetterJson, matches } from './dead-letters.ts';
import type {
  AdminTarget,
  SourceDepth,
  AdminSession,
  EncodedMessage,
  ScanPage,
  DeadLetterQuery,
} from './session.ts';

/** Where counting has a cost, it stops here. */
const MAX_COUNTED = 100_000;
/** A broker that is out of room may leave a request unanswered for good. */
const STEP_MS = 300_000;
const CLOSING_MS = 30_000;

/** The admin session of a process that can reach the broker itself. */
export class DirectSession implements AdminSession {
  private readonly broker: Broker;
  private readonly target: AdminTarget;
  private monitor: Monitor | undefined;
  private admin: AdminClient | undefined;
  private scan: AsyncGenerator<ScanPage, void> | undefined;

  private constructor(broker: Broker, target: AdminTarget) {
    this.broker = broker;
    this.target = target;
  }

  static async open(target: AdminTarget, data: Record<string, string>): Promise<DirectSession> {
    return new DirectSession(
      await openBroker(target.source, { secret: secretFor(target.source, data) }),
      target,
    );
  }

  async depth(): Promise<SourceDepth> {
    const monitor = (this.monitor ??= this.broker.monitor(
      this.target.deadLetterName,
      this.target.startOffsets,
    ));
    const { ready, capped = false, held = 0, problem } = await monitor.readAndMaintain(MAX_COUNTED);
    const deadLetters = await monitor.deadLetters().catch(() => undefined);
    return { ready, capped, held, deadLetters, problem };
  }

  async send(messages: EncodedMessage[]): Promise<void> {
    const decoded = messages.map(({ base64, ...message }) => ({
      ...message,
      body: Buffer.from(base64, 'base64'),
    }));
    await inTime((await this.openAdmin()).send(decoded));
  }

  async startScan(query: DeadLetterQuery): Promise<void> {
    await this.scan?.return();
    this.scan = this.pagesOf(await this.openAdmin(), query);
  }

  async nextPage(): Promise<ScanPage | undefined> {
    return (this.scan && (await inTime(this.scan.next())).value) ?? undefined;
  }

  async close(): Promise<void> {
    if (this.scan) await succeedsWithin(this.scan.return(), CLOSING_MS);
    await succeedsWithin(Promise.all([this.monitor?.close(), this.admin?.close()]), CLOSING_MS);
  }

  /** A letter with no group is not Drover's work. In a place that the user has named, it may be anyone's. */
  private isOurs({ group }: DeadLetter): boolean {
    return group === undefined ? this.target.deadLetterName === undefined : group === this.target.group;
  }

  private async openAdmin(): Promise<AdminClient> {
    // A reading creates what the spec declares, so that a source can be filled before its group first runs.
    if (!this.admin && isDeclared(this.target.source)) await this.depth();
    return (this.admin ??= await this.broker.admin(this.target.deadLetterName));
  }

  private async *pagesOf(
    admin: AdminClient,
    { action, filter, limit = Infinity, bodyBytes }: DeadLetterQuery,
  ): AsyncGenerator<ScanPage, void> {
    let left = limit;
    for await (const page of admin.deadLetters()) {
      const matching = page.letters.filter((letter) => matches(letter, filter));
      const ours = matching.filter((letter) => filter.anyGroup || this.isOurs(letter));
      const chosen = ours.slice(0, left);
      if (action !== 'read' && chosen.length > 0) await page.settle(chosen, action);
      yield {
        letters: chosen.map((letter) => deadLetterJson(letter, bodyBytes)),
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
