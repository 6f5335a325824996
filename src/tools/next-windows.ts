// What `drover validate` shows of a schedule, since a valid cron expression may still not be the one that was meant.
import { count } from '../common/text.ts';
import type { GroupPlan } from '../files/plan.ts';
import { describeWindow, nextWindows } from '../scaling/windows.ts';

const SHOWN = 3;

interface ShownWindow {
  group: string;
  start: string;
  end: string;
  timeZone: string;
  minReplicas: number;
  message: string;
}

export function windowsOf(groups: ReadonlyMap<string, GroupPlan>, now: number): ShownWindow[] {
  return [...groups].flatMap(([group, { spec }]) =>
    nextWindows(spec.scaling.schedule ?? [], now, SHOWN).map((window) => {
      const { timeZone, minReplicas } = window.entry;
      const [start, end] = [new Date(window.start).toISOString(), new Date(window.end).toISOString()];
      const message = `at least ${count(minReplicas, 'worker')} ${describeWindow(window)}`;
      return { group, start, end, timeZone, minReplicas, message };
    }),
  );
}
