import { oneLine } from '../../common/text.ts';
import type { AdminSession, DeadLetterJson, DeadLetterQuery } from '../admin/session.ts';
import { printNote } from '../print.ts';
import { DeadLetterScan } from './scan.ts';

const MAX_CANDIDATES = 10;

/** The letters with the scan's ids. Then, for each id that no letter has, those of the one id that starts with it. */
export async function* byIdOrPrefix(
  scan: DeadLetterScan,
  session: AdminSession,
  stop: AbortSignal,
): AsyncGenerator<DeadLetterJson> {
  yield* scan.letters(session, stop);
  const { query, missingIds } = scan;
  // An unset shell variable is the start of every id.
  const prefixes = missingIds.filter((id) => id !== '');
  if (prefixes.length === 0) return;
  for (const [prefix, letters] of await lettersStartingWith(prefixes, query, session, stop)) {
    const some = letters.slice(0, (query.limit ?? Infinity) - scan.chosen);
    if (!some[0]) continue;
    printNote(`Taking ${prefix} for the id ${some[0].id}.`);
    scan.found(prefix, some.length);
    yield* some;
  }
}

async function lettersStartingWith(
  idPrefixes: string[],
  query: DeadLetterQuery,
  session: AdminSession,
  stop: AbortSignal,
): Promise<Map<string, DeadLetterJson[]>> {
  const filter = { ...query.filter, ids: undefined, idPrefixes };
  const matches = idPrefixes.map((prefix) => ({
    prefix,
    ids: new Set<string>(),
    letters: [] as DeadLetterJson[],
  }));
  for await (const letter of new DeadLetterScan({ ...query, filter, limit: undefined }).letters(
    session,
    stop,
  )) {
    // An older pod gives every letter.
    for (const { ids, letters } of matches.filter(({ prefix }) => letter.id.startsWith(prefix)))
      if (ids.add(letter.id).size === 1) letters.push(letter);
    if (matches.some(({ ids }) => ids.size > MAX_CANDIDATES)) break;
  }
  const ambiguous = matches.find(({ ids }) => ids.size > 1);
  if (!ambiguous) return new Map(matches.map(({ prefix, letters }) => [prefix, letters]));
  const candidates = [...ambiguous.ids].slice(0, MAX_CANDIDATES).map((id) => oneLine(id, 80));
  const more = ambiguous.ids.size > MAX_CANDIDATES ? ' and more' : '';
  throw new Error(
    `Several ids start with ${ambiguous.prefix}: ${candidates.join(', ')}${more}. Give more of the one that you mean.`,
  );
}
