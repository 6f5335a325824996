import type { VNode } from 'preact';
import { useRef } from 'preact/hooks';
import type { GroupRow } from '../../console/api.ts';
import { formatCount, formatNumber, formatReason, formatSeconds } from '../format.ts';
import { Badge } from '../parts/badge.tsx';
import { Button } from '../parts/button.tsx';
import { Figure } from '../parts/figure.tsx';
import { Table, type Column } from '../parts/table.tsx';
import { UserText } from '../parts/user-text.tsx';
import { WorkersFigure } from '../parts/workers-figure.tsx';
import { hrefOf, setQuery } from '../router.ts';
import {
  FIGURES,
  idOf,
  inHeldOrder,
  isFigure,
  PAGE_SIZE,
  type FigureKey,
  type Listing,
  type SortKey,
} from './listing.ts';

/** A pointer that has lain still for longer is not about to click, and trouble has to come to the top. */
const HOLD_MS = 10_000;

interface Props {
  /** Those that pass the filters, in order. */
  shown: GroupRow[];
  all: GroupRow[];
  listing: Listing;
  hasNamespaces: boolean;
}

export function GroupsTable({ shown, all, listing, hasNamespaces }: Props): VNode {
  const pages = Math.ceil(shown.length / PAGE_SIZE);
  const page = Math.min(listing.page, pages);
  const first = (page - 1) * PAGE_SIZE;
  const wanted = shown.slice(first, first + PAGE_SIZE);

  // Rows keep their places while the user points at them, or has the focus among them.
  const box = useRef<HTMLDivElement>(null);
  const pointedAt = useRef(0);
  const last = useRef({ filters: '', ids: [] as string[] });
  const filters = JSON.stringify(listing);
  const isInUse = Date.now() - pointedAt.current < HOLD_MS || box.current?.querySelector('tbody :focus');
  const rows =
    isInUse && last.current.filters === filters ? inHeldOrder(last.current.ids, wanted, all) : wanted;
  last.current = { filters, ids: rows.map(idOf) };

  const sortBy = (key: SortKey): Column<GroupRow>['sort'] => {
    const isChosen = key === listing.sort;
    const direction = isFigure(key) === listing.isReversed ? 'ascending' : 'descending';
    return {
      direction: isChosen ? direction : undefined,
      onSort: () =>
        setQuery({
          sort: key,
          reverse: isChosen && !listing.isReversed ? 'yes' : undefined,
          page: undefined,
        }),
    };
  };
  const columns: Column<GroupRow>[] = [
    {
      name: 'Group',
      kind: 'title',
      sort: sortBy('name'),
      cell: (group) => <Name group={group} hasNamespace={hasNamespaces} />,
    },
    { name: 'State', kind: 'wide', sort: sortBy('state'), cell: (group) => <State group={group} /> },
    ...(Object.keys(FIGURES) as FigureKey[]).map((key): Column<GroupRow> => ({
      name: FIGURES[key].name,
      kind: 'number',
      sort: sortBy(key),
      cell: (group) => figureOf(group, key),
    })),
  ];
  const turn = (to: number): void => {
    setQuery({ page: to > 1 ? String(to) : undefined });
  };
  const total = formatCount(shown.length, 'group');

  return (
    <>
      <div class="pager row">
        <span class="faint" role="status">
          {pages > 1
            ? `${formatNumber(first + 1)}–${formatNumber(first + wanted.length)} of ${total}`
            : total}
        </span>
        {pages > 1 && (
          <>
            <Button
              isSmall
              icon="left"
              label="Previous page"
              refusal={page === 1 ? 'This is the first page.' : undefined}
              onClick={() => turn(page - 1)}
            />
            <Button
              isSmall
              icon="right"
              label="Next page"
              refusal={page === pages ? 'This is the last page.' : undefined}
              onClick={() => turn(page + 1)}
            />
          </>
        )}
      </div>
      <div
        ref={box}
        class="groups"
        onPointerMove={() => (pointedAt.current = Date.now())}
        onPointerLeave={() => (pointedAt.current = 0)}
      >
        <Table label="Groups" columns={columns} rows={rows} keyOf={idOf} />
      </div>
    </>
  );
}

function Name({ group, hasNamespace }: { group: GroupRow; hasNamespace: boolean }): VNode {
  const { namespace, name, source } = group;
  return (
    <>
      <a class="row-link one-line" href={hrefOf(['groups', namespace, name])}>
        <UserText text={name} />
      </a>
      <span class="detail one-line">
        {hasNamespace && `${namespace} · `}
        <UserText text={source} />
      </span>
    </>
  );
}

function State({ group: { health, state, staleSince } }: { group: GroupRow }): VNode {
  const needsLook = health === 'trouble' || health === 'warning' || health === 'unknown';
  return (
    <div class={staleSince ? 'state is-stale' : 'state'}>
      <Badge health={health}>{formatReason(state.reason)}</Badge>
      {needsLook && (
        <span class="state-message">
          <UserText text={state.message} />
        </span>
      )}
    </div>
  );
}

function figureOf(group: GroupRow, key: FigureKey): VNode {
  if (key === 'workers') return <WorkersFigure of={group} />;
  const value = group[FIGURES[key].field];
  if (key === 'oldest' && value === undefined && group.waiting === 0) return <span class="faint">none</span>;
  if (key === 'dead' && value)
    return (
      <a
        href={hrefOf(['groups', group.namespace, group.name, 'dead'])}
        aria-label={`${formatCount(value, 'dead letter')} of ${group.name}`}
      >
        {formatNumber(value)}
      </a>
    );
  return (
    <Figure
      value={value}
      format={key === 'oldest' ? formatSeconds : formatNumber}
      isCapped={key === 'waiting' && group.waitingCapped}
    />
  );
}
