import type { VNode } from 'preact';
import type { Selection } from '../../console/dead/api.ts';
import { formatBytes, formatNumber } from '../format.ts';
import { Badge } from '../parts/badge.tsx';
import { Button } from '../parts/button.tsx';
import { Card } from '../parts/card.tsx';
import { Ago } from '../parts/figure.tsx';
import { Empty } from '../parts/states.tsx';
import { Table } from '../parts/table.tsx';
import { UserText } from '../parts/user-text.tsx';
import { hrefWith, navigate, useRoute } from '../router.ts';
import { SettleButtons } from './confirm.tsx';
import { groupsOf } from './error-groups.tsx';
import { cut } from './facts.tsx';
import { conditionsOf, reasonName } from './filter.ts';
import type { ListProps } from './list.tsx';

export function LetterRows({ letters, filter, selection, propose }: ListProps): VNode {
  const query = Object.fromEntries(useRoute().query);
  const { version, count, rows } = selection;
  const conditions = conditionsOf(filter);
  if (filter.group !== undefined)
    conditions.unshift([
      'Error',
      groupsOf(selection).find(({ id }) => id === filter.group)?.pattern ?? rows[0]?.error ?? '',
    ]);
  if (count === 0)
    return (
      <div class="card">
        <Empty title="No letter with that error is left">Choose another error above.</Empty>
      </div>
    );
  return (
    <Card
      title={
        filter.group !== undefined
          ? 'Letters with this error'
          : conditions.length > 0
            ? 'Matching letters'
            : 'All letters'
      }
      aside={
        <SettleButtons
          {...{ letters, propose }}
          suffix={`${conditions.length === 0 && count > 1 ? 'all ' : ''}${formatNumber(count)}`}
          choice={{ filter, version, count, conditions }}
        />
      }
    >
      <Table
        label="Dead letters"
        class="dead-rows"
        rows={rows}
        keyOf={(_, index) => index}
        columns={[
          {
            name: 'Id',
            kind: 'title',
            cell: ({ id, fingerprint }) => (
              <a class="row-link mono one-line dead-id" href={letters.href([fingerprint], query)}>
                {id.trim() === '' ? '(no id)' : <UserText text={cut(id, 100)} />}
              </a>
            ),
          },
          {
            name: 'Error and body',
            kind: 'wide',
            cell: ({ error, preview, bytes }) => (
              <>
                <span class="one-line">
                  {error ? <UserText text={cut(error, 300)} /> : 'No error was recorded'}
                </span>
                <span class="detail one-line mono">
                  {preview ? (
                    <UserText text={preview} />
                  ) : bytes === 0 ? (
                    'Empty'
                  ) : (
                    `${formatBytes(bytes)}, not text`
                  )}
                </span>
              </>
            ),
          },
          {
            name: 'Reason',
            cell: ({ reason }) => (
              <Badge>
                <UserText text={cut(reasonName(reason), 24)} />
              </Badge>
            ),
          },
          { name: 'Attempts', kind: 'number', cell: ({ attempts }) => formatNumber(attempts) },
          { name: 'Died', kind: 'number', cell: ({ deadAt }) => <Ago time={deadAt} /> },
        ]}
      />
      {count > selection.pageSize && <Pages {...selection} />}
    </Card>
  );
}

function Pages({ count, offset, pageSize, rows }: Selection): VNode {
  const go = (from: number) => (): void => {
    navigate(hrefWith({ from: from > 0 ? String(from) : undefined }));
    document.querySelector('.dead-rows')?.closest('.card')?.scrollIntoView();
  };
  const atStart = offset === 0 ? 'These are the newest.' : undefined;
  const atEnd = offset + pageSize >= count ? 'These are the oldest.' : undefined;
  return (
    <nav class="dead-foot row spread" aria-label="Pages of letters">
      <span class="muted">
        {formatNumber(offset + 1)}–{formatNumber(offset + rows.length)} of {formatNumber(count)}
      </span>
      <div class="row">
        <Button isSmall refusal={atStart} onClick={go(0)}>
          Newest
        </Button>
        <Button isSmall icon="left" label="Newer" refusal={atStart} onClick={go(offset - pageSize)} />
        <Button isSmall icon="right" label="Older" refusal={atEnd} onClick={go(offset + pageSize)} />
        <Button isSmall refusal={atEnd} onClick={go(Math.floor((count - 1) / pageSize) * pageSize)}>
          Oldest
        </Button>
      </div>
    </nav>
  );
}
