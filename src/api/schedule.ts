import * as z from 'zod';
import { CRON, nextTimes } from './cron.ts';
import { duration, withRules } from './fields.ts';

const MOST_WINDOWS = 20;
/** Abbreviations are left out, since they mislead: to Node, BST is the time in Bangladesh. */
const ZONE = '^(UTC|GMT|[A-Z][A-Za-z]+(/[A-Z][-+_A-Za-z0-9]*)+)$';

function isTimeZone(name: string): boolean {
  try {
    const known = new Intl.DateTimeFormat('en', { timeZone: name }).resolvedOptions().timeZone;
    // Node overlooks a letter in the wrong case, and Kubernetes does not.
    return new RegExp(ZONE).test(name) && (known === name || known.toLowerCase() !== name.toLowerCase());
  } catch {
    return false;
  }
}

/** What is wrong with an expression of the right form, which CEL cannot tell. */
function faultOf(expression: string): string | undefined {
  try {
    if (nextTimes(expression, 'UTC', 0, 1).length > 0) return undefined;
    return 'never comes: name a day that one of its months has';
  } catch {
    return 'must have ranges that go upwards, such as 22-23,0-5 for 22-5, and no step that is larger than its field';
  }
}

const start = withRules(z.string().max(128), {
  cel: `self.lowerAscii().matches('${CRON}')`,
  holds: (text) => new RegExp(CRON, 'i').test(text),
  message:
    'must be a cron expression such as "0 9 * * 1-5" or @daily, with five fields: minute (0-59), hour (0-23), day (1-31), month (1-12) and weekday (0-6)',
}).superRefine((expression, context) => {
  const message = faultOf(expression);
  if (message) context.addIssue({ code: 'custom', message });
});

const timeZone = withRules(z.string().max(64), {
  // An unknown zone is an error in CEL, which the API server reports with this message.
  cel: `self.matches('${ZONE}') && timestamp('2000-01-01T00:00:00Z').getHours(self) >= 0`,
  holds: isTimeZone,
  message: 'must be UTC or a name from the tz database, such as Europe/Berlin or America/New_York',
});

const window = z.strictObject({
  start: start.describe('When the window opens, as a cron expression such as "0 9 * * 1-5".'),
  duration: duration({ minMs: 60_000, maxDays: 366 }).describe(
    "How long it stays open, by the zone's clocks: 8h from 22:00 is until 6:00, even on a night when they change.",
  ),
  timeZone: timeZone.default('UTC').describe('The time zone of start, such as Europe/Berlin.'),
  minReplicas: z.int().min(1).max(10_000).describe('The fewest workers while it is open.'),
});

export const scheduleSchema = z
  .array(window)
  .max(MOST_WINDOWS)
  .optional()
  .describe(
    'Windows of time with a higher minimum. Their workers start early, to be ready as they open. Where they overlap, the largest wins.',
  );

export type ScheduleEntry = z.output<typeof window>;
