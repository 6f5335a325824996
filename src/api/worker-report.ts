import * as z from 'zod';
import { MAX_MARKS } from './trial.ts';

const milliseconds = z.number().min(0).max(Number.MAX_SAFE_INTEGER);
const problem = z.object({ reason: z.string().regex(/^[A-Z][A-Za-z]{0,63}$/), message: z.string() });
const messages = z.int().min(0).max(Number.MAX_SAFE_INTEGER);
const share = z.number().min(0).max(1);

const limits = z.object({
  /** What it may be using of the rates, and of a tenant's concurrency. */
  share,
  tenantSlots: z.int().min(0).max(1_000_000),
  wantedShare: share,
  /** The limit that has held messages back from a free slot for much of the last seconds. */
  throttledBy: z.enum(['rateLimit', 'tenants.rateLimit', 'tenants.concurrency']).optional(),
  /** Messages that it holds until they may start. `running` leaves them out. */
  queued: messages,
  /** Those that it has moved aside, and that are not due yet. */
  movedAside: messages,
  /** The time for which it has held messages back though a slot was free. */
  throttledMs: milliseconds,
  /** The group's rate in this worker, given or learnt. Absent while there is none. */
  perSecond: z.number().min(0).optional(),
  /** It has started messages so lately that a new worker's first would break the rate. */
  isRefilling: z.boolean(),
  /** The slots that the tenants with work here can use over all workers, if their limits bound that. */
  tenantsCanUse: z.number().min(0).optional(),
  busiest: z.array(z.object({ name: z.string(), running: messages, waiting: messages })).max(10),
});

/** A short digest of a message's id. */
const mark = z.string().regex(/^[\w-]{1,16}$/);

const trial = z.object({
  /** From the new revision: the latest messages to fail for the first time, and how often it has handed any back. */
  failed: z.array(mark).max(MAX_MARKS),
  handedBack: messages,
  /** From the stable one: what became of the messages that its orders name. */
  outcomes: z.array(z.object({ mark, isHandled: z.boolean() })).max(MAX_MARKS),
  /** The calls that have succeeded, by the bucket of their time. */
  times: z.record(z.string().regex(/^(0|[1-9]\d?|1\d\d)$/), messages),
});

/**
 * What a worker serves at /status. It runs beside the user's code, so nothing in it is trusted.
 * A user's image can hold an older worker, which lacks `finished` and the fields after it.
 */
export const workerReportSchema = z.object({
  /** Messages taken from the broker and not yet settled. */
  running: z.int().min(0).max(1_000_000),
  /** Since the worker last held a message; absent if it never has. */
  idleForMs: milliseconds.optional(),
  /** Attempts that have succeeded and failed in this process, and the messages that it has dead-lettered. */
  handled: z.int().min(0),
  failed: z.int().min(0),
  deadLettered: z.int().min(0),
  problem: problem.optional(),
  /** Messages that this process has acknowledged, dead-lettered or set aside for a retry. */
  finished: z.int().min(0).optional(),
  /** The time for which it has held each message, summed, those that it still holds included. */
  busyMs: milliseconds.optional(),
  /** Since it took its first message. */
  workingForMs: milliseconds.optional(),
  /** Of those that it holds, the messages that the handler is working on. */
  attempting: z.int().min(0).optional(),
  /** How far the attempt that is furthest past its timeout is past it. */
  overdueMs: milliseconds.optional(),
  /** How many messages it has room for, while large bodies or its handler make that fewer than `concurrency`. */
  slots: z.int().min(1).max(1_000_000).optional(),
  /** Why the latest attempt to fail did so. */
  lastError: z.object({ message: z.string(), time: z.string() }).optional(),
  /** The commonest error among the attempts that failed lately. */
  commonError: z.string().optional(),
  /** For how long the oldest attempt has run, and how many have run for at least half of that. */
  longestRunning: z
    .object({ ms: milliseconds, count: z.int().min(1).max(1_000_000), messageId: z.string().optional() })
    .optional(),
  /** What is amiss, though the worker goes on at full speed. */
  warning: problem.optional(),
  /** Retries wait out an outage, and only this worker knows for how long they have. So it is not idle. */
  inOutage: z.boolean().optional(),
  /** Where the source's count lags: it asks for messages, and the source has no backlog to give it. */
  isCaughtUp: z.boolean().optional(),
  /** In a group with `rateLimit` or `tenants`. */
  limits: limits.optional(),
  /** As `failed`, but a crash or a whole batch counts once, and messages that had failed before are left out. */
  failures: z.object({ first: messages }).optional(),
  /** While a canary is on trial. */
  trial: trial.optional(),
});

export type WorkerReport = z.output<typeof workerReportSchema>;
export type TrialReport = z.output<typeof trial>;
export type LimitsReport = z.output<typeof limits>;
