import { createInterface } from 'node:readline/promises';
import { count } from '../../common/text.ts';
import type { AdminSession, DeadLetterQuery } from '../admin/session.ts';
import { withAdminSession, type Group } from '../group.ts';
import { print, printNote, serialize, withProgress, type Format } from '../print.ts';
import { DeadLetterScan } from './scan.ts';

const WORDS = { retry: 'Retried', purge: 'Purged' };

interface SettleOptions extends Pick<DeadLetterQuery, 'filter' | 'limit'> {
  action: 'retry' | 'purge';
  mustAsk: boolean;
  output: Format | undefined;
}

export async function settleDeadLetters(
  group: Group,
  { mustAsk, output, ...wanted }: SettleOptions,
  stop: AbortSignal,
): Promise<void> {
  if (mustAsk && !process.stdin.isTTY)
    throw new Error('A purge cannot be undone, and there is no terminal to ask on. Add --yes.');
  const word = WORDS[wanted.action];
  await withAdminSession(group, stop, async (session) => {
    const query = mustAsk ? await confirmPurge(wanted, { group, session, stop }) : wanted;
    const scan = new DeadLetterScan({ ...query, bodyBytes: 0 });
    const summary = (): string => `${word} ${count(scan.chosen, 'dead letter')}`;
    try {
      if (query.limit !== 0) await withProgress(summary, () => exhaust(scan.letters(session, stop)));
    } catch (error) {
      if (scan.chosen > 0)
        printNote(`${summary()}${stop.aborted ? '' : ' or more'}. Run it again for the rest.`);
      throw error;
    }
    await print(output ? serialize({ [word.toLowerCase()]: scan.chosen }, output) : `${summary()}.\n`);
    scan.finish();
  });
}

/** Counts and asks. The query that it gives takes no letter that has died since. */
async function confirmPurge(
  wanted: DeadLetterQuery,
  { group, session, stop }: { group: Group; session: AdminSession; stop: AbortSignal },
): Promise<DeadLetterQuery> {
  const scan = new DeadLetterScan({ ...wanted, action: 'read', bodyBytes: 0 });
  let latest = 0;
  for await (const { deadAt } of scan.letters(session, stop))
    latest = Math.max(latest, Date.parse(deadAt ?? ''));
  if (scan.chosen === 0 || wanted.filter.ids) scan.finish();

  if (scan.chosen > 0) {
    const terminal = createInterface({ input: process.stdin, output: process.stderr });
    // While it reads, Ctrl-C is a key and no signal.
    terminal.on('SIGINT', () => process.emit('SIGINT', 'SIGINT'));
    const question = `Delete ${count(scan.chosen, 'dead letter')} of ${group.namespace}/${group.name} for good? [y/N] `;
    const answer = await terminal.question(question, { signal: stop }).catch(() => '');
    terminal.close();
    if (!/^y(?:es)?$/i.test(answer.trim())) throw new Error('Nothing was purged.');
  }
  // A letter that something else has put there has no time, and then only the count bounds the query.
  const until = Number.isNaN(latest) ? wanted.filter.until : latest;
  return { ...wanted, limit: scan.chosen, filter: { ...wanted.filter, until } };
}

async function exhaust(items: AsyncIterator<unknown>): Promise<void> {
  while (!(await items.next()).done);
}
