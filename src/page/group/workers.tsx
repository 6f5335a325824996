import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { roughDuration } from '../../common/text.ts';
import type { Health } from '../../console/api.ts';
import { formatNumber, formatReason, formatSeconds } from '../format.ts';
import { Badge } from '../parts/badge.tsx';
import { Button } from '../parts/button.tsx';
import { Card } from '../parts/card.tsx';
import { Ago, Figure } from '../parts/figure.tsx';
import { Table } from '../parts/table.tsx';
import { UserText, visibleText } from '../parts/user-text.tsx';
import type { Report, Worker } from './report.ts';

const SHOWN_AT_FIRST = 10;
const HEALTHS: Record<string, Health> = {
  Ready: 'working',
  Starting: 'idle',
  Draining: 'idle',
  Paused: 'paused',
};

const stateOf = ({ problem, state }: Worker): string => problem?.reason ?? state;
const healthOf = (worker: Worker): Health => HEALTHS[stateOf(worker)] ?? 'trouble';
const isFaulty = (worker: Worker): number => Number(healthOf(worker) === 'trouble');

export function Workers({ report }: { report: Report }): VNode | undefined {
  const [isAll, setAll] = useState(false);
  const { workers, scaleTargetRef, revision } = report;
  if (workers.length === 0) return undefined;
  const now = Date.parse(report.time);
  const hasReports = !scaleTargetRef;
  const isMixed = workers.some((worker) => worker.revision !== undefined && worker.revision !== revision);
  const rows = workers.toSorted((a, b) => isFaulty(b) - isFaulty(a));
  const more = workers.length > SHOWN_AT_FIRST && (
    <Button isSmall onClick={() => setAll(!isAll)}>
      {isAll ? 'Show fewer' : `Show all ${formatNumber(workers.length)}`}
    </Button>
  );
  return (
    <Card title={hasReports ? 'Workers' : 'Pods'} aside={more}>
      <Table<Worker>
        label={hasReports ? 'Workers' : 'Pods'}
        class="workers"
        rows={isAll ? rows : rows.slice(0, SHOWN_AT_FIRST)}
        keyOf={({ name }) => name}
        columns={[
          {
            name: 'Name',
            kind: 'title',
            cell: (worker) => (
              <>
                <UserText text={worker.name} />
                {isMixed && worker.revision && (
                  <span class="detail">
                    revision <UserText text={worker.revision} />
                  </span>
                )}
              </>
            ),
          },
          {
            name: 'State',
            cell: (worker) => <Badge health={healthOf(worker)}>{formatReason(stateOf(worker))}</Badge>,
          },
          hasReports && {
            name: 'Running',
            kind: 'number',
            cell: ({ running }) => <Figure value={running} />,
          },
          hasReports && {
            name: 'Handled',
            kind: 'number',
            cell: ({ handled }) => <Figure value={handled} />,
          },
          hasReports && { name: 'Failed', kind: 'number', cell: ({ failed }) => <Figure value={failed} /> },
          { name: 'Restarts', kind: 'number', cell: ({ restarts }) => <Figure value={restarts} /> },
          {
            name: 'Age',
            kind: 'number',
            cell: ({ startedAt }) => roughDuration(now - Date.parse(startedAt)),
          },
          hasReports && { name: 'Longest running', cell: (worker) => <LongestRunning worker={worker} /> },
          hasReports && {
            name: 'Last error',
            kind: 'wide',
            cell: (worker) => <LastError worker={worker} now={now} />,
          },
        ]}
      />
    </Card>
  );
}

/** For a worker that has nothing of the kind. One that has not answered may have. */
function None({ worker }: { worker: Worker }): VNode {
  return worker.running === undefined ? <Figure value={undefined} /> : <span class="faint">none</span>;
}

function LongestRunning({ worker }: { worker: Worker }): VNode {
  const { longestRunningSeconds: seconds, longestRunningMessageId: id } = worker;
  if (seconds === undefined) return <None worker={worker} />;
  return (
    <span class="longest one-line" title={id && visibleText(id)}>
      {formatSeconds(seconds)}
      {id && (
        <span class="faint">
          {' · id '}
          <UserText text={id} />
        </span>
      )}
    </span>
  );
}

function LastError({ worker, now }: { worker: Worker; now: number }): VNode {
  const { problem, lastError } = worker;
  if (problem) return <UserText text={problem.message} />;
  if (!lastError) return <None worker={worker} />;
  return (
    <>
      <UserText text={lastError.message} />{' '}
      <span class="faint">
        <Ago time={lastError.time} now={now} />
      </span>
    </>
  );
}
