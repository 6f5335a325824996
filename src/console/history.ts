// The last hour of a group's figures, in about 24 KB, since there may be thousands of groups.
import type { GroupReport } from '../tools/status/report.ts';
import type { Sample } from './api.ts';

const FINE_MS = 300_000;
const COARSE = { ms: 3_600_000, stepMs: 20_000 };
const FIGURES = [
  'waiting',
  'running',
  'delayed',
  'handledPerSecond',
  'failedPerSecond',
  'handlingMs',
  'readyReplicas',
  'desiredReplicas',
] as const;
const COLUMNS = ['at', ...FIGURES] as const;

/** With no report, or one that an operator has left behind, it is a gap. */
export function sampleOf(report: GroupReport | undefined, at: number): Sample {
  const sample: Sample = { at };
  if (report && !report.staleSince) for (const name of FIGURES) sample[name] = report[name];
  return sample;
}

export class History {
  private readonly fine: Ring;
  private readonly coarse = new Ring(COARSE.ms, COARSE.stepMs);

  constructor(intervalMs: number) {
    this.fine = new Ring(FINE_MS, intervalMs);
  }

  add(sample: Sample): void {
    this.fine.add(sample);
    this.coarse.add(sample);
  }

  /** The oldest first. */
  samples(): Sample[] {
    const fine = this.fine.samples();
    return [...this.coarse.samples().filter(({ at }) => at < (fine[0]?.at ?? 0)), ...fine];
  }
}

/** The latest samples, about one for each step. NaN stands for unknown. */
class Ring {
  private readonly values: Float64Array;
  private readonly size: number;
  private readonly stepMs: number;
  private added = 0;
  private lastAt = -Infinity;

  constructor(spanMs: number, stepMs: number) {
    this.stepMs = stepMs;
    this.size = Math.ceil(spanMs / stepMs);
    this.values = new Float64Array(this.size * COLUMNS.length);
  }

  add(sample: Sample): void {
    // Readings come a little early or late. One from before the last, after the clock was set back, would break the order.
    if (sample.at - this.lastAt < this.stepMs - 500) return;
    this.lastAt = sample.at;
    const row = COLUMNS.map((name) => sample[name] ?? NaN);
    this.values.set(row, (this.added++ % this.size) * COLUMNS.length);
  }

  samples(): Sample[] {
    const length = Math.min(this.added, this.size);
    return Array.from({ length }, (_, index) => {
      const start = ((this.added - length + index) % this.size) * COLUMNS.length;
      const sample: Sample = { at: 0 };
      for (const [column, name] of COLUMNS.entries()) {
        const value = this.values[start + column] ?? NaN;
        if (!Number.isNaN(value)) sample[name] = value;
      }
      return sample;
    });
  }
}
