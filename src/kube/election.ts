import type { Logger } from '../common/log.ts';
import { messageOf } from '../common/problem.ts';
import { sleep } from '../common/time.ts';
import { hasStatus, type Kube } from './client.ts';
import { LEASES, pathOf, type KubeLease, type Ref } from './resources.ts';

/** A standby waits this long for a Lease that does not change. */
const LEASE_SECONDS = 15;
/** A leader that cannot renew stops acting this soon, well before any standby starts. */
const RENEW_DEADLINE_MS = 10_000;
const PAUSE_MS = { leader: 2000, standby: 1000 };
const REQUEST_TIMEOUT_MS = 3000;

interface LeaseCandidate {
  lease: Ref;
  identity: string;
}

/** Takes and keeps a Lease. It goes by this process's own clock alone, so the clocks of nodes need not agree. */
export class Election {
  private readonly kube: Kube;
  private readonly candidate: LeaseCandidate;
  private readonly log: Logger;
  private leadsUntil = -Infinity;
  private lastChange: { resourceVersion: string; at: number } | undefined;
  private lastFault: string | undefined;

  constructor(kube: Kube, candidate: LeaseCandidate, log: Logger) {
    this.kube = kube;
    this.candidate = candidate;
    this.log = log;
  }

  /** True to the moment, so a process that was frozen finds it false before it has asked anyone. */
  get isLeader(): boolean {
    return performance.now() < this.leadsUntil;
  }

  /** Calls `onChange` whenever `isLeader` may have changed. At `stop`, it hands the Lease on. */
  async run(onChange: () => void, stop: AbortSignal): Promise<void> {
    while (!stop.aborted) {
      onChange();
      const askedAt = performance.now();
      await this.logFailure(async () => {
        this.leadsUntil = (await this.claim()) ? askedAt + RENEW_DEADLINE_MS : -Infinity;
      });
      onChange();
      await sleep(PAUSE_MS[this.isLeader ? 'leader' : 'standby'], stop);
    }
    const wasLeader = this.isLeader;
    this.leadsUntil = -Infinity;
    onChange();
    if (wasLeader) await this.logFailure(() => this.release());
  }

  private async claim(): Promise<boolean> {
    const { lease: ref, identity } = this.candidate;
    const lease = await this.read();
    const isOurs = lease?.spec?.holderIdentity === identity;
    if (lease && !isOurs) {
      this.leadsUntil = -Infinity;
      if (!this.isFree(lease)) return false;
    }
    const time = microTime();
    const transitions = (lease?.spec?.leaseTransitions ?? -1) + 1;
    const holder = isOurs
      ? lease.spec
      : { holderIdentity: identity, acquireTime: time, leaseTransitions: transitions };
    const spec = { ...holder, leaseDurationSeconds: LEASE_SECONDS, renewTime: time };
    try {
      await (lease
        ? this.write(ref, 'PUT', { ...lease, spec })
        : this.write({ namespace: ref.namespace }, 'POST', { metadata: ref, spec }));
      return true;
    } catch (error) {
      // Another candidate was quicker. If the Lease was ours, the next reading says what has become of it.
      if (hasStatus(error, 409) && !isOurs) return false;
      throw error;
    }
  }

  private isFree({ metadata: { resourceVersion }, spec }: KubeLease): boolean {
    const now = performance.now();
    if (this.lastChange?.resourceVersion !== resourceVersion) this.lastChange = { resourceVersion, at: now };
    const seconds = spec?.leaseDurationSeconds ?? LEASE_SECONDS;
    return !spec?.holderIdentity || now - this.lastChange.at >= seconds * 1000;
  }

  private async release(): Promise<void> {
    const lease = await this.read();
    if (lease?.spec?.holderIdentity !== this.candidate.identity) return;
    await this.write(this.candidate.lease, 'PUT', {
      ...lease,
      spec: { ...lease.spec, holderIdentity: '' },
    });
  }

  private read(): Promise<KubeLease | undefined> {
    return this.kube.get(LEASES, this.candidate.lease, REQUEST_TIMEOUT_MS);
  }

  private write(ref: Partial<Ref>, method: string, body: object): Promise<KubeLease> {
    return this.kube.call(pathOf(LEASES, ref), { method, body, timeoutMs: REQUEST_TIMEOUT_MS });
  }

  private async logFailure(work: () => Promise<void>): Promise<void> {
    const fault = await work().then(() => undefined, messageOf);
    if (fault !== undefined && fault !== this.lastFault) this.log.warn(`Cannot use the Lease: ${fault}`);
    this.lastFault = fault;
  }
}

/** The API server insists on six decimals. */
function microTime(): string {
  return new Date().toISOString().replace('Z', '000Z');
}
