import { alignColumns } from '../../common/terminal.ts';
import { count } from '../../common/text.ts';
import type { DeadLetterQuery } from '../admin/session.ts';
import { withAdminSession, type Group } from '../group.ts';
import { print, printLines, printNote, serialize, withProgress, type Format } from '../print.ts';
import { ErrorGroups, errorKindOf, type Tally } from './error-groups.ts';
import { DeadLetterScan } from './scan.ts';
import { groupTable } from './text.ts';

interface ByErrorOptions extends Pick<DeadLetterQuery, 'filter' | 'limit'> {
  output: Format | undefined;
}

interface Example {
  id: string;
  error: string | undefined;
}

export async function listByError(
  group: Group,
  { output, ...choice }: ByErrorOptions,
  stop: AbortSignal,
): Promise<void> {
  const scan = new DeadLetterScan({ ...choice, action: 'read', bodyBytes: 0 });
  const all = new ErrorGroups<Example>();
  await withAdminSession(group, stop, (session) =>
    withProgress(
      () => `Read ${count(scan.chosen, 'dead letter')}`,
      async () => {
        for await (const { id, error, deadAt } of scan.letters(session, stop))
          all.add(errorKindOf(error), deadAt === undefined ? undefined : Date.parse(deadAt), { id, error });
      },
    ),
  );
  const { groups, rest } = all.largest();
  if (output) await print(serialize({ items: groups.map(withDates), rest: rest && withDates(rest) }, output));
  else if (scan.chosen > 0)
    await printLines(alignColumns(groupTable({ groups, rest }, Date.now()), (column) => column === 1));
  scan.finish();
  if (scan.chosen === 0 && !output) printNote('No dead letters found.');
}

function withDates(tally: Tally<Example>): object {
  const [firstAt, lastAt] = [tally.firstAt, tally.lastAt].map((at) =>
    at === undefined ? at : new Date(at).toISOString(),
  );
  return { ...tally, firstAt, lastAt };
}
