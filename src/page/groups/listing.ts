// Which groups the list shows, and in what order. Pure.
import type { GroupRow, Health } from '../../console/api.ts';
import { formatReason } from '../format.ts';

export const PAGE_SIZE = 50;

/** In the order in which people should look at them. */
export const HEALTH_NAMES: Record<Health, string> = {
  trouble: 'Trouble',
  warning: 'Warning',
  unknown: 'Unknown',
  working: 'Working',
  paused: 'Paused',
  idle: 'Idle',
};
export const HEALTHS = Object.keys(HEALTH_NAMES) as Health[];

export const FIGURES = {
  waiting: { name: 'Waiting', field: 'waiting' },
  running: { name: 'Running', field: 'running' },
  delayed: { name: 'Delayed', field: 'delayed' },
  dead: { name: 'Dead', field: 'deadLetters' },
  oldest: { name: 'Oldest', field: 'oldestWaitingSeconds' },
  workers: { name: 'Workers', field: 'readyReplicas' },
  rate: { name: 'Handled/s', field: 'handledPerSecond' },
} as const;

export type FigureKey = keyof typeof FIGURES;
export type SortKey = 'state' | 'name' | FigureKey;

export interface Listing {
  search: string;
  namespace: string;
  health: Health | undefined;
  sort: SortKey;
  /** Figures go from the greatest down unless this is set, and the rest go up. */
  isReversed: boolean;
  page: number;
}

export const isFigure = (key: string): key is FigureKey => Object.hasOwn(FIGURES, key);
export const idOf = ({ namespace, name }: GroupRow): string => `${namespace}/${name}`;

export function listingOf(query: URLSearchParams): Listing {
  const sort = query.get('sort') ?? '';
  return {
    search: query.get('q') ?? '',
    namespace: query.get('namespace') ?? '',
    health: HEALTHS.find((health) => health === query.get('health')),
    sort: sort === 'name' || isFigure(sort) ? sort : 'state',
    isReversed: query.has('reverse'),
    page: Math.max(1, Math.floor(Number(query.get('page'))) || 1),
  };
}

/** By search and namespace. The totals by health count these. */
export function matching(groups: GroupRow[], { search, namespace }: Listing): GroupRow[] {
  const words = search.toLowerCase().match(/\S+/g) ?? [];
  const hasWords = (group: GroupRow): boolean => {
    const { reason } = group.state;
    const text = `${idOf(group)} ${group.source} ${reason} ${formatReason(reason)}`.toLowerCase();
    return words.every((word) => text.includes(word));
  };
  return groups.filter(
    (group) => (!namespace || group.namespace === namespace) && (words.length === 0 || hasWords(group)),
  );
}

const NAMES = new Intl.Collator('en', { numeric: true });

/** Ties go by name, so that a row moves only when what it is sorted by changes. Unknown figures come last. */
export function sorted(groups: GroupRow[], { sort, isReversed }: Listing): GroupRow[] {
  const sign = isReversed ? -1 : 1;
  const byName = (a: GroupRow, b: GroupRow): number =>
    NAMES.compare(a.name, b.name) || NAMES.compare(a.namespace, b.namespace);
  if (sort === 'name') return groups.toSorted((a, b) => sign * byName(a, b));
  const rank = (group: GroupRow): number => {
    if (sort === 'state') return sign * HEALTHS.indexOf(group.health);
    const value = group[FIGURES[sort].field];
    return value === undefined ? Number.MAX_VALUE : -sign * value;
  };
  return groups.toSorted((a, b) => rank(a) - rank(b) || byName(a, b));
}

/** The rows with the ids that are `held`, in that order and with their new figures. New rows go after them. */
export function inHeldOrder(held: string[], wanted: GroupRow[], all: GroupRow[]): GroupRow[] {
  const byId = new Map(all.map((group) => [idOf(group), group]));
  const ids = new Set([...held, ...wanted.map(idOf)]);
  return [...ids].flatMap((id) => byId.get(id) ?? []).slice(0, PAGE_SIZE);
}
