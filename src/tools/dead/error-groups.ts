// Counts dead letters by the pattern of their error. Pure.
import { digest } from '../../common/objects.ts';
import { errorPattern } from './error-pattern.ts';

const GROUP_ID_LENGTH = 10;
export const MAX_GROUPS = 50;
/** A pattern that is first met after this many others is counted with the rest. */
export const MAX_PATTERNS = 20_000;

export interface ErrorKind {
  /** It depends only on the pattern, so it is the same at every look. */
  id: string;
  pattern: string;
}

export interface Tally<Example> {
  count: number;
  /** When the first and the last died. Letters that something else has put there have no time. */
  firstAt: number | undefined;
  lastAt: number | undefined;
  example: Example;
}

export interface Grouping<Example> {
  /** The largest first. */
  groups: (ErrorKind & Tally<Example>)[];
  rest: Tally<Example> | undefined;
}

let latest: { error: string; kind: ErrorKind } | undefined;

export function errorKindOf(error = ''): ErrorKind {
  // An outage leaves long runs of one error.
  if (latest?.error === error) return latest.kind;
  const pattern = errorPattern(error);
  const id = latest?.kind.pattern === pattern ? latest.kind.id : digest(pattern).slice(0, GROUP_ID_LENGTH);
  latest = { error, kind: { id, pattern } };
  return latest.kind;
}

export class ErrorGroups<Example> {
  private readonly groups = new Map<string, ErrorKind & Tally<Example>>();
  private overflow: Tally<Example> | undefined;

  add(kind: ErrorKind, deadAt: number | undefined, example: Example): void {
    const one = { count: 1, firstAt: deadAt, lastAt: deadAt, example };
    const group = this.groups.get(kind.id);
    if (group) addTo(group, one);
    else if (this.groups.size < MAX_PATTERNS) this.groups.set(kind.id, { ...kind, ...one });
    else this.overflow = addTo(this.overflow, one);
  }

  largest(max = MAX_GROUPS): Grouping<Example> {
    const all = [...this.groups.values()].sort((a, b) => b.count - a.count || (a.id < b.id ? -1 : 1));
    return {
      groups: all.slice(0, max),
      rest: all.slice(max).reduce(addTo, this.overflow && { ...this.overflow }),
    };
  }
}

function addTo<Example>(
  sum: Tally<Example> | undefined,
  { count, firstAt, lastAt, example }: Tally<Example>,
): Tally<Example> {
  if (!sum) return { count, firstAt, lastAt, example };
  sum.count += count;
  if (firstAt !== undefined) sum.firstAt = Math.min(firstAt, sum.firstAt ?? Infinity);
  if (lastAt !== undefined) sum.lastAt = Math.max(lastAt, sum.lastAt ?? -Infinity);
  return sum;
}
