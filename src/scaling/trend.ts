// The present rate of something that is counted: its average since it last changed.
// A long average is steady and a short one is quick. This is as long as the counts allow.
import { sum } from '../common/numbers.ts';

/** A change has to be this many standard deviations, and this share of the rate, to be taken for one. */
const SIGNIFICANT = 4;
const TOLERANCE = 0.05;

/** So many events in so much time. */
export interface Sample {
  count: number;
  ms: number;
}

export function sumSamples(samples: Sample[]): Sample {
  return { count: sum(samples.map(({ count }) => count)), ms: sum(samples.map(({ ms }) => ms)) };
}

/** The samples since the last change of rate. A count can be out by `slack` with no change behind it. */
export function sinceLastChange(samples: Sample[], slack: number): Sample[] {
  const noise = { slack, dispersion: dispersionOf(samples) };
  let recent = samples;
  for (let cut; (cut = clearestChange(recent, noise)) > 0;) recent = recent.slice(cut);
  return recent;
}

/** The index of the first sample after the change, or 0 if there is none. */
function clearestChange(samples: Sample[], noise: { slack: number; dispersion: number }): number {
  const all = sumSamples(samples);
  const before = { count: 0, ms: 0 };
  let clearest = { index: 0, score: SIGNIFICANT };
  for (const [index, { count, ms }] of samples.entries()) {
    const share = before.ms / all.ms;
    const expected = all.count * share * (1 - share);
    const deviation = Math.abs(before.count - all.count * share) - TOLERANCE * expected - noise.slack;
    const score = deviation / Math.sqrt(noise.dispersion * expected);
    if (score > clearest.score) clearest = { index, score };
    before.count += count;
    before.ms += ms;
  }
  return clearest.index;
}

/** How much more the counts vary than independent events would. Only neighbours are compared, so a step adds little. */
function dispersionOf(samples: Sample[]): number {
  let [seen, expected] = [0, 0];
  for (const [index, later] of samples.entries()) {
    const earlier = samples[index - 1];
    if (!earlier) continue;
    seen += (later.count / later.ms - earlier.count / earlier.ms) ** 2 / (1 / later.ms + 1 / earlier.ms);
    expected += (earlier.count + later.count) / (earlier.ms + later.ms);
  }
  return expected > 0 ? Math.max(1, seen / expected) : 1;
}
