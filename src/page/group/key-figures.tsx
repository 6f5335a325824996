import type { VNode } from 'preact';
import { formatNumber, formatRate, formatSeconds } from '../format.ts';
import { Figure } from '../parts/figure.tsx';
import { WorkersFigure } from '../parts/workers-figure.tsx';
import type { Report } from './report.ts';

interface KeyFigure {
  name: string;
  value: number | undefined;
  shown?: VNode;
  note?: string | undefined;
}

/** Nothing, for a figure that is zero or unknown. */
const note = (value: number | undefined, words: (value: number) => string): string | undefined =>
  value ? words(value) : undefined;

export function KeyFigures({ report }: { report: Report }): VNode {
  const { waiting, waitingCapped, drainSeconds } = report;
  const figures: KeyFigure[] = [
    {
      name: 'Waiting',
      value: waiting,
      shown: <Figure value={waiting} isCapped={waitingCapped} />,
      note: note(report.oldestWaitingSeconds, (age) => `oldest ${formatSeconds(age)}`),
    },
    {
      name: 'Running',
      value: report.running,
      note: note(
        report.running === 0 ? undefined : report.longestRunningSeconds,
        (age) => `longest ${formatSeconds(age)}`,
      ),
    },
    ...(report.blocked
      ? [
          {
            name: 'Blocked',
            value: report.blocked,
            note: note(report.longestChain?.length, (length) => `longest line ${formatNumber(length)}`),
          },
        ]
      : []),
    { name: 'Delayed', value: report.delayed },
    { name: 'Dead letters', value: report.deadLetters },
    {
      name: 'Handled/s',
      value: report.handledPerSecond,
      shown: <Figure value={report.handledPerSecond} format={formatRate} />,
      note: note(report.failedPerSecond, (rate) => `${formatRate(rate)} failed/s`),
    },
    { name: 'Workers', value: report.readyReplicas, shown: <WorkersFigure of={report} /> },
    {
      name: 'Time to drain',
      value: drainSeconds,
      shown: (
        <Figure
          value={drainSeconds}
          format={formatSeconds}
          isCapped={Boolean(drainSeconds && report.delayed)}
        />
      ),
    },
  ];
  // Most figures come from Drover's worker, so a scale-only group shows only those that it has.
  const shown = figures.filter(
    ({ name, value }) => !report.scaleTargetRef || name === 'Waiting' || value !== undefined,
  );
  return (
    <dl class="card key-figures">
      {shown.map((figure) => (
        <div key={figure.name}>
          <dt>{figure.name}</dt>
          <dd class="key-figure">{figure.shown ?? <Figure value={figure.value} />}</dd>
          <dd class="detail">{figure.note}</dd>
        </div>
      ))}
    </dl>
  );
}
