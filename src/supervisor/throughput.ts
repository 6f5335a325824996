// How many messages a group has lately handled and failed in a second, for people to read. Scaling has its own measures.
import type { ConsumerActivity } from '../api/consumer-activity.ts';
import type { Reading } from '../scaling/observation.ts';

/** What a rate is the mean of. A broker's count of other consumers rises in steps of some seconds. */
export const THROUGHPUT_MS = { workers: 10_000, consumers: 30_000 };
const SHORTEST_SPAN_MS = 1000;

interface Counts {
  handled: number;
  failed: number;
}

interface Rates {
  handledPerSecond: number | undefined;
  failedPerSecond: number | undefined;
}

const NONE = { handled: 0, failed: 0 };
const UNKNOWN = { handledPerSecond: undefined, failedPerSecond: undefined };

export class Throughput {
  /** Each worker's last counts. One that was there at the first reading has none until it answers. */
  private counted: Map<string, Counts | undefined> | undefined;
  private totals: (Counts & { at: number })[] = [];

  ofWorkers(readings: Reading[], now: number): Rates {
    const [before, counted] = [this.counted, new Map<string, Counts | undefined>()];
    const total = { ...(this.totals.at(-1) ?? NONE), at: now };
    for (const { worker, report } of readings) {
      const last = !before || before.has(worker.name) ? before?.get(worker.name) : NONE;
      counted.set(worker.name, report ? { handled: report.handled, failed: report.failed } : last);
      if (!report || !last) continue;
      // A worker that has restarted counts from nothing.
      const from = report.handled < last.handled || report.failed < last.failed ? NONE : last;
      total.handled += report.handled - from.handled;
      total.failed += report.failed - from.failed;
    }
    this.counted = counted;
    const rates = this.ratesUpTo(total, readings, THROUGHPUT_MS.workers);
    const isAnySilent = readings.some(({ worker, report }) => worker.ready && !worker.draining && !report);
    return isAnySilent || (!before && readings.length > 0) ? UNKNOWN : rates;
  }

  /** For a scale-only group. No broker counts failures. */
  ofConsumers(readings: Reading[], consumers: ConsumerActivity | undefined, now: number): Rates {
    const handled = consumers?.finished;
    if (handled === undefined) return UNKNOWN;
    // A broker may start its total again.
    if (handled < (this.totals.at(-1)?.handled ?? 0)) this.totals = [];
    const rates = this.ratesUpTo({ handled, failed: 0, at: now }, readings, THROUGHPUT_MS.consumers);
    return { ...rates, failedPerSecond: undefined };
  }

  /** A group with no workers is not measured again until it wakes, so its rates end at once. */
  private ratesUpTo(total: Counts & { at: number }, readings: Reading[], windowMs: number): Rates {
    this.totals =
      readings.length > 0 ? [...this.totals.filter(({ at }) => total.at - at <= windowMs), total] : [];
    const [first = total] = this.totals;
    const spanMs = Math.max(SHORTEST_SPAN_MS, total.at - first.at);
    const rateOf = (kind: keyof Counts): number =>
      Number(((1000 * (total[kind] - first[kind])) / spanMs).toPrecision(2));
    return { handledPerSecond: rateOf('handled'), failedPerSecond: rateOf('failed') };
  }
}

/** A rate is worth a write of its own only if it starts, ends, or is out by a factor of two and more than chance. */
export function isAboutSameRate(shown: number | undefined, actual: number | undefined): boolean {
  if (!shown || !actual) return shown === actual;
  return Math.abs(shown - actual) <= Math.max(1, Math.min(shown, actual));
}
