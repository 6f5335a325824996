import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { sum } from '../../common/numbers.ts';
import type { Health, RolloutRequest } from '../../console/api.ts';
import { formatNumber, formatReason } from '../format.ts';
import { Badge } from '../parts/badge.tsx';
import { Button } from '../parts/button.tsx';
import { Card } from '../parts/card.tsx';
import { Ago, Figure } from '../parts/figure.tsx';
import { UserText } from '../parts/user-text.tsx';
import type { Commands } from './commands.ts';
import { Confirm } from './confirm.tsx';
import type { Report } from './report.ts';

type Shown = NonNullable<Report['rollout']>;

const HEALTHS: Record<string, Health> = { Blocked: 'trouble', RolledBack: 'warning' };
const LATEST_NAMES: Record<string, string> = { Canary: 'Canary', Probation: 'On probation' };

interface Props {
  report: Report;
  rollout: Shown;
  commands: Commands;
}

export function Rollout({ report, rollout, commands }: Props): VNode {
  // The dialog is about the rollout as it was when it opened, and the server refuses it if another has followed.
  const [asked, setAsked] = useState<{ verb: RolloutRequest['verb']; rollout: Shown }>();
  const { phase, latest, stable, previous, message, since, counts } = rollout;
  const isComplete = phase === 'Complete';

  const buttons = (
    <div class="row">
      {phase !== 'RolledBack' && (
        <Button
          isSmall
          icon="undo"
          refusal={commands.refusalOf('undo')}
          onClick={() => setAsked({ verb: 'undo', rollout })}
        >
          Undo
        </Button>
      )}
      {!isComplete && (
        <Button
          isSmall
          icon="up"
          refusal={commands.refusalOf('promote')}
          onClick={() => setAsked({ verb: 'promote', rollout })}
        >
          Promote
        </Button>
      )}
    </div>
  );
  return (
    <Card title="Rollout" aside={buttons}>
      <div class="card-body stack">
        <p>
          <Badge health={HEALTHS[phase]}>{formatReason(phase)}</Badge> <UserText text={message} />{' '}
          <span class="faint">
            This phase began <Ago time={since} now={Date.parse(report.time)} />.
          </span>
        </p>
        {isComplete ? (
          <dl class="facts">
            <dt>Stable</dt>
            <dd>
              <code>{stable}</code>
            </dd>
            <dt>Previous</dt>
            <dd>
              <code>{previous}</code>
            </dd>
          </dl>
        ) : (
          <div class="side-by-side">
            <Revision name="Stable" revision={stable} report={report} />
            <Revision
              name={LATEST_NAMES[phase] ?? 'Latest'}
              revision={latest}
              report={report}
              counts={counts}
            />
          </div>
        )}
      </div>
      {asked && (
        <Confirm
          title={`${asked.verb === 'undo' ? 'Undo' : 'Promote'} revision ${asked.rollout.latest}?`}
          verb={asked.verb === 'undo' ? 'Undo' : 'Promote'}
          commands={commands}
          onConfirm={() => commands.ask('rollout', { verb: asked.verb, latest: asked.rollout.latest })}
          onClose={() => setAsked(undefined)}
        >
          <p>
            <UserText text={consequenceOf(asked.verb, asked.rollout)} />
          </p>
        </Confirm>
      )}
    </Card>
  );
}

function consequenceOf(verb: RolloutRequest['verb'], { phase, stable, previous, message }: Shown): string {
  if (verb === 'undo')
    return `All workers go back to revision ${phase === 'Complete' ? previous : stable}. The spec stays as it is, so revert or mend it afterwards.`;
  const doubt = phase in HEALTHS ? ` This overrules what was found: ${message}` : '';
  return `All workers move to it, and it is no longer rolled back by itself.${doubt}`;
}

interface RevisionProps {
  name: string;
  revision: string;
  report: Report;
  counts?: Shown['counts'];
}

function Revision({ name, revision, report, counts }: RevisionProps): VNode {
  const workers = report.workers.filter((worker) => worker.revision === revision);
  const total = (field: 'handled' | 'failed'): number | undefined => {
    const known = workers.flatMap((worker) => worker[field] ?? []);
    return known.length > 0 ? sum(known) : undefined;
  };
  // A user who may not list pods sees none, of either revision.
  const areSeen = report.workers.length > 0 || report.readyReplicas === 0;
  const figures = {
    Workers: areSeen ? workers.length : undefined,
    Handled: counts?.handled ?? total('handled'),
    Failed: counts?.failed ?? total('failed'),
  };
  return (
    <div class="revision">
      <h3>
        {name} <code class="muted">{revision}</code>
      </h3>
      <dl>
        {Object.entries(figures).map(([label, value]) => (
          <div key={label}>
            <dt>{label}</dt>
            <dd class="key-figure">
              <Figure value={value} />
            </dd>
          </div>
        ))}
      </dl>
      {counts && (
        <progress aria-label="Messages handled, of those needed" value={counts.handled} max={counts.needed} />
      )}
      <p class="detail">{counts ? trialOf(counts) : 'Counted since its workers started.'}</p>
    </div>
  );
}

function trialOf({ handled, needed, failedOnlyHere, failedOnBoth }: NonNullable<Shown['counts']>): string {
  const progress = `${formatNumber(handled)} of the ${formatNumber(needed)} that it must handle.`;
  if (failedOnlyHere + failedOnBoth === 0) return progress;
  return `${progress} Of its failures, the stable revision handled ${formatNumber(failedOnlyHere)}, and failed on ${formatNumber(failedOnBoth)}.`;
}
