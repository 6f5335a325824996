// Draws a load, and each contender's pods and waiting messages, over time.
import { range } from '../../test/support/basics.ts';

const [WIDTH, LEFT, RIGHT, TOP, PANEL, GAP] = [720, 44, 16, 52, 90, 34];
const COLOURS = ['#0072b2', '#d55e00', '#888888'];

const countBy = (times, at) => times.filter((time) => time <= at).length;

function seriesOf(run, seconds) {
  const startedAt = run.starts.map(({ at }) => at);
  const moments = seconds.map((second) => second * 1000);
  return {
    published: moments.map((at) => countBy(run.sentAt, at + 999) - countBy(run.sentAt, at - 1)),
    pods: moments.map((at) => run.pods.filter(({ from, to }) => from <= at + 500 && at + 500 < to).length),
    waiting: moments.map((at) => countBy(run.sentAt, at + 500) - countBy(startedAt, at + 500)),
  };
}

const text = (x, y, content, attributes = '') => `<text x="${x}" y="${y}" ${attributes}>${content}</text>`;

function panel(title, lines, top, xOf) {
  const most = Math.max(1, ...lines.flatMap(({ values }) => values));
  const yOf = (value) => Math.round(top + PANEL * (1 - value / most));
  const steps = (values) =>
    values.map((value, second) =>
      yOf(value) === yOf(values[second - 1]) ? '' : `H${xOf(second)}V${yOf(value)}`,
    );
  return [
    text(LEFT, top - 8, title),
    text(LEFT - 6, top + 4, most, 'text-anchor="end"'),
    text(LEFT - 6, top + PANEL + 4, 0, 'text-anchor="end"'),
    `<path d="M${LEFT} ${top}H${WIDTH - RIGHT}M${LEFT} ${top + PANEL}H${WIDTH - RIGHT}" stroke="#ddd"/>`,
    ...lines
      .toReversed()
      .map(
        ({ values, colour }) =>
          `<path d="M${LEFT} ${yOf(0)}${steps(values).join('')}H${WIDTH - RIGHT}" fill="none" stroke="${colour}" stroke-width="1.5"/>`,
      ),
  ];
}

export function plot(title, runsByName) {
  const runs: any[] = Object.values(runsByName);
  const end = Math.ceil(Math.max(...runs.flatMap(({ pods }) => pods.map(({ to }) => to))) / 1000) + 2;
  const series = runs.map((run) => seriesOf(run, range(end)));
  const xOf = (second) => Math.round(LEFT + ((WIDTH - LEFT - RIGHT) * second) / end);
  const lines = (name) => series.map((one, index) => ({ values: one[name], colour: COLOURS[index] }));
  const height = TOP + 3 * (PANEL + GAP);
  const tickSeconds = 30 * Math.ceil(end / 360);
  const ticks = range(Math.ceil(end / tickSeconds)).map((index) => index * tickSeconds);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    text(LEFT, 20, title, 'font-size="15" font-weight="bold"'),
    ...Object.keys(runsByName).map((name, index) =>
      text(300 + 140 * index, 20, `━ ${name}`, `fill="${COLOURS[index]}"`),
    ),
    ...panel('Messages published in a second', [{ values: series[0].published, colour: '#333' }], TOP, xOf),
    ...panel('Pods', lines('pods'), TOP + PANEL + GAP, xOf),
    ...panel('Messages waiting', lines('waiting'), TOP + 2 * (PANEL + GAP), xOf),
    ...ticks.map((second) => text(xOf(second), height - 14, `${second} s`, 'text-anchor="middle"')),
    '</svg>\n',
  ].join('\n');
}
