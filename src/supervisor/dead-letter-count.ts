import type { Monitor } from '../brokers/contract.ts';
import { sum } from '../common/numbers.ts';
import type { Reading } from '../scaling/observation.ts';

/** Asking for a dead-letter queue that does not exist yet puts an error in the broker's log, so that is done seldom. */
const INTERVAL_MS = { some: 5000, noneWithWorkers: 60_000, none: 600_000 };

/** The number of dead letters, read again when it is likely to have changed. */
export class DeadLetterCount {
  value: number | undefined;
  private last: { at: number; reported: number; hadWorkers: boolean } | undefined;

  async refresh(monitor: Monitor, readings: Reading[], now: number): Promise<void> {
    const reported = sum(readings.map(({ report }) => report?.deadLettered ?? 0));
    const hadWorkers = readings.length > 0;
    const { last } = this;
    const intervalMs =
      INTERVAL_MS[this.value ? 'some' : last?.hadWorkers || hadWorkers ? 'noneWithWorkers' : 'none'];
    if (last && last.reported === reported && now - last.at < intervalMs) {
      last.hadWorkers ||= hadWorkers;
      return;
    }
    this.last = { at: now, reported, hadWorkers };
    this.value = await monitor.deadLetters().catch(() => undefined);
  }
}
