// A report for a person to read. Pure.
import { styleText } from 'node:util';
import { describeTarget } from '../../api/scale-target.ts';
import { alignColumns } from '../../common/terminal.ts';
import { oneLine, roughDuration } from '../../common/text.ts';
import type { GroupReport } from './report.ts';

const BARS = '▁▂▃▄▅▆▇█';
export const GRAPH_WIDTH = 60;
const ROWS_SHOWN = 5;
/** Wide enough for the usual reasons, so that rows that are written later line up. */
const STATUS_HEADING = 'STATUS'.padEnd(13);
const HEADINGS = [
  'NAME',
  STATUS_HEADING,
  'WAITING',
  'RUNNING',
  'HANDLED/S',
  'DRAIN',
  'WORKERS',
  'DEAD',
  'DELAYED',
  'BLOCKED',
  'OLDEST',
  'WARNINGS',
];

const figure = (value: number | undefined): string =>
  value?.toLocaleString('en', { maximumSignificantDigits: 15 }) ?? '?';
const plusOf = ({ waitingCapped }: GroupReport): string => (waitingCapped ? '+' : '');
const duration = (seconds: number | undefined): string =>
  seconds === undefined ? '?' : roughDuration(seconds * 1000);
const sizeOf = ({ readyReplicas, desiredReplicas }: GroupReport): string =>
  readyReplicas === undefined ? '?' : `${readyReplicas}/${desiredReplicas}`;
/** Delayed messages come on top of it. */
const drainTime = ({ drainSeconds, delayed }: GroupReport): string =>
  duration(drainSeconds) + (drainSeconds && delayed ? '+' : '');

/** `history` has the reports to draw, the oldest first. */
export function describeReport(report: GroupReport, history: GroupReport[] = []): string[] {
  const { scaleTargetRef: target, verdict, flow, workers, events, blindSpots } = report;
  const age = (time: string): string => roughDuration(Date.parse(report.time) - Date.parse(time));
  const graph = (field: 'waiting' | 'handledPerSecond' | 'readyReplicas'): string =>
    history.length > 0 ? styleText('cyan', sparkline(history.map((past) => past[field]))) : '';
  const errors = workers.flatMap(({ name, lastError }) => (lastError ? [{ name, ...lastError }] : []));
  const isMixed = workers.some(({ revision }) => revision !== undefined && revision !== report.revision);
  return [
    `${styleText('bold', `${report.namespace}/${report.name}`)} on ${oneLine(report.source)}${target ? `, scaling ${describeTarget(target)}` : ''}`,
    ...wrap(`${verdict.reason}: ${verdict.message}`).map((line) =>
      styleText(verdict.isWell ? 'green' : 'red', line),
    ),
    ...report.warnings
      .flatMap(({ reason, message }) => wrap(`${reason}: ${message}`))
      .map((line) => styleText('yellow', line)),
    '',
    ...alignColumns(
      [
        ['Waiting', figure(report.waiting) + plusOf(report), graph('waiting')],
        ['Handled/s', figure(report.handledPerSecond), graph('handledPerSecond')],
        ['Workers', sizeOf(report), graph('readyReplicas')],
        ['Running', figure(report.running)],
        ['Blocked', figure(report.blocked)],
        ['Delayed', figure(report.delayed)],
        ['Oldest waiting', duration(report.oldestWaitingSeconds)],
        ['Longest running', duration(report.longestRunningSeconds)],
        ['Time to drain', drainTime(report)],
        ['Dead letters', figure(report.deadLetters)],
        ...(flow?.ratePerSecond ? [['Rate limit/s', figure(flow.ratePerSecond)]] : []),
        // Most figures come from Drover's worker, so a scale-only group shows only those that it has.
      ].filter(([name, value]) => !target || name === 'Waiting' || value !== '?'),
      (column) => column === 1,
    ),
    ...(report.explanation ? ['', ...wrap(report.explanation)] : []),
    ...describeRevision(report),
    ...(report.lastError && !verdict.message.includes(report.lastError)
      ? ['', ...wrap(`Recent error: ${report.lastError}`)]
      : []),
    ...section(
      ['TENANT', 'RUNNING', 'WAITING'],
      (flow?.busiestTenants ?? []).map(({ name, running, waiting }) => [
        name || '(none)',
        figure(running),
        figure(waiting),
      ]),
    ),
    ...section(
      ['AGO', 'WORKER', 'LAST ERROR'],
      errors
        .toSorted((a, b) => a.time.localeCompare(b.time))
        .slice(-ROWS_SHOWN)
        .map(({ time, name, message }) => [age(time), name, message]),
    ),
    ...section(
      ['AGO', 'EVENT', 'MESSAGE'],
      events.slice(-ROWS_SHOWN).map(({ time, reason, message }) => [age(time), reason, message]),
    ),
    // Last, since a terminal may have no room for all of them.
    ...section(
      [
        'WORKER',
        'STATE',
        'RUNNING',
        'HANDLED',
        'FAILED',
        'RESTARTS',
        'AGE',
        ...(isMixed ? ['REVISION'] : []),
      ],
      workers.map(({ name, state, problem, running, handled, failed, restarts, startedAt, revision }) => [
        name,
        problem?.reason ?? state,
        ...[running, handled, failed, restarts].map(figure),
        age(startedAt),
        ...(isMixed ? [revision ?? '?'] : []),
      ]),
    ),
    ...blindSpots.flatMap((note) => ['', styleText('dim', oneLine(note))]),
  ];
}

function describeRevision({ revision, rollout, verdict }: GroupReport): string[] {
  if (!revision) return [];
  const lines = ['', `Revision: ${oneLine(revision)}`];
  if (!rollout || rollout.phase === 'Complete') return lines;
  const why = verdict.message.includes(rollout.message) ? '' : rollout.message;
  return [...lines, ...wrap(`Rollout of ${rollout.latest}: ${rollout.phase}. ${why}`)];
}

/** One row for each, under a heading. */
export function tabulate(reports: GroupReport[], withNamespace: boolean): string[] {
  const rows = reports.map((report) => [
    report.namespace,
    report.name,
    report.verdict.reason,
    `${report.waiting ?? '?'}${plusOf(report)}`,
    ...[report.running, report.handledPerSecond].map((value) => String(value ?? '?')),
    drainTime(report),
    sizeOf(report),
    ...[report.deadLetters, report.delayed, report.blocked].map((value) =>
      String(value ?? (report.scaleTargetRef ? '-' : '?')),
    ),
    duration(report.oldestWaitingSeconds),
    report.warnings.map(({ reason }) => reason).join(',') || '-',
  ]);
  return table([['NAMESPACE', ...HEADINGS], ...rows].map((row) => row.slice(withNamespace ? 0 : 1)));
}

/** A live view cuts off what is too wide, and the advice comes last. */
function wrap(text: string): string[] {
  return (oneLine(text).match(/\S.{0,79}(?= |$)|\S+/g) ?? []).map((line) => line.trimEnd());
}

function table([headings = [], ...rows]: string[][]): string[] {
  return alignColumns([headings, ...rows.map((row) => row.map((cell) => oneLine(cell)))]);
}

function section(headings: string[], rows: string[][]): string[] {
  if (rows.length === 0) return [];
  const [heading = '', ...lines] = table([headings, ...rows]);
  return ['', styleText('bold', heading), ...lines];
}

/** Only nothing gets the lowest bar. */
export function sparkline(values: (number | undefined)[]): string {
  const top = Math.max(Number.MIN_VALUE, ...values.map((value) => value ?? 0));
  return values
    .map((value) => (value === undefined ? ' ' : BARS[Math.ceil((value / top) * (BARS.length - 1))]))
    .join('');
}
