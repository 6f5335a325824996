import { sum } from '../../common/numbers.ts';
import { problemOf } from '../../common/problem.ts';
import type { ConsumerActivity, Monitor, SourceDetails, SourceReading } from '../contract.ts';
import { SourceMissing } from '../kit/checked-monitor.ts';

/** Adds up the readings of several queues. */
export class QueuesMonitor implements Monitor {
  private readonly queues: string[];
  private readonly monitors: Monitor[];
  private readonly sharesDeadLetters: boolean;

  constructor(byQueue: Map<string, Monitor>, sharesDeadLetters: boolean) {
    this.queues = [...byQueue.keys()];
    this.monitors = [...byQueue.values()];
    this.sharesDeadLetters = sharesDeadLetters;
  }

  read(enough: number): Promise<SourceReading> {
    return this.readEach((monitor) => monitor.read(enough));
  }

  readAndMaintain(enough: number): Promise<SourceReading> {
    return this.readEach((monitor) => monitor.readAndMaintain(enough));
  }

  async isStillEmpty(): Promise<boolean> {
    return (await Promise.all(this.monitors.map(async (monitor) => monitor.isStillEmpty?.()))).every(Boolean);
  }

  async deadLetters(): Promise<number> {
    const monitors = this.sharesDeadLetters ? this.monitors.slice(0, 1) : this.monitors;
    return sum(await Promise.all(monitors.map((monitor) => monitor.deadLetters())));
  }

  details(): Promise<SourceDetails> {
    return this.ask((monitor) => monitor.details(), {}).then(totalDetails);
  }

  async close(): Promise<void> {
    await Promise.all(this.monitors.map((monitor) => monitor.close()));
  }

  private async readEach(read: (monitor: Monitor) => Promise<SourceReading>): Promise<SourceReading> {
    const readings = await this.ask(read, { ready: 0 });
    const readyByQueue = this.queues.map((queue, index): [string, number] => [
      queue,
      readings[index]?.ready ?? 0,
    ]);
    return { ...totalReading(readings), readyByQueue };
  }

  /** A queue that is missing is a problem, but must not keep workers from the others. */
  private async ask<Answer extends Pick<SourceReading, 'problem'>>(
    question: (monitor: Monitor) => Promise<Answer>,
    ifMissing: Answer,
  ): Promise<Answer[]> {
    const results = await Promise.allSettled(this.monitors.map(question));
    const hasAnswer = results.some(({ status }) => status === 'fulfilled');
    return results.map((result) => {
      if (result.status === 'fulfilled') return result.value;
      if (!hasAnswer || !(result.reason instanceof SourceMissing)) throw result.reason;
      return { ...ifMissing, problem: problemOf(result.reason, '') };
    });
  }
}

function totalReading(readings: SourceReading[]): SourceReading {
  // A queue that is missing has none, and holds nothing.
  const activities = readings.flatMap(({ consumers }) => consumers ?? []);
  return {
    ready: sum(readings.map(({ ready }) => ready)),
    capped: readings.some(({ capped }) => capped),
    ...(activities.length > 0
      ? { consumers: totalActivity(activities) }
      : { held: sum(readings.map(({ held = 0 }) => held)) }),
    lagMs: firstOf(readings, 'lagMs'),
    keepAliveReason: firstOf(readings, 'keepAliveReason'),
    problem: firstOf(readings, 'problem'),
    warning: firstOf(readings, 'warning'),
  };
}

function totalActivity(all: ConsumerActivity[]): ConsumerActivity {
  const lags = all.flatMap(({ lagMs }) => lagMs ?? []);
  return {
    held: sumIfKnown(all.map(({ held }) => held)),
    finished: sumIfKnown(all.map(({ finished }) => finished)),
    isHeldCurrent: all.every(({ isHeldCurrent }) => isHeldCurrent) || undefined,
    lagMs: lags.length > 0 ? Math.max(...lags) : undefined,
    whyUncounted: firstOf(all, 'whyUncounted'),
    hasFailed: all.some(({ hasFailed }) => hasFailed) || undefined,
  };
}

function totalDetails(all: SourceDetails[]): SourceDetails {
  const times = all.flatMap(({ oldestWaitingSince }) => oldestWaitingSince ?? []);
  return {
    delayed: sumIfKnown(all.map(({ delayed }) => delayed)),
    blocked: sumIfKnown(all.map(({ blocked }) => blocked)),
    oldestWaitingSince: times.length > 0 ? Math.min(...times) : undefined,
    problem: firstOf(all, 'problem'),
    warning: firstOf(all, 'warning'),
  };
}

function sumIfKnown(figures: (number | undefined)[]): number | undefined {
  const known = figures.filter((figure) => figure !== undefined);
  return known.length === figures.length ? sum(known) : undefined;
}

function firstOf<Answer, Field extends keyof Answer>(
  answers: Answer[],
  field: Field,
): Answer[Field] | undefined {
  return answers.find((answer) => answer[field] !== undefined)?.[field];
}
