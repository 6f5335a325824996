// What becomes of a message, before and after an attempt. Pure: the time and the random number are passed in.
import { formatDuration, MAX_DELAY_MS } from '../api/duration.ts';
import type { Delivery, DeadLetterInfo, AttemptCounts } from '../brokers/contract.ts';
import { backoffMs } from '../common/time.ts';
import type { Failure, Outcome } from './handlers/runner.ts';
import type { Settings } from './settings.ts';

/** One crash says little, since it counts against all that the worker held. After two, a message runs alone. */
const SUSPECT_CRASHES = 2;
/** Which leaves two crashes with no other message to blame. */
const POISON_CRASHES = 4;
const MAX_JITTER = 0.2;

export type Disposition =
  | { action: 'acknowledge' }
  | { action: 'requeue'; counts: AttemptCounts; delayMs: number }
  | ({ action: 'deadLetter' } & Pick<DeadLetterInfo, 'reason' | 'error' | 'counts'>);

/** What the retry policy goes by, besides the message itself. */
export interface RetryInputs {
  settings: Settings;
  /** Nearly everything fails, so a failure is no evidence against its message. */
  isBreakerOpen: boolean;
  /** Another message has succeeded since this one first crashed the handler, so the handler itself works. */
  othersSucceed: boolean;
  now: number;
  /** From 0 to 1. */
  random: number;
}

export function isSuspect({ crashes }: AttemptCounts): boolean {
  return crashes >= SUSPECT_CRASHES;
}

function requeueNow(counts: AttemptCounts): Disposition {
  return { action: 'requeue', counts, delayMs: 0 };
}

/** The disposition of a message that is not to run: it has expired, or its last worker died. */
export function precheck(
  { message, counts, isCrashRedelivery }: Pick<Delivery, 'message' | 'counts' | 'isCrashRedelivery'>,
  inputs: RetryInputs,
): Disposition | undefined {
  const { expireAfterMs } = inputs.settings;
  if (inputs.now - message.timestamp > expireAfterMs) {
    const error = `The message is older than expireAfter, which is ${formatDuration(expireAfterMs)}`;
    return { action: 'deadLetter', reason: 'expired', error, counts };
  }
  // The count is stored before the message runs again, since that run may end this process too.
  if (!isCrashRedelivery) return undefined;
  // A process that has just started knows of no success, but the pauses between restarts outlast a brief outage.
  const error = 'The worker died while it held the message';
  return afterCrash(counts, counts.crashes + 1, error, { ...inputs, othersSucceed: true });
}

export function dispositionOf(outcome: Outcome, counts: AttemptCounts, inputs: RetryInputs): Disposition {
  switch (outcome.kind) {
    case 'done':
      return { action: 'acknowledge' };
    case 'unstarted':
      return requeueNow(counts);
    case 'crashed':
      return afterCrash(counts, Math.max(counts.crashes + 1, SUSPECT_CRASHES), outcome.error, inputs);
    case 'failed':
      return afterFailure(outcome, counts, inputs);
  }
}

function afterCrash(before: AttemptCounts, crashes: number, error: string, inputs: RetryInputs): Disposition {
  const { settings, isBreakerOpen, othersSucceed } = inputs;
  // A crash is this message's failure only when it was running alone.
  if (!isSuspect(before)) return requeueNow({ ...before, crashes });
  const counts = { failures: before.failures + 1, crashes };
  if (
    crashes >= POISON_CRASHES &&
    !isBreakerOpen &&
    (othersSucceed || counts.failures >= settings.attempts)
  ) {
    return { action: 'deadLetter', reason: 'poison', error, counts };
  }
  return retry(counts, inputs);
}

function afterFailure(failure: Failure, before: AttemptCounts, inputs: RetryInputs): Disposition {
  const { settings, isBreakerOpen } = inputs;
  const { error, permanent, mayBeOutage, retryAfterMs } = failure;
  const counts = { failures: before.failures + 1, crashes: 0 };
  if (permanent && !(isBreakerOpen && mayBeOutage))
    return { action: 'deadLetter', reason: 'permanent-error', error, counts };
  if (counts.failures >= settings.attempts && !isBreakerOpen)
    return { action: 'deadLetter', reason: 'attempts-exhausted', error, counts };
  return retry(counts, inputs, retryAfterMs);
}

function retry(counts: AttemptCounts, inputs: RetryInputs, retryAfterMs?: number): Disposition {
  const { settings, isBreakerOpen, random } = inputs;
  const backoff = { firstMs: settings.backoffMs, maxMs: Math.max(settings.backoffMs, settings.maxBackoffMs) };
  const delayMs = retryAfterMs ?? backoffMs(counts.failures, backoff) * (1 + MAX_JITTER * random);
  return {
    action: 'requeue',
    counts: isBreakerOpen ? { ...counts, failures: counts.failures - 1 } : counts,
    delayMs: Math.min(Math.ceil(delayMs), MAX_DELAY_MS),
  };
}
