import { range } from '../../test/support/basics.ts';
import { rateOf } from '../worker/measures.ts';
import { median } from '../worker/statistics.ts';

/** Each contender's figure in each round. They take turns, and every other round is run backwards. */
export async function takeTurns<Name extends string>(
  rounds: number,
  contenders: Record<Name, () => Promise<number>>,
): Promise<Record<Name, number[]>> {
  const names = Object.keys(contenders) as Name[];
  const figures = Object.fromEntries(names.map((name) => [name, [] as number[]])) as Record<Name, number[]>;
  for (const round of range(rounds))
    for (const name of round % 2 ? names.toReversed() : names) figures[name].push(await contenders[name]());
  for (const name of names) console.error(`${name}: ${figures[name].map(Math.round).join(', ')}`);
  return figures;
}

/** Medians. The ratio is taken within each round, in which both had the machine in the same state. */
export const compared = (ours: number[], theirs: number[]) => ({
  ours: median(ours),
  theirs: median(theirs),
  ratio: median(ours.map((figure, round) => figure / theirs[round])),
});

/** Messages a second through a backlog, without the first fifth, in which the process warms up. */
export async function drainRate(start, backlog): Promise<number> {
  const { reports, handled, stop } = await start(backlog / 5);
  try {
    await handled(backlog);
    return rateOf(reports[1], reports.at(-1));
  } finally {
    await stop();
  }
}
