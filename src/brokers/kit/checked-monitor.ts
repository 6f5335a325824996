import { ProblemError } from '../../common/problem.ts';
import { sleep, withDeadline } from '../../common/time.ts';
import type { Monitor, SourceDetails, SourceReading } from '../contract.ts';
import { misbehaves } from './connect-problems.ts';

/** What a source supplies to have a Monitor. Its methods fail with a ProblemError. */
export interface MonitorDriver extends Pick<
  Monitor,
  'read' | 'isStillEmpty' | 'deadLetters' | 'startOffsets' | 'close'
> {
  details?(): Promise<SourceDetails>;
  readonly deadline?: { ms: number; message: string };
  /** Called when `read` throws SourceMissing. Creates what the spec declares, and gives false if that is nothing. */
  declare(): Promise<boolean>;
  /** Called after each reading, for what has to go on while there is no worker. Gives only the faults that it has. */
  upkeep?(): Promise<Pick<SourceReading, 'problem' | 'warning'>>;
}

/** A failed reading that `declare` may cure. */
export class SourceMissing extends ProblemError {}

/** A reading is many requests, and each may be just in time. */
const DEADLINE = { ms: 30_000, message: 'The broker is slow to answer. Check its load, and the network.' };

/** In a cluster, the server that is read may hear of a new source a moment after the one that made it. */
const PROPAGATION = { tries: 3, pauseMs: 300 };

/** A number that a broker gave, if it can be a count or an offset. */
export function counted(value: unknown): number {
  if (typeof value === 'number' && Number.isSafeInteger(value) && value >= 0) return value;
  throw misbehaves('The broker', 'reported a count that is negative, too large or not a number');
}

/** Holds a driver to the contract, whatever its server says: each answer is a count or a ProblemError, in time. */
export class CheckedMonitor implements Monitor {
  private readonly driver: MonitorDriver;
  private readonly pending: Record<string, Promise<unknown> | undefined> = {};

  constructor(driver: MonitorDriver) {
    this.driver = driver;
  }

  get startOffsets(): string | undefined {
    return this.driver.startOffsets;
  }

  read(enough: number): Promise<SourceReading> {
    return this.ask('read', () => this.driver.read(enough).then(checked));
  }

  readAndMaintain(enough: number): Promise<SourceReading> {
    return this.ask('readAndMaintain', async () => {
      const reading = checked(await this.readOrDeclare(enough));
      const upkeep = await this.driver.upkeep?.();
      // What is wrong with the source itself comes first.
      return {
        ...reading,
        problem: reading.problem ?? upkeep?.problem,
        warning: reading.warning ?? upkeep?.warning,
      };
    });
  }

  isStillEmpty(): Promise<boolean> {
    return this.driver.isStillEmpty?.() ?? Promise.resolve(false);
  }

  deadLetters(): Promise<number> {
    return this.ask('deadLetters', () => this.driver.deadLetters().then(counted));
  }

  details(): Promise<SourceDetails> {
    return this.ask('details', async () => {
      const details = (await this.driver.details?.()) ?? {};
      for (const count of [details.delayed, details.blocked, details.longestChain?.length])
        counted(count ?? 0);
      return details;
    });
  }

  /** Nothing waits for this, so it must not fail. */
  async close(): Promise<void> {
    await this.driver.close().catch(() => {});
  }

  private async readOrDeclare(enough: number): Promise<SourceReading> {
    for (let declared = 0; ; declared++) {
      try {
        return await this.driver.read(enough);
      } catch (error) {
        const mayDeclare = error instanceof SourceMissing && declared < PROPAGATION.tries;
        if (!mayDeclare || !(await this.driver.declare())) throw error;
        if (declared > 0) await sleep(PROPAGATION.pauseMs);
      }
    }
  }

  /** A question that hangs is waited for again, not repeated, so that requests do not pile up at the broker. */
  private async ask<Answer>(question: keyof Monitor, asking: () => Promise<Answer>): Promise<Answer> {
    const { ms, message } = this.driver.deadline ?? DEADLINE;
    const answer = (this.pending[question] ??= asking().finally(() => (this.pending[question] = undefined)));
    try {
      return (await withDeadline(answer, ms, () => new ProblemError('BrokerUnreachable', message))) as Answer;
    } catch (error) {
      throw error instanceof ProblemError ? error : misbehaves('The broker');
    }
  }
}

function checked(reading: SourceReading): SourceReading {
  const { held, finished } = reading.consumers ?? {};
  counted(reading.ready);
  for (const count of [reading.held, held, finished]) counted(count ?? 0);
  return reading;
}
