// Sets up uPlot. The colours are read from the page as it draws, so that the styles own them.
import uPlot from 'uplot';
import { formatClock } from '../format.ts';
import { axisTop, type Field } from './series.ts';

export interface Line {
  name: string;
  field: Field;
  /** Its class in the styles. `main` and `failure` are filled, and `second` is thin. */
  look: 'main' | 'failure' | 'second' | 'dashed';
}

export interface ChartKind {
  title: string;
  lines: Line[];
  format: (value: number) => string;
  formatTick: (value: number) => string;
  isWhole?: boolean;
  /** The value holds until the next sample. */
  isStepped?: boolean;
}

/** In seconds. The first samples are drawn in a window of this length, which they fill from the right. */
const SHORTEST_SPAN = 60;
const TICK_STEPS = [15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400];

/** A value between two gaps has no line, so it gets a dot. */
function lonePoints(plot: uPlot, line: number): number[] {
  const values = Array.from(plot.data[line] ?? [], (value) => typeof value === 'number');
  return values.flatMap((isKnown, at) => (isKnown && !values[at - 1] && !values[at + 1] ? [at] : []));
}

function clockLabels(plot: uPlot, ticks: number[]): string[] {
  const length = ticks.every((tick) => tick % 60 === 0) ? 'HH:MM'.length : undefined;
  const isCut = (tick: number): boolean => plot.valToPos(tick, 'x') > plot.bbox.width / uPlot.pxRatio - 22;
  return ticks.map((tick) => (isCut(tick) ? '' : formatClock(tick * 1000).slice(0, length)));
}

/** `host` gives the size, the text's colour and, by its border, the grid's. `swatches` give the lines' colours. */
export function createPlot(
  host: HTMLElement,
  swatches: Element[],
  { lines, formatTick, isWhole = false, isStepped }: ChartKind,
  onCursor: (index: number | undefined) => void,
): uPlot {
  const style = getComputedStyle(host);
  const axis: uPlot.Axis = {
    font: `11px ${style.fontFamily}`,
    stroke: () => style.color,
    ticks: { show: false },
  };
  const series = lines.map(({ look }, index): uPlot.Series => {
    const swatch = getComputedStyle(swatches[index] ?? host);
    const stroke = (): string => swatch.color;
    const isFilled = look === 'main' || look === 'failure';
    return {
      stroke,
      width: isFilled ? 1.75 : 1,
      pxAlign: 0,
      ...(isFilled && { fill: () => swatch.color.replace(')', ', 0.1)') }),
      ...(look === 'dashed' && { dash: [4 * devicePixelRatio, 3 * devicePixelRatio] }),
      ...(isStepped && { paths: uPlot.paths.stepped?.({ align: 1 }) }),
      points: { show: false, filter: lonePoints, size: 5, stroke, fill: stroke },
    };
  });
  const options: uPlot.Options = {
    width: host.clientWidth,
    height: host.clientHeight,
    padding: [8, 4, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, points: { show: false }, sync: { key: 'group' } },
    scales: {
      x: {
        time: false,
        // With one sample, the range that uPlot offers is padded.
        range: ({ data: [times] }) => {
          const last = times[times.length - 1] ?? 0;
          return [Math.min(times[0] ?? 0, last - SHORTEST_SPAN), last];
        },
      },
      y: { range: (_plot, _lowest, highest) => [0, axisTop(highest, isWhole)] },
    },
    axes: [
      {
        ...axis,
        size: 24,
        space: 76,
        incrs: TICK_STEPS,
        grid: { show: false },
        values: clockLabels,
      },
      {
        ...axis,
        size: 52,
        grid: { stroke: () => style.borderColor, width: 1 },
        splits: (_plot, _axis, _lowest, top) => [0, top / 2, top],
        values: (_plot, ticks) => ticks.map(formatTick),
      },
    ],
    series: [{}, ...series],
    hooks: { setCursor: [({ cursor }) => onCursor(cursor.idx ?? undefined)] },
  };
  return new uPlot(options, [[], ...lines.map(() => [])], host);
}
