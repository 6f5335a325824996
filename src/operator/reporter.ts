import { isDeepStrictEqual } from 'node:util';
import { recoveredEvent, scaledEvent, type GroupEvent } from '../api/group-state.ts';
import { API_VERSION, KIND } from '../api/names.ts';
import { readyOf, type Status } from '../api/status.ts';
import { messageOf, type Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import { timestamp } from '../common/time.ts';
import { hasStatus } from '../kube/client.ts';
import type { Owner } from '../kube/manifests/metadata.ts';
import { EVENTS, GROUPS, keyOf, pathOf } from '../kube/resources.ts';
import { ageMs, ageToleranceMs, isAboutSameAge } from '../supervisor/details.ts';
import { isAboutSameRate } from '../supervisor/throughput.ts';
import { newWarnings } from '../supervisor/view.ts';
import type { ClusterAccess } from './cluster.ts';
import { CountsPace } from './counts-pace.ts';

const EVENT_BURST = 25;
const EVENT_INTERVAL_MS = 10_000;

const pace = new CountsPace();

/** The one place that writes a group's status and Events. */
export class Reporter {
  /** The status as last written. */
  status: Status | undefined;
  private readonly cluster: ClusterAccess;
  private readonly owner: Owner;
  private writtenAt = -Infinity;
  private heldUntil = -Infinity;
  /** The last fault since the group was Ready. */
  private fault: string | undefined;
  /** When each kind's allowance is whole again. Apart, so that scaling never crowds out a warning. */
  private readonly refilledAt = { Normal: 0, Warning: 0 };

  constructor(cluster: ClusterAccess, owner: Owner, status: Status | undefined) {
    this.cluster = cluster;
    this.owner = owner;
    this.status = status;
  }

  /** Whether new counts wait for their turn, at which the status is to be offered again. */
  get holdsCounts(): boolean {
    return performance.now() < this.heldUntil;
  }

  /**
   * Writes the status if it has changed. Gives the time until it should be offered again.
   * `announcesSize` has a new size make an Event.
   */
  async publish(status: Status, announcesSize = true): Promise<number> {
    const next = JSON.parse(JSON.stringify(status)) as Status;
    const previous = this.status;
    this.heldUntil = -Infinity;
    if (previous && isAboutSame(previous, next)) return lastsMs(previous);
    if (previous && isDeepStrictEqual(withoutCounts(next), withoutCounts(previous))) {
      const now = performance.now();
      const dueAt = this.writtenAt + pace.intervalMs(this.owner.uid, now);
      if (now < dueAt) {
        this.heldUntil = dueAt;
        return dueAt - now;
      }
    }

    const object = { apiVersion: API_VERSION, kind: KIND, metadata: this.owner, status: next };
    await this.cluster.kube.apply(GROUPS, object, { subresource: '/status' }).catch((error: unknown) => {
      // The group has just been deleted or replaced, which the watch is about to say.
      if (!hasStatus(error, 404, 409)) throw error;
    });
    this.status = next;
    this.writtenAt = performance.now();
    this.recordEvents(previous, next);
    const from = previous?.desiredReplicas ?? 0;
    if (announcesSize && next.explanation && next.desiredReplicas !== from)
      this.event('Normal', scaledEvent(from, next.explanation));
    return lastsMs(next);
  }

  event(type: GroupEvent['type'], { reason, message: text }: Problem): void {
    const message = oneLine(text);
    const log = this.cluster.log.child({ group: keyOf(this.owner), reason });
    log[type === 'Normal' ? 'info' : 'warn'](message);
    const now = performance.now();
    const refilledAt = Math.max(now, this.refilledAt[type]) + EVENT_INTERVAL_MS;
    if (refilledAt - now > EVENT_BURST * EVENT_INTERVAL_MS) return;
    this.refilledAt[type] = refilledAt;

    const { name, namespace } = this.owner;
    const time = timestamp(new Date());
    const event = {
      metadata: { generateName: `${name}-`, namespace },
      involvedObject: { apiVersion: API_VERSION, kind: KIND, ...this.owner },
      type,
      reason,
      message,
      count: 1,
      firstTimestamp: time,
      lastTimestamp: time,
      source: { component: 'drover' },
    };
    this.cluster.kube
      .post(pathOf(EVENTS, { namespace }), event)
      .catch((error: unknown) => log.debug(`No Event was written: ${messageOf(error)}`));
  }

  private recordEvents(previous: Status | undefined, next: Status): void {
    const [before, after] = [readyOf(previous), readyOf(next)];
    if (before?.status === 'False') this.fault = before.reason;
    // A rollback has an Event of its own, also when it follows another.
    if (after?.status === 'False' && ![this.fault, 'RolledBack'].includes(after.reason))
      this.event('Warning', after);
    if (after?.status === 'True' && this.fault) {
      this.event('Normal', recoveredEvent(this.fault));
      this.fault = undefined;
    }
    for (const warning of newWarnings(previous?.warnings, next.warnings))
      if (warning.reason !== 'RolledBack') this.event('Warning', warning);
  }
}

/** For how long a status stays true if nothing happens. */
function lastsMs({ oldestWaiting }: Status): number {
  const age = ageMs(oldestWaiting);
  return age ? ageToleranceMs(age) : Infinity;
}

function isAboutSame(written: Status, next: Status): boolean {
  return (
    isDeepStrictEqual(withoutRoughFigures(written), withoutRoughFigures(next)) &&
    isAboutSameAge(written.oldestWaiting, next.oldestWaiting) &&
    isAboutSameAge(written.longestRunning, next.longestRunning) &&
    isAboutSameRate(written.handledPerSecond, next.handledPerSecond) &&
    isAboutSameRate(written.failedPerSecond, next.failedPerSecond)
  );
}

/** `startupTime` is left out too: it is worth no write of its own, and goes with the next. */
function withoutRoughFigures(status: Status): Status {
  return {
    ...status,
    oldestWaiting: '',
    longestRunning: '',
    startupTime: '',
    handledPerSecond: 0,
    failedPerSecond: 0,
  };
}

function withoutCounts(status: Status): Status {
  return {
    ...withoutRoughFigures(status),
    warnings: status.warnings?.map(({ reason }) => ({ reason, message: '' })),
    conditions: status.conditions?.map((condition) =>
      ['Canary', 'FailuresRising'].includes(condition.reason) ? { ...condition, message: '' } : condition,
    ),
    rollout: status.rollout && { ...status.rollout, message: '', counts: undefined },
    delayed: 0,
    blocked: 0,
    longestChain: undefined,
    flow: undefined,
    lastError: '',
    waiting: 0,
    waitingCapped: false,
    running: 0,
    deadLetters: 0,
    replicas: 0,
    readyReplicas: 0,
    explanation: '',
    handlingTime: '',
  };
}
