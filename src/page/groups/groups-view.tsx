import type { VNode } from 'preact';
import type { GroupList, GroupRow, Session } from '../../console/api.ts';
import { formatNumber } from '../format.ts';
import { Button } from '../parts/button.tsx';
import { Freshness } from '../parts/freshness.tsx';
import { Icon } from '../parts/icon.tsx';
import { Notice } from '../parts/notice.tsx';
import { Search } from '../parts/search.tsx';
import { Empty, Loaded, MaybeStale } from '../parts/states.tsx';
import { hrefWith, setQuery, useRoute, useTitle, type Query } from '../router.ts';
import { isOutOfDate, usePoll } from '../use-poll.ts';
import { GroupsTable } from './groups-table.tsx';
import { FIGURES, HEALTH_NAMES, HEALTHS, listingOf, matching, sorted, type Listing } from './listing.ts';

let lastHref = '#/';

/** The list as the user left it, with its filters. */
export const groupsHref = (): string => lastHref;

const filter = (changes: Query): void => setQuery({ ...changes, page: undefined });

export function GroupsView({ session }: { session: Session | undefined }): VNode {
  const polled = usePoll<GroupList>('api/groups');
  const { data } = polled;
  const inTrouble = data?.groups.filter(({ health }) => health === 'trouble').length;
  useTitle(inTrouble && !isOutOfDate(polled) ? `Groups (${inTrouble} in trouble)` : 'Groups');
  return (
    <>
      <div class="row spread">
        <h1 tabIndex={-1}>Groups</h1>
        {data && <Freshness since={data.stale?.since ?? (isOutOfDate(polled) ? polled.at : undefined)} />}
      </div>
      <Loaded polled={polled} what="the groups">
        {({ groups, stale }) => (
          <MaybeStale stale={stale}>
            {groups.some(({ mayBeOld }) => mayBeOld) && (
              <Notice tone="unknown" title="Figures that have not changed lately may be old.">
                You cannot read the Lease that tells whether the operator runs. Ask to be added to the chart's{' '}
                <code>rbac.leaseReaders</code>.
              </Notice>
            )}
            {groups.length > 0 ? <Groups groups={groups} /> : <NoGroups session={session} />}
          </MaybeStale>
        )}
      </Loaded>
    </>
  );
}

function NoGroups({ session }: { session: Session | undefined }): VNode {
  const namespace = session?.isInCluster && session.namespace;
  return (
    <div class="card">
      <Empty title={namespace ? `No groups in the namespace ${namespace}` : 'No groups yet'}>
        A group shows here as soon as it exists. <code>drover init</code> writes one.{' '}
        {namespace && (
          <>
            To see every namespace, run <code>drover ui -A</code>.
          </>
        )}
      </Empty>
    </div>
  );
}

function Groups({ groups }: { groups: GroupRow[] }): VNode {
  const { path, query } = useRoute();
  const listing = listingOf(query);
  // A poll may land between a click on a link and the change of view.
  if (path.length === 0) lastHref = hrefWith({});
  const found = matching(groups, listing);
  const shown = sorted(
    found.filter(({ health }) => !listing.health || health === listing.health),
    listing,
  );
  const namespaces = [...new Set([...groups.map(({ namespace }) => namespace), listing.namespace])]
    .filter(Boolean)
    .sort();
  const clear = (): void => {
    filter({ q: undefined, namespace: undefined, health: undefined });
    document.querySelector<HTMLElement>('.search input')?.focus();
  };
  return (
    <>
      <Totals groups={found} listing={listing} />
      <div class="card">
        <div class="toolbar row">
          <Search label="Search groups" value={listing.search} onInput={(q) => filter({ q })} />
          {namespaces.length > 1 && (
            <select
              aria-label="Namespace"
              value={listing.namespace}
              onChange={({ currentTarget }) => filter({ namespace: currentTarget.value })}
            >
              <option value="">All namespaces</option>
              {namespaces.map((namespace) => (
                <option key={namespace} value={namespace}>
                  {namespace}
                </option>
              ))}
            </select>
          )}
          <select
            class="when-folded"
            aria-label="Sort by"
            value={listing.sort}
            onChange={({ currentTarget }) => filter({ sort: currentTarget.value, reverse: undefined })}
          >
            <option value="state">Trouble first</option>
            <option value="name">By name</option>
            {Object.entries(FIGURES).map(([key, { name }]) => (
              <option key={key} value={key}>
                By {name.toLowerCase()}
              </option>
            ))}
          </select>
        </div>
        {shown.length > 0 ? (
          <GroupsTable shown={shown} all={groups} listing={listing} hasNamespaces={namespaces.length > 1} />
        ) : (
          <Empty
            icon="search"
            title="No group matches"
            actions={<Button onClick={clear}>Clear the filters</Button>}
          >
            The search looks at each group's name, namespace, source and state.
          </Empty>
        )}
      </div>
    </>
  );
}

function Totals({ groups, listing }: { groups: GroupRow[]; listing: Listing }): VNode {
  return (
    <div class="totals" role="group" aria-label="Filter by health">
      {[undefined, ...HEALTHS].map((health) => {
        const total = groups.filter((group) => !health || group.health === health).length;
        const isChosen = health === listing.health;
        if (health === 'unknown' && total === 0 && !isChosen) return undefined;
        return (
          <button
            key={health ?? 'all'}
            type="button"
            class={`total card ${total > 0 ? (health ?? '') : 'is-none'}`}
            aria-pressed={isChosen}
            onClick={() => filter({ health: isChosen ? undefined : health })}
          >
            <span class="total-name">
              {health && <Icon name={health} />}
              {health ? HEALTH_NAMES[health] : 'All'}
            </span>{' '}
            <span class="total-count">{formatNumber(total)}</span>
          </button>
        );
      })}
    </div>
  );
}
