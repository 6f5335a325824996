import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Selection } from '../../console/dead/api.ts';
import { formatCount, formatNumber } from '../format.ts';
import { Button } from '../parts/button.tsx';
import { Card } from '../parts/card.tsx';
import { Ago } from '../parts/figure.tsx';
import { Table } from '../parts/table.tsx';
import { UserText, visibleText } from '../parts/user-text.tsx';
import { hrefWith } from '../router.ts';
import { SettleButtons } from './confirm.tsx';
import { cut } from './facts.tsx';
import { conditionsOf } from './filter.ts';
import type { ListProps } from './list.tsx';

const AT_FIRST = 6;

type ErrorGroup = Selection['grouping']['groups'][number];

/** The rest is one of them. */
export function groupsOf({ grouping: { groups, rest } }: Selection): ErrorGroup[] {
  const named = groups.map((group) => ({ ...group, pattern: group.pattern || 'No error was recorded' }));
  return rest ? [...named, { ...rest, id: 'rest', pattern: 'All other errors' }] : named;
}

export function ErrorGroups({ letters, filter, selection, propose }: ListProps): VNode {
  const [showsAll, setShowsAll] = useState(false);
  const all = groupsOf(selection);
  const total = all.reduce((sum, { count }) => sum + count, 0);
  const chosen = all.filter(({ id }) => id === filter.group);
  const shown =
    chosen.length > 0 ? chosen : showsAll || all.length <= AT_FIRST + 1 ? all : all.slice(0, AT_FIRST);
  const aside =
    filter.group === undefined ? (
      <span class="muted">
        {formatCount(total, 'letter')}, {selection.grouping.rest && 'over '}
        {formatCount(selection.grouping.groups.length, 'kind')} of error
      </span>
    ) : (
      <a href={hrefWith({ group: undefined, from: undefined })}>Show all errors</a>
    );
  return (
    <Card title="By error" aside={aside}>
      <Table
        label="Error groups"
        class="dead-groups"
        rows={shown}
        keyOf={({ id }) => id}
        columns={[
          {
            name: 'Error',
            kind: 'wide',
            cell: ({ id, pattern, example }) => (
              <>
                <a
                  class="row-link dead-pattern"
                  aria-current={id === filter.group || undefined}
                  href={hrefWith({ group: id === filter.group ? undefined : id, from: undefined })}
                >
                  <Pattern text={cut(pattern, 400)} />
                </a>
                {example.error && example.error !== pattern && (
                  <span class="detail one-line">
                    Example: <UserText text={cut(example.error, 300)} />
                  </span>
                )}
              </>
            ),
          },
          {
            name: 'Letters',
            kind: 'number',
            cell: ({ count }) => (
              <>
                <strong>{formatNumber(count)}</strong>
                <progress class="dead-share" aria-hidden="true" max={total} value={count} />
              </>
            ),
          },
          { name: 'First', kind: 'number', cell: ({ firstAt }) => <Ago time={firstAt} /> },
          { name: 'Last', kind: 'number', cell: ({ lastAt }) => <Ago time={lastAt} /> },
          {
            name: 'Actions',
            isNameHidden: true,
            cell: ({ id, pattern, count }) => (
              <SettleButtons
                {...{ letters, propose }}
                about={`${formatCount(count, 'letter')}: ${visibleText(cut(pattern, 80))}`}
                choice={{
                  filter: { ...filter, group: id },
                  version: selection.version,
                  count,
                  conditions: [['Error', pattern], ...conditionsOf(filter)],
                }}
              />
            ),
          },
        ]}
      />
      {chosen.length === 0 && all.length > AT_FIRST + 1 && (
        <div class="dead-foot">
          <Button kind="quiet" isSmall icon={showsAll ? 'up' : 'down'} onClick={() => setShowsAll(!showsAll)}>
            {showsAll ? 'Show fewer' : `Show ${all.length - AT_FIRST} more`}
          </Button>
        </div>
      )}
    </Card>
  );
}

/** Each star stands for what differs from letter to letter. */
function Pattern({ text }: { text: string }): VNode {
  return (
    <>
      {text
        .split(/(\*)/)
        .map((part, index) => (index % 2 ? <span class="dead-any">*</span> : <UserText text={part} />))}
    </>
  );
}
