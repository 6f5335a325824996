import { ProblemError } from '../common/problem.ts';
import { count } from '../common/text.ts';
import type { Group } from '../tools/group.ts';
import { StatusReader } from '../tools/status/reader.ts';
import type { GroupReport } from '../tools/status/report.ts';
import type { GroupList } from './api.ts';
import { shownProblem } from './failure.ts';
import { History, sampleOf } from './history.ts';

/** For this long after a page has asked, the group's workers and events are read too. */
const WATCHED_MS = 6000;
const NEW_DEAD_LETTERS_MS = 600_000;

/** One group's latest report and its history, which all pages share. */
export class TrackedGroup {
  readonly history: History;
  group: Group;
  report: GroupReport | undefined;
  /** Set while readings fail. */
  stale: GroupList['stale'];
  private readonly stop: AbortSignal;
  private reader: StatusReader;
  private reading: Promise<void> | undefined;
  private watchedUntil = 0;
  /** What the latest reading was begun with. */
  private begun = { inDetail: false, changes: 0 };
  private changes = 0;
  /** The count of dead letters before it began to grow, and when it last did. */
  private deaths: { from: number; at: number } | undefined;

  constructor(group: Group, intervalMs: number, stop: AbortSignal) {
    this.group = group;
    this.stop = stop;
    this.history = new History(intervalMs);
    this.reader = this.newReader();
  }

  /** An edit to the files makes a new group, whose source may be another. */
  follow(group: Group): void {
    if (group === this.group) return;
    void this.close();
    this.group = group;
    this.reader = this.newReader();
    this.noteChange();
  }

  /** The next page to ask gets a new reading. */
  noteChange(): void {
    this.changes++;
  }

  /** Joins the reading that is under way, if there is one. */
  read(): Promise<void> {
    return (this.reading ??= this.readOnce().finally(() => (this.reading = undefined)));
  }

  /** The report in detail, for a page that will ask again. */
  async watch(): Promise<GroupReport> {
    this.watchedUntil = performance.now() + WATCHED_MS;
    const { changes } = this;
    while (!this.begun.inDetail || this.begun.changes < changes) {
      await this.read();
      this.watchedUntil = performance.now() + WATCHED_MS;
    }
    return this.latest();
  }

  async latest(): Promise<GroupReport> {
    if (!this.report) await this.read();
    if (this.report) return this.report;
    throw new ProblemError(this.stale?.problem.reason ?? 'Failed', this.stale?.problem.message ?? '');
  }

  async close(): Promise<void> {
    const { reader } = this;
    // A reading that is under way may yet open a session. As the process ends, that is not worth the wait.
    if (!this.stop.aborted) await this.reading;
    await reader.close();
  }

  private newReader(): StatusReader {
    return new StatusReader(this.group, { probe: false, inBackground: true, stop: this.stop });
  }

  /** A group that has given up on its messages is idle, and would look well. */
  private withNewDeadLetters(report: GroupReport): GroupReport {
    const [{ deadLetters }, before, now] = [report, this.report?.deadLetters, performance.now()];
    if (deadLetters === undefined) return report;
    if (now - (this.deaths?.at ?? now) > NEW_DEAD_LETTERS_MS || deadLetters <= (this.deaths?.from ?? 0))
      this.deaths = undefined;
    if (before !== undefined && deadLetters > before)
      this.deaths = { from: this.deaths?.from ?? before, at: now };
    if (!this.deaths) return report;
    const message = `It has lately gained ${count(deadLetters - this.deaths.from, 'dead letter')}.`;
    return { ...report, warnings: [...report.warnings, { reason: 'NewDeadLetters', message }] };
  }

  private async readOnce(): Promise<void> {
    const begun = { inDetail: performance.now() < this.watchedUntil, changes: this.changes };
    try {
      this.report = this.withNewDeadLetters(await this.reader.report(begun.inDetail));
      this.stale = undefined;
    } catch (error) {
      const since = this.stale?.since ?? this.report?.time ?? new Date().toISOString();
      this.stale = { since, problem: shownProblem(error) };
    }
    this.begun = begun;
    this.history.add(sampleOf(this.stale ? undefined : this.report, Date.now()));
  }
}
