import { setImmediate } from 'node:timers/promises';
import type { AdminClient, Broker, DeadLetter, Monitor } from '../../brokers/contract.ts';
import { isDeclared, openBroker, secretFor, SourceMissing } from '../../brokers/index.ts';
import { MIB } from '../../common/bytes.ts';
import { succeedsWithin, withDeadline } from '../../common/time.ts';
import { deadLetterJson, matcherFor } from './dead-letters.ts';
import type {
  AdminTarget,
  SourceDepth,
  AdminSession,
  EncodedMessage,
  ScanPage,
  DeadLetterJson,
  DeadLetterQuery,
} from './session.ts';

/** Where counting has a cost, it stops here. */
const MAX_COUNTED = 100_000;
/** A broker that is out of room may leave a request unanswered for good. */
const STEP_MS = 300_000;
const CLOSING_MS = 30_000;
/** Each page costs a round trip to the pod, so a source's small pages are joined up to one of these. */
const JOINED = { letters: 1000, bytes: 4 * MIB, ms: 250 };

/** The admin session of a process that can reach the broker itself. */
export class DirectSession implements AdminSession {
  private readonly broker: Broker;
  private readonly target: AdminTarget;
  private monitor: Monitor | undefined;
  private admin: AdminClient | undefined;
  private hasDeclared = false;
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
    const monitor = this.openMonitor();
    const { isScaleOnly, onlyLooks } = this.target;
    const reading = await (isScaleOnly || onlyLooks
      ? monitor.read(MAX_COUNTED)
      : monitor.readAndMaintain(MAX_COUNTED));
    const { ready, capped = false, held = 0, problem, warning, consumers } = reading;
    const deadLetters = isScaleOnly ? undefined : await monitor.deadLetters().catch(() => undefined);
    const details = await monitor.details().catch(() => ({}));
    return { ready, capped, held, deadLetters, problem, warning, details, unacknowledged: consumers?.held };
  }

  async send(messages: EncodedMessage[]): Promise<void> {
    const decoded = messages.map(({ base64, ...message }) => ({
      ...message,
      body: Buffer.from(base64, 'base64'),
    }));
    await this.declare();
    await inTime((await this.openAdmin()).send(decoded));
  }

  async startScan(query: DeadLetterQuery): Promise<void> {
    await this.endScan();
    if (!this.target.onlyLooks || query.action !== 'read') await this.declare();
    const admin = await this.openAdmin();
    if (query.isCasual) await admin.checkLooksAreFree?.();
    this.scan = joined(this.pagesOf(admin, query));
  }

  async nextPage(): Promise<ScanPage | undefined> {
    try {
      return (this.scan && (await inTime(this.scan.next())).value) ?? undefined;
    } catch (error) {
      // A source that is yet to be created has no dead letters.
      if (error instanceof SourceMissing && isDeclared(this.target.source) && !this.hasDeclared)
        return undefined;
      throw error;
    }
  }

  async endScan(): Promise<void> {
    if (this.scan) await inTime(this.scan.return());
  }

  async close(): Promise<void> {
    if (this.scan) await succeedsWithin(this.scan.return(), CLOSING_MS);
    await succeedsWithin(Promise.all([this.monitor?.close(), this.admin?.close()]), CLOSING_MS);
  }

  /** A letter with no group is not Drover's work. In a place that the user has named, it may be anyone's. */
  private isOurs({ group }: DeadLetter): boolean {
    return group === undefined ? this.target.deadLetterName === undefined : group === this.target.group;
  }

  private openMonitor(): Monitor {
    const { broker, target } = this;
    return (this.monitor ??= target.isScaleOnly
      ? broker.scaleOnlyMonitor()
      : broker.monitor(target.deadLetterName, target.startOffsets));
  }

  /** A reading creates what the spec declares, so that a source can be filled before its group first runs. */
  private async declare(): Promise<void> {
    if (!this.hasDeclared && isDeclared(this.target.source)) await this.openMonitor().readAndMaintain(1);
    this.hasDeclared = true;
  }

  private async openAdmin(): Promise<AdminClient> {
    return (this.admin ??= await this.broker.admin(this.target.deadLetterName));
  }

  private async *pagesOf(
    admin: AdminClient,
    { action, filter, limit = Infinity, ...form }: DeadLetterQuery,
  ): AsyncGenerator<ScanPage, void> {
    const matches = matcherFor(filter);
    let left = limit;
    for await (const page of admin.deadLetters()) {
      const matching = page.letters.filter(matches);
      const ours = matching.filter((letter) => filter.anyGroup || this.isOurs(letter));
      const chosen = ours.slice(0, left);
      if (action !== 'read' && chosen.length > 0) await page.settle(chosen, action);
      yield {
        letters: chosen.map((letter) => deadLetterJson(letter, form)),
        ofOthers: matching.length - ours.length,
        seen: page.letters.length,
      };
      left -= chosen.length;
      if (left === 0) return;
    }
  }
}

/** The first page goes alone: a reader such as head may want no more, and a failure must not hide that work began. */
async function* joined(pages: AsyncIterable<ScanPage>): AsyncGenerator<ScanPage, void> {
  const none = { letters: [] as DeadLetterJson[], ofOthers: 0, seen: 0 };
  let [all, bytes, dueAt] = [none, 0, 0];
  try {
    for await (const { letters, ofOthers, seen = 0 } of pages) {
      all = {
        letters: all.letters.concat(letters),
        ofOthers: all.ofOthers + ofOthers,
        seen: all.seen + seen,
      };
      bytes = letters.reduce((sum, letter) => sum + letter.bytes, bytes);
      if (all.letters.length < JOINED.letters && bytes < JOINED.bytes && performance.now() < dueAt) continue;
      // SQLite answers without waiting, which would leave no turn for Ctrl-C or a heartbeat.
      await setImmediate();
      yield all;
      [all, bytes, dueAt] = [none, 0, performance.now() + JOINED.ms];
    }
  } catch (error) {
    // What was retried or purged before the failure has to be counted.
    if (all.letters.length > 0) yield all;
    throw error;
  }
  if (all.letters.length + all.ofOthers > 0) yield all;
}

function inTime<T>(step: Promise<T>): Promise<T> {
  return withDeadline(
    step,
    STEP_MS,
    () => new Error('The broker has not answered for 5 minutes. Check its load and its free space.'),
  );
}
