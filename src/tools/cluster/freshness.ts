// Whether an operator still writes a group's status.
import { SHARD_LABEL } from '../../api/names.ts';
import { readyOf } from '../../api/status.ts';
import { roughDuration } from '../../common/text.ts';
import { FIELD_MANAGER, type Kube } from '../../kube/client.ts';
import { LEASES, type ConsumerGroup, type KubeLease } from '../../kube/resources.ts';

/** Where the manual installs it. The status of an older operator names no Lease. */
const USUAL_LEASE = 'drover/drover';
/** Longer than a standby takes to replace a leader that has hung. */
const LEASE_EXPIRED_MS = 20_000;
/** A leader that stops gives up its Lease, and a standby takes it within a second. */
const LEASE_RELEASED_MS = 5000;
/** Figures that are newer than this need no word of doubt. */
const NEW_MS = 20_000;
const REQUEST_MS = 2000;
const KEPT_MS = 1000;

export type ReadLease = (key: string) => Promise<KubeLease | undefined | 'unreadable'>;

interface Freshness {
  stale?: { since: number; shard?: string | undefined };
  /** Set where neither can be told. */
  doubt?: string;
}

const DOUBT = 'These figures last changed';

/** Whether a blind spot is that nothing tells if the operator still runs. */
export function isDoubt(blindSpot: string): boolean {
  return blindSpot.startsWith(DOUBT);
}

/** The groups of one list share a request. */
export function leaseReader(kube: Kube): ReadLease {
  const known = new Map<string, { at: number; lease: ReturnType<ReadLease> }>();
  return (key) => {
    const found = known.get(key);
    if (found && performance.now() - found.at < KEPT_MS) return found.lease;
    const [namespace = '', name = ''] = key.split('/');
    const lease = kube.get(LEASES, { namespace, name }, REQUEST_MS).catch(() => 'unreadable' as const);
    known.set(key, { at: performance.now(), lease });
    return lease;
  };
}

/** An idle group's status is not written again, so only the Lease can tell. */
export async function freshnessOf(
  { metadata, status }: ConsumerGroup,
  readLease: ReadLease,
  now: number,
): Promise<Freshness> {
  if (!status || !readyOf(status)) return {};
  const write = metadata.managedFields?.find(
    ({ manager, subresource }) => manager === FIELD_MANAGER && subresource === 'status',
  );
  const writtenAt = Date.parse(write?.time ?? readyOf(status)?.lastTransitionTime ?? '');
  const shard = metadata.labels?.[SHARD_LABEL];
  // The Lease is that of the shard that the group has left.
  if (shard !== status.observedShard) return { stale: { since: writtenAt, shard } };
  const key = status.operatorLease ?? USUAL_LEASE;
  const lease = await readLease(key);
  if (!lease && status.operatorLease) return { stale: { since: writtenAt, shard } };

  const { holderIdentity, renewTime = '' } = (lease === 'unreadable' ? undefined : lease?.spec) ?? {};
  const renewedAt = Date.parse(renewTime);
  // If the status was written long after the Lease was renewed, that Lease is not its operator's.
  if (writtenAt - renewedAt < LEASE_EXPIRED_MS) {
    const hasStopped = now - renewedAt > (holderIdentity ? LEASE_EXPIRED_MS : LEASE_RELEASED_MS);
    return hasStopped ? { stale: { since: Math.max(writtenAt, renewedAt), shard } } : {};
  }
  if (now - writtenAt < NEW_MS) return {};
  const cause = status.operatorLease
    ? `You cannot read the Lease ${key}, which tells whether an operator runs: see the chart's rbac.leaseReaders`
    : 'This release of the operator does not say whether it still runs';
  return {
    doubt: `${DOUBT} ${roughDuration(now - writtenAt)} ago, and may be old. ${cause}. --probe asks the broker.`,
  };
}
