import type { VNode } from 'preact';
import type { GroupDetail } from '../../console/api.ts';
import { formatReason } from '../format.ts';
import { Notice } from '../parts/notice.tsx';
import { UserText } from '../parts/user-text.tsx';
import { Charts } from './charts.tsx';
import type { Commands } from './commands.ts';
import { Events } from './events.tsx';
import { KeyFigures } from './key-figures.tsx';
import { Limits, Tenants } from './limits.tsx';
import { Rollout } from './rollout.tsx';
import { Workers } from './workers.tsx';

export function Overview({ detail, commands }: { detail: GroupDetail; commands: Commands }): VNode {
  const { report, history } = detail;
  const { rollout, warnings, blindSpots } = report;
  const isRolling = rollout && rollout.phase !== 'Complete';
  return (
    <>
      <Verdict detail={detail} />
      {warnings.map(({ reason, message }) => (
        <Notice key={reason} tone="warning" title={formatReason(reason)}>
          <UserText text={message} />
        </Notice>
      ))}
      <div class={report.staleSince ? 'stack out-of-date' : 'stack'}>
        <KeyFigures report={report} />
        {isRolling && <Rollout report={report} rollout={rollout} commands={commands} />}
        <Charts history={history} isScaleOnly={Boolean(report.scaleTargetRef)} />
        <Workers report={report} />
        <div class="columns">
          <div class="stack">
            <Tenants report={report} />
            <Limits detail={detail} />
            {!isRolling && rollout?.previous && (
              <Rollout report={report} rollout={rollout} commands={commands} />
            )}
          </div>
          <Events report={report} />
        </div>
      </div>
      {blindSpots.map((note) => (
        <Notice key={note} tone="unknown">
          <UserText text={note} />
        </Notice>
      ))}
    </>
  );
}

function Verdict({ detail: { health, report } }: { detail: GroupDetail }): VNode {
  const { verdict, explanation, lastError } = report;
  const error = lastError && !verdict.message.includes(lastError) ? lastError : undefined;
  // The warnings have notices of their own.
  const tone = health === 'warning' && verdict.isWell ? 'idle' : health;
  return (
    <section class="verdict" aria-label="Verdict">
      <Notice
        tone={tone}
        icon={tone === health ? health : 'info'}
        title={<UserText text={verdict.message} />}
      >
        {explanation && (
          <p class="muted">
            <UserText text={explanation} />
          </p>
        )}
        {error && (
          <p class="muted">
            Recent error: <UserText text={error} />
          </p>
        )}
      </Notice>
    </section>
  );
}
