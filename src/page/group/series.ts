// A group's history as the lines of a chart, and in words. Pure.
import { roughDuration } from '../../common/text.ts';
import type { Sample } from '../../console/api.ts';

export type Field = Exclude<keyof Sample, 'at'>;

/** Nothing was read in a step that is longer than any of the history's, or long and far longer than those around it. */
const GAP = { surelyMs: 30_000, longMs: 15_000, times: 3 };

/** Puts an empty sample in each hole, so that no line is drawn across it. Old samples may be further apart than new. */
export function withGaps(history: Sample[]): Sample[] {
  const stepTo = (index: number): number =>
    (history[index]?.at ?? NaN) - (history[index - 1]?.at ?? NaN) || 0;
  return history.flatMap((sample, index) => {
    const step = stepTo(index);
    const around = Math.max(stepTo(index - 1), stepTo(index + 1));
    const isHole = step > Math.min(GAP.surelyMs, Math.max(GAP.longMs, GAP.times * around));
    return isHole ? [{ at: sample.at - step / 2 }, sample] : [sample];
  });
}

export function valuesOf(samples: Sample[], field: Field): number[] {
  return samples.flatMap((sample) => sample[field] ?? []);
}

/** What a line shows, for those who cannot see it. */
export function describeLine(samples: Sample[], field: Field, format: (value: number) => string): string {
  const values = valuesOf(samples, field);
  const [first, last] = [values[0], values.at(-1)];
  if (first === undefined || last === undefined) return 'unknown';
  const span = roughDuration((samples.at(-1)?.at ?? 0) - (samples[0]?.at ?? 0));
  const [lowest, highest] = [Math.min(...values), Math.max(...values)];
  if (lowest === highest) return `steady at ${format(last)} for ${span}`;
  return `from ${format(first)} to ${format(last)} in ${span}, lowest ${format(lowest)}, highest ${format(highest)}`;
}

/** A round top for the axis, whose half is round too. For a count, both are whole. */
export function axisTop(highest: number, isWhole: boolean): number {
  if (highest <= (isWhole ? 2 : 0)) return 2;
  const unit = 10 ** Math.floor(Math.log10(highest));
  const steps = isWhole && unit === 1 ? [4, 6, 8] : [1, 1.2, 1.6, 2, 3, 4, 6, 8];
  return unit * (steps.find((step) => step * unit >= highest) ?? 10);
}
