// Plain counters, written out at each scrape. prom-client would add to every start, and hash labels for every message.
import type { LimitsReport } from '../api/worker-report.ts';
import { familyText, groupLabels } from '../common/metrics-text.ts';
import type { Disposition } from './disposition.ts';
import { Histogram } from './histogram.ts';
import type { Job } from './job.ts';

const HANDLING_BOUNDS = [
  0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 3600,
];
/** A wait compares two machines' clocks, so finer ones would say nothing. */
const WAIT_BOUNDS = [0.05, 0.25, 1, 2.5, 5, 10, 30, 60, 120, 300, 900, 3600, 21_600, 86_400];
const BATCH_BOUNDS = [1, 2, 5, 10, 25, 50, 100, 250, 500, 1000];

type MessageResult = 'done' | 'retried' | 'dead_lettered' | 'returned';

/** A message that goes back just as it came is returned. Any other has failed, or was held in a crash. */
export function resultOf(disposition: Disposition, { counts: before }: Job): MessageResult {
  if (disposition.action === 'acknowledge') return 'done';
  if (disposition.action === 'deadLetter') return 'dead_lettered';
  const { counts, error } = disposition;
  const isUnchanged = counts.failures === before.failures && counts.crashes === before.crashes;
  return isUnchanged && error === undefined ? 'returned' : 'retried';
}

interface Gauges {
  running: number;
  concurrency: number;
  limits?: LimitsReport | undefined;
  hasBatches: boolean;
  /** Only of a handler that the worker keeps running. */
  crashes: number | undefined;
  droppedSpans: number | undefined;
}

/** What a worker tells Prometheus. */
export class WorkerMetrics {
  deferred = 0;
  movedAside = 0;
  readonly batchSizes = new Histogram(BATCH_BOUNDS);
  private readonly labels: string;
  private readonly messages = { done: 0, retried: 0, dead_lettered: 0, returned: 0 };
  private readonly handling = new Histogram(HANDLING_BOUNDS);
  private readonly wait = new Histogram(WAIT_BOUNDS);

  constructor(group: { name: string; namespace: string }) {
    this.labels = groupLabels(group);
  }

  count(result: MessageResult): void {
    this.messages[result]++;
  }

  observeHandling(ms: number): void {
    this.handling.observe(ms / 1000);
  }

  /** A publisher's clock may be ahead, and a sum that fell would read as a restart. */
  observeWait(ms: number): void {
    this.wait.observe(Math.max(0, ms) / 1000);
  }

  render({ running, concurrency, limits, hasBatches, crashes, droppedSpans }: Gauges): string {
    const { labels } = this;
    const outcomes = Object.entries(this.messages).map(
      ([result, count]) => `{${labels},outcome="${result}"} ${count}`,
    );
    const one = (value: number | undefined): string[] =>
      value === undefined ? [] : [`{${labels}} ${value}`];
    const batchSizes = hasBatches ? this.batchSizes.samples(labels) : [];
    const [movedAside, throttled] = limits ? [this.movedAside, limits.throttledMs / 1000] : [];
    return [
      family('messages_total', 'counter', 'Messages, by what became of them.', outcomes),
      family('handling_seconds', 'histogram', 'How long an attempt took.', this.handling.samples(labels)),
      family(
        'wait_seconds',
        'histogram',
        'From the timestamp to the first attempt.',
        this.wait.samples(labels),
      ),
      family('batch_size', 'histogram', 'Messages in a call of the handler.', batchSizes),
      family('running', 'gauge', 'Attempts that run now.', one(running)),
      family('concurrency', 'gauge', 'The most attempts that may run at once.', one(concurrency)),
      family('deferred_total', 'counter', 'Attempts that ended in a deferral.', one(this.deferred)),
      family(
        'handler_crashes_total',
        'counter',
        "Deaths of the handler's thread or processes.",
        one(crashes),
      ),
      family('spans_dropped_total', 'counter', 'Spans that did not reach the collector.', one(droppedSpans)),
      family('moved_aside_total', 'counter', 'Messages sent back to wait for their turn.', one(movedAside)),
      family(
        'throttled_seconds_total',
        'counter',
        'Time in which a limit held messages back.',
        one(throttled),
      ),
      family('queued', 'gauge', 'Messages held until a limit lets them start.', one(limits?.queued)),
    ].join('');
  }
}

/** One with no samples is of something that the group does not use. */
function family(shortName: string, type: string, help: string, samples: string[]): string {
  return samples.length > 0 ? familyText(`drover_worker_${shortName}`, type, help, samples) : '';
}
