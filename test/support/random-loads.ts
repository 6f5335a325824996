// A different load for each seed, for a group with 48 slots: a shape, a size and a kind of handling time.
import { range } from './basics.ts';
import { loadOf, SHAPES } from './loads.ts';

const MOST_MESSAGES = 12_000;

/** The share of the peak rate at each second. `between` draws a number, and `scale` is in seconds. */
const RATES = {
  steady: () => () => 1,
  ramp(between, seconds) {
    const top = Math.min(1, between(0.4, 1.4)) * seconds;
    return (at) => (at < top ? at / top : (seconds - at) / (seconds - top));
  },
  waves(between, _, scale) {
    const [period, depth] = [scale * between(3, 10), between(0.25, 0.5)];
    return (at) => 1 - depth - depth * Math.cos((2 * Math.PI * at) / period);
  },
  steps(between, seconds, scale) {
    const [length, levels] = [scale * between(2, 6), range(seconds).map(() => between(0.1, 1))];
    return (at) => levels[Math.floor(at / length)];
  },
  pulses(between, _, scale) {
    const [period, duty] = [scale * between(2, 6), between(0.15, 0.5)];
    return (at) => Number(at % period < duty * period);
  },
  spikes(between, _, scale) {
    const [period, length, base] = [scale * between(3, 8), scale * between(0.1, 0.6), between(0.1, 0.3)];
    return (at) => (period - (at % period) < length ? 1 : base);
  },
};

/** Each has a mean of about 1. */
const TIMES = {
  even: (uniform) => 0.8 + 0.4 * uniform(),
  exponential: (uniform) => Math.min(4, -Math.log(uniform())),
  mixed: (uniform) => (uniform() < 0.1 ? 6.4 : 0.4),
  'heavy-tailed': (uniform) => Math.min(20, 0.4 / uniform() ** (2 / 3)),
};

export function randomLoad(seed) {
  const kinds = [...Object.keys(RATES), 'batches'];
  const kind = kinds[seed % kinds.length];
  let name = '';
  const messages = loadOf(
    ({ uniform, batch, varying }) => {
      const between = (least, most) => least * (most / least) ** uniform();
      const spread = Object.keys(TIMES)[Math.floor(uniform() * 4)];
      const meanMs = between(50, 15_000);
      const time = () => Math.round(meanMs * TIMES[spread](uniform));
      const seconds = Math.round(between(180, 420));
      // A load changes no faster than its messages end.
      const scale = Math.max(20, meanMs / 500);
      const perSecond = Math.min((1000 * between(8, 44)) / meanMs, MOST_MESSAGES / seconds);
      name = `${kind}, ${spread} ${Math.round(meanMs)} ms, up to ${Math.round((perSecond * meanMs) / 1000)} slots`;
      if (kind === 'batches') {
        const gap = scale * between(2, 8);
        const count = () => Math.ceil(perSecond * gap * between(0.1, 0.5));
        return range(Math.ceil(seconds / gap)).flatMap((index) =>
          batch(Math.round(index * gap * 1000), count(), time),
        );
      }
      const share = RATES[kind](between, seconds, scale);
      return varying(seconds * 1000, perSecond, (along) => share(along * seconds), time);
    },
    Math.imul(seed, 2654435761),
  );
  return { kind, name, messages: messages.map(({ at, ms }) => ({ at: at - messages[0].at, ms })) };
}

/** A shape by its name, or the random load of a number. */
export function loadNamed(name, seed = 1) {
  if (/^\d+$/.test(name)) return randomLoad(Number(name));
  if (Object.hasOwn(SHAPES, name)) return { kind: name, name, messages: loadOf(SHAPES[name], seed) };
  throw new Error(`There is no load "${name}". Give a number, or one of: ${Object.keys(SHAPES).join(', ')}`);
}
