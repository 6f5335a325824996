import type { VNode } from 'preact';
import { useRef } from 'preact/hooks';
import type { GroupRow } from '../../console/api.ts';
import {
  formatCompact,
  formatCount,
  formatNumber,
  formatRate,
  formatReason,
  formatSeconds,
} from '../format.ts';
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

const FORMATS: Partial<Record<FigureKey, (value: number) => string>> = {
  oldest: formatSeconds,
  rate: formatRate,
};

/** A column has room for five digits. */
const fitting = (value: number): string => (value < 100_000 ? formatNumber : formatCompact)(value);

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
  const total = formatCount(shown.length, 'group');
  const range =
    pages > 1 ? `${formatNumber(first + 1)}–${formatNumber(first + wanted.length)} of ${total}` : total;
  const turn = (to: number): void => setQuery({ page: to > 1 ? String(to) : undefined });
  const turnFromFoot = (to: number): void => {
    turn(to);
    box.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  };

  return (
    <>
      <div class="pager row">
        <span class="faint" role="status">
          {range}
        </span>
        {pages > 1 && <PageButtons page={page} pages={pages} onTurn={turn} />}
      </div>
      <div
        ref={box}
        tabIndex={-1}
        class="groups"
        onPointerMove={() => (pointedAt.current = Date.now())}
        onPointerLeave={() => (pointedAt.current = 0)}
      >
        <Table label="Groups" columns={columns} rows={rows} keyOf={idOf} />
      </div>
      {pages > 1 && (
        <div class="pager pager-foot row">
          <span class="faint">{range}</span>
          <PageButtons page={page} pages={pages} onTurn={turnFromFoot} />
        </div>
      )}
    </>
  );
}

function PageButtons({
  page,
  pages,
  onTurn,
}: {
  page: number;
  pages: number;
  onTurn: (to: number) => void;
}): VNode {
  return (
    <>
      <Button
        isSmall
        icon="left"
        label="Previous page"
        refusal={page === 1 ? 'This is the first page.' : undefined}
        onClick={() => onTurn(page - 1)}
      />
      <Button
        isSmall
        icon="right"
        label="Next page"
        refusal={page === pages ? 'This is the last page.' : undefined}
        onClick={() => onTurn(page + 1)}
      />
    </>
  );
}

function Name({ group, hasNamespace }: { group: GroupRow; hasNamespace: boolean }): VNode {
  const { namespace, name, source } = group;
  return (
    <>
      <a class="row-link" href={hrefOf(['groups', namespace, name])}>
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

  if (key === 'dead' && value)
    return (
      <a
        class="dead-count"
        href={hrefOf(['groups', group.namespace, group.name, 'dead'])}
        aria-label={`${formatCount(value, 'dead letter')} of ${group.name}`}
      >
        {fitting(value)}
      </a>
    );
  return (
    <Figure
      value={value}
      format={FORMATS[key] ?? fitting}
      isCapped={key === 'waiting' && group.waitingCapped}
    />
  );
}
