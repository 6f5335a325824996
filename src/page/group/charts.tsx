import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import type uPlot from 'uplot';
import type { Sample } from '../../console/api.ts';
import { formatClock, formatCompact, formatMs, formatNumber, formatRate } from '../format.ts';
import { Figure } from '../parts/figure.tsx';
import { onThemeChange } from '../theme.tsx';
import { createPlot, type ChartKind } from './plot.ts';
import { describeLine, valuesOf, withGaps } from './series.ts';

const NUMBERS = { format: formatNumber, formatTick: formatCompact };
const RATES = { format: formatRate, formatTick: formatCompact };
const KINDS: ChartKind[] = [
  {
    ...NUMBERS,
    title: 'Backlog',
    isWhole: true,
    lines: [
      { name: 'Waiting', field: 'waiting', look: 'main' },
      { name: 'Running', field: 'running', look: 'second' },
      { name: 'Delayed', field: 'delayed', look: 'dashed' },
    ],
  },
  { ...RATES, title: 'Rate', lines: [{ name: 'Handled/s', field: 'handledPerSecond', look: 'main' }] },
  { ...RATES, title: 'Failures', lines: [{ name: 'Failed/s', field: 'failedPerSecond', look: 'failure' }] },
  {
    title: 'Handling time',
    format: formatMs,
    formatTick: formatMs,
    lines: [{ name: 'Mean', field: 'handlingMs', look: 'main' }],
  },
  {
    ...NUMBERS,
    title: 'Workers',
    isWhole: true,
    isStepped: true,
    lines: [
      { name: 'Ready', field: 'readyReplicas', look: 'main' },
      { name: 'Wanted', field: 'desiredReplicas', look: 'dashed' },
    ],
  },
];

const isKnown = ({ lines }: ChartKind, samples: Sample[]): boolean =>
  lines.some(({ field }) => valuesOf(samples, field).length > 0);

export function Charts({ history, isScaleOnly }: { history: Sample[]; isScaleOnly: boolean }): VNode {
  const samples = useMemo(() => withGaps(history), [history]);
  return (
    <section class="charts" aria-label="Charts">
      {KINDS.filter((kind) => !isScaleOnly || isKnown(kind, samples)).map((kind) => (
        <Chart key={kind.title} kind={kind} samples={samples} />
      ))}
    </section>
  );
}

function Chart({ kind, samples }: { kind: ChartKind; samples: Sample[] }): VNode {
  const { title, lines, format } = kind;
  const legend = useRef<HTMLDListElement>(null);
  const host = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot>(null);
  const [cursor, setCursor] = useState<number>();

  useLayoutEffect(() => {
    const element = host.current;
    if (!element) return undefined;
    const made = createPlot(
      element,
      [...(legend.current?.querySelectorAll('.swatch') ?? [])],
      kind,
      setCursor,
    );
    plot.current = made;
    const stop = new AbortController();
    onThemeChange(() => made.redraw(), stop.signal);
    const resizes = new ResizeObserver(() =>
      made.setSize({ width: element.clientWidth, height: element.clientHeight }),
    );
    resizes.observe(element);
    return () => {
      stop.abort();
      resizes.disconnect();
      made.destroy();
    };
  }, [kind]);

  useLayoutEffect(() => {
    const columns = lines.map(({ field }) => samples.map((sample) => sample[field] ?? null));
    plot.current?.setData([samples.map(({ at }) => at / 1000), ...columns]);
  }, [lines, samples]);

  const pointed = cursor === undefined ? undefined : samples[cursor];
  const sample = pointed ?? samples.at(-1);
  const words = lines.map(({ name, field }) => `${name}: ${describeLine(samples, field, format)}.`);
  const hasLines = isKnown(kind, samples);
  return (
    <div class="card chart">
      <div class="row spread">
        <h2>{title}</h2>
        {pointed && <span class="detail">{formatClock(pointed.at)}</span>}
      </div>
      <dl class="legend" ref={legend}>
        {lines.map(({ name, field, look }) => (
          <div key={field}>
            <dt>
              <span class={`swatch ${look} ${valuesOf(samples, field).some(Boolean) ? '' : 'is-zero'}`} />
              {name}
            </dt>
            <dd>
              <Figure value={sample?.[field]} format={format} />
            </dd>
          </div>
        ))}
      </dl>
      <div
        class={hasLines ? 'plot' : 'plot is-empty'}
        ref={host}
        role="img"
        aria-label={`${title}. ${words.join(' ')}`}
      />
      {!hasLines && <p class="no-lines faint">Nothing measured yet</p>}
    </div>
  );
}
