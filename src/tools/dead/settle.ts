import { createInterface } from 'node:readline/promises';
import { count } from '../../common/text.ts';
import type { Desk, Round } from '../desk/desk.ts';
import { atDesk, type Group } from '../group.ts';
import { print, serialize, tell, withCounts, type Format } from '../print.ts';
import { Pass } from './pass.ts';

const WORDS = { retry: 'Retried', purge: 'Purged' };

export interface Settlement extends Pick<Round, 'filter' | 'limit'> {
  fate: 'retry' | 'purge';
  mustAsk: boolean;
  output: Format | undefined;
}

export async function settleDeadLetters(
  group: Group,
  { mustAsk, output, ...wanted }: Settlement,
  stop: AbortSignal,
): Promise<void> {
  if (mustAsk && !process.stdin.isTTY)
    throw new Error('A purge cannot be undone, and there is no terminal to ask on. Add --yes.');
  const word = WORDS[wanted.fate];
  await atDesk(group, stop, async (desk) => {
    const round = mustAsk ? await agreeOn(wanted, { group, desk, stop }) : wanted;
    const pass = new Pass({ ...round, bodyBytes: 0 });
    const summary = (): string => `${word} ${count(pass.chosen, 'dead letter')}`;
    try {
      if (round.limit !== 0) await withCounts(summary, () => exhaust(pass.letters(desk, stop)));
    } catch (error) {
      if (pass.chosen > 0) tell(`${summary()}${stop.aborted ? '' : ' or more'}. Run it again for the rest.`);
      throw error;
    }
    await print(output ? serialize({ [word.toLowerCase()]: pass.chosen }, output) : `${summary()}.\n`);
    pass.conclude();
  });
}

/** Counts and asks. The round that it gives takes no letter that has died since. */
async function agreeOn(
  wanted: Round,
  { group, desk, stop }: { group: Group; desk: Desk; stop: AbortSignal },
): Promise<Round> {
  const pass = new Pass({ ...wanted, fate: 'look', bodyBytes: 0 });
  let latest = 0;
  for await (const { deadAt } of pass.letters(desk, stop))
    latest = Math.max(latest, Date.parse(deadAt ?? ''));
  if (pass.chosen === 0 || wanted.filter.ids) pass.conclude();

  if (pass.chosen > 0) {
    const terminal = createInterface({ input: process.stdin, output: process.stderr });
    // While it reads, Ctrl-C is a key and no signal.
    terminal.on('SIGINT', () => process.emit('SIGINT', 'SIGINT'));
    const question = `Delete ${count(pass.chosen, 'dead letter')} of ${group.namespace}/${group.name} for good? [y/N] `;
    const answer = await terminal.question(question, { signal: stop }).catch(() => '');
    terminal.close();
    if (!/^y(?:es)?$/i.test(answer.trim())) throw new Error('Nothing was purged.');
  }
  // A letter that something else has put there has no time, and then only the count bounds the round.
  const until = Number.isNaN(latest) ? wanted.filter.until : latest;
  return { ...wanted, limit: pass.chosen, filter: { ...wanted.filter, until } };
}

async function exhaust(items: AsyncIterator<unknown>): Promise<void> {
  while (!(await items.next()).done);
}
