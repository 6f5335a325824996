export const WAKINGS = 21;

export const secondsSince = (at) => `${((performance.now() - at) / 1000).toFixed(1)} s`;

export const say = (title, figure) => console.log(`  ${title}: ${figure}`);

export function sayWaking(title, samples: number[]) {
  const seconds = samples.toSorted((a, b) => a - b);
  say(title, `median ${seconds[seconds.length >> 1].toFixed(2)} s, worst ${seconds.at(-1)?.toFixed(2)} s`);
}
