import type { VNode } from 'preact';
import type { GroupDetail } from '../../console/api.ts';
import { DeadLetters } from '../dead/dead-letters.tsx';
import { formatNumber, formatReason } from '../format.ts';
import { groupsHref } from '../groups/groups-view.tsx';
import { Badge } from '../parts/badge.tsx';
import { Freshness } from '../parts/freshness.tsx';
import { Icon } from '../parts/icon.tsx';
import { Loaded, MaybeStale } from '../parts/states.tsx';
import { UserText, visibleText } from '../parts/user-text.tsx';
import { groupApi } from '../request.ts';
import { hrefOf, useTitle } from '../router.ts';
import { isOutOfDate, usePoll } from '../use-poll.ts';
import { GroupActions, Outcome } from './actions.tsx';
import { useCommands } from './commands.ts';
import { Overview } from './overview.tsx';

interface Props {
  namespace: string;
  name: string;
  tab: string | undefined;
}

/** As in the list. */
function stateOf({ health, report }: GroupDetail): string {
  return formatReason(((health === 'warning' && report.warnings[0]) || report.verdict).reason);
}

export function GroupView({ namespace, name, tab }: Props): VNode {
  const polled = usePoll<GroupDetail>(groupApi(namespace, name));
  const { data } = polled;
  const commands = useCommands(namespace, name, polled);
  const isCurrent = !isOutOfDate(polled);
  const target = data?.report.scaleTargetRef;
  useTitle(...(tab ? ['Dead letters'] : []), visibleText(name));
  return (
    <>
      <div class="group-head">
        <nav class="crumbs" aria-label="Breadcrumb">
          <a href={groupsHref()}>Groups</a>
          <Icon name="right" />
          <a href={hrefOf([], { namespace })}>
            <UserText text={namespace} />
          </a>
        </nav>
        <div class="row spread">
          <div class="group-name">
            <div class="row">
              <h1 tabIndex={-1}>
                <UserText text={name} />
              </h1>
              {data && isCurrent && !data.stale && <Badge health={data.health}>{stateOf(data)}</Badge>}
            </div>
            {data && (
              <p class="muted">
                <UserText text={data.report.source} />
                {target && ` · scales the ${target.kind} ${target.name}`}
              </p>
            )}
          </div>
          {data && <GroupActions detail={data} commands={commands} />}
        </div>
        {data && (
          <div class="tabs">
            <nav aria-label="Group">
              <a href={hrefOf(['groups', namespace, name])} aria-current={tab ? undefined : 'page'}>
                Overview
              </a>
              {!target && (
                <a href={hrefOf(['groups', namespace, name, 'dead'])} aria-current={tab ? 'page' : undefined}>
                  Dead letters{' '}
                  {data.report.deadLetters ? (
                    <Badge>{formatNumber(data.report.deadLetters)}</Badge>
                  ) : undefined}
                </a>
              )}
            </nav>
            {!tab && (
              <Freshness
                since={data.report.staleSince ?? data.stale?.since ?? (isCurrent ? undefined : polled.at)}
              />
            )}
          </div>
        )}
      </div>
      <Outcome commands={commands} />
      <Loaded polled={polled} what="the group">
        {(detail) =>
          tab && !target ? (
            <DeadLetters namespace={namespace} name={name} detail={detail} />
          ) : (
            <MaybeStale stale={detail.stale}>
              <Overview detail={detail} commands={commands} />
            </MaybeStale>
          )
        }
      </Loaded>
    </>
  );
}
