// What a view shows while it has nothing to show, or nothing new.
import type { ComponentChildren, VNode } from 'preact';
import type { GroupList } from '../../console/api.ts';
import { formatClock, formatReason } from '../format.ts';
import type { FailureKind, RequestError } from '../request.ts';
import { isOutOfDate, type Polled } from '../use-poll.ts';
import { Button } from './button.tsx';
import { Icon, type IconName } from './icon.tsx';
import { Notice } from './notice.tsx';
import { UserText } from './user-text.tsx';

const ICONS: Record<FailureKind, IconName> = {
  ended: 'unplugged',
  token: 'unplugged',
  missing: 'unknown',
  refused: 'lock',
  failed: 'trouble',
};

interface EmptyProps {
  icon?: IconName;
  title: string;
  /** What to do about it. */
  children?: ComponentChildren;
  actions?: ComponentChildren;
}

export function Empty({ icon = 'inbox', title, children, actions }: EmptyProps): VNode {
  return (
    <div class="empty">
      <Icon name={icon} />
      <div role="status">
        <p class="empty-title">{title}</p>
        {children && <p>{children}</p>}
      </div>
      {actions && <div class="row">{actions}</div>}
    </div>
  );
}

/** `what` is as in "Loading the groups". */
export function Loading({ what, children }: { what: string; children?: ComponentChildren }): VNode {
  return (
    <div class="loading">
      <Empty icon="spinner" title={`Loading ${what}…`}>
        {children}
      </Empty>
    </div>
  );
}

/** In place of a view. */
export function Failed({ error, onRetry }: { error: RequestError; onRetry?: () => void }): VNode {
  return (
    <Empty
      icon={ICONS[error.kind]}
      title={formatReason(error.reason)}
      actions={onRetry && <Button onClick={onRetry}>Try again</Button>}
    >
      <UserText text={error.message} />
    </Empty>
  );
}

/** Beside a view, or in a dialog. */
export function ErrorNotice({
  error,
  children,
}: {
  error: RequestError;
  children?: ComponentChildren;
}): VNode {
  return (
    <Notice tone="trouble" icon={ICONS[error.kind]} title={formatReason(error.reason)} isAnnounced>
      <UserText text={error.message} /> {children}
    </Notice>
  );
}

/** For when the console answers, but cannot itself get anything new. */
export function MaybeStale({
  stale,
  children,
}: {
  stale: GroupList['stale'];
  children: ComponentChildren;
}): VNode {
  return (
    <>
      {stale && (
        <Notice tone="warning" title={formatReason(stale.problem.reason)} isAnnounced>
          <UserText text={stale.problem.message} /> This began at {formatClock(stale.since)}, so what you see
          may be out of date.
        </Notice>
      )}
      <div class={stale ? 'stack out-of-date' : 'stack'}>{children}</div>
    </>
  );
}

interface LoadedProps<T> {
  polled: Polled<T>;
  what: string;
  children: (data: T) => ComponentChildren;
}

/** Loading, failed, or the view. If a later poll fails, the view stays, marked as out of date. */
export function Loaded<T>({ polled, what, children }: LoadedProps<T>): VNode {
  const { data, error, isLate, at = 0, refresh } = polled;
  const slow = 'The answer is slow to come. Check that the cluster or the broker can be reached.';
  if (data === undefined)
    return error ? (
      <Failed error={error} onRetry={refresh} />
    ) : (
      <Loading what={what}>{isLate && slow}</Loading>
    );
  const age = `What you see is from ${formatClock(at)}.`;
  return (
    <div class="stack">
      {error && <ErrorNotice error={error}>{age}</ErrorNotice>}
      {!error && isLate && (
        <Notice tone="warning" title="Out of date" isAnnounced>
          {slow} {age}
        </Notice>
      )}
      <div class={isOutOfDate(polled) ? 'stack out-of-date' : 'stack'}>{children(data)}</div>
    </div>
  );
}
