// Seeded loads. Each is a list of { at, ms }: a message is published `at` ms from the start, and takes `ms`.
import { range } from './basics.ts';

function tools(seed) {
  let state = seed >>> 0;
  function uniform() {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return (state + 0.5) / 2 ** 32;
  }
  range(8).forEach(uniform);
  // A number is the mean of an exponential time, cut at four times that so that no one message decides a run.
  const draw = (time) =>
    typeof time === 'function' ? time() : Math.round(time * Math.min(4, -Math.log(uniform())));
  const batch = (at, count, time) => range(count).map(() => ({ at, ms: draw(time) }));
  function stream(from, to, perSecond, time) {
    const messages: any[] = [];
    for (let at = from; at < to; at -= (1000 * Math.log(uniform())) / perSecond)
      messages.push({ at: Math.round(at), ms: draw(time) });
    return messages;
  }
  /** A stream whose rate is `peak` times a share that depends on how far along it is. */
  const varying = (to, peak, share, time) =>
    stream(0, to, peak, time).filter(({ at }) => uniform() < share(at / to));
  return { uniform, batch, stream, varying };
}

const exactly = (ms) => () => ms;
const every = (gapMs, times, make) => range(times).flatMap((index) => make(index * gapMs));

/** The five of the benchmark, with seed 1. A change to them voids its figures. */
export const BENCHMARK_SHAPES = {
  burst: ({ batch }) => [...batch(0, 600, 1000), ...batch(150_000, 600, 1000)],
  steady: ({ stream }) => stream(0, 180_000, 24, 1000),
  pulses: ({ stream }) => every(60_000, 3, (at) => stream(at, at + 20_000, 30, 1000)),
  long: ({ stream }) => stream(0, 180_000, 0.5, 30_000),
  quick: ({ stream }) => stream(0, 180_000, 100, 20),
};

export const SHAPES = {
  ...BENCHMARK_SHAPES,
  ramp: ({ varying }) => varying(600_000, 40, (along) => 1 - Math.abs(2 * along - 1), 1000),
  waves: ({ varying }) => varying(900_000, 70, (along) => 0.55 + 0.45 * Math.sin(along * 10 * Math.PI), 500),
  steps: ({ stream }) =>
    [8, 32, 16, 2].flatMap((rate, step) => stream(step * 120_000, (step + 1) * 120_000, rate, 1000)),
  flicker: ({ stream }) => every(16_000, 20, (at) => stream(at, at + 8000, 30, 1000)),
  batches: ({ batch }) => every(4000, 75, (at) => batch(at, 60, 1000)),
  cron: ({ batch }) => every(60_000, 6, (at) => batch(at, 150, 1000)),
  spiked: ({ stream, batch }) => [
    ...stream(0, 300_000, 10, 1000),
    ...every(100_000, 2, (at) => batch(at + 60_000, 200, 1000)),
  ],
  trickle: ({ stream }) => stream(0, 1_800_000, 0.02, 2000),
  clockwork: ({ batch }) => every(50, 6000, (at) => batch(at, 1, exactly(1000))),
  medium: ({ stream }) => stream(0, 600_000, 4, 5000),
  slowing: ({ stream }) =>
    [500, 1500, 200].flatMap((ms, step) => stream(step * 120_000, (step + 1) * 120_000, 20, ms)),
  mixed: ({ stream, uniform }) => stream(0, 600_000, 20, () => (uniform() < 0.03 ? 20_000 : 100)),
  import: ({ batch }) => batch(0, 8000, 1000),
  renders: ({ batch }) => batch(0, 30, exactly(120_000)),
  flood: ({ stream }) => stream(0, 120_000, 1000, 20),
};

export const loadOf = (shape, seed) => shape(tools(seed)).toSorted((a, b) => a.at - b.at);
