import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Empty, ErrorNotice, Loaded } from '../parts/states.tsx';
import { useRoute } from '../router.ts';
import { Confirm, type Proposal } from './confirm.tsx';
import { filterIn } from './filter.ts';
import { JobNotice } from './job.tsx';
import { Letter } from './letter.tsx';
import { LetterList } from './list.tsx';
import { NoSnapshot, ScanNotices } from './scan.tsx';
import { useLetters, type GroupProps } from './use-letters.ts';

/** `…/dead` lists them, and `…/dead/FINGERPRINT` shows one. An id would not do, since ids can repeat. */
export function DeadLetters(props: GroupProps): VNode {
  const refusal = props.detail.refusals.readDead;
  if (!refusal) return <Allowed key={`${props.namespace}/${props.name}`} {...props} />;
  return (
    <div class="card">
      <Empty icon="lock" title="Dead letters cannot be read here">
        {refusal}
      </Empty>
    </div>
  );
}

function Allowed(props: GroupProps): VNode {
  const { path, query } = useRoute();
  const fingerprint = path[4];
  // A letter's address keeps the list's filter, so the list is there at once on the way back.
  const filter = filterIn(query);
  const offset = Math.max(0, Number.parseInt(query.get('from')?.slice(0, 9) ?? '', 10) || 0);
  const letters = useLetters(props, filter, offset);
  const [proposal, propose] = useState<Proposal>();
  const { polled, asking } = letters;
  const back = letters.href([], { ...Object.fromEntries(query), as: undefined });
  return (
    <div class="dead stack">
      <Loaded polled={polled} what="the dead letters">
        {(view) => (
          <>
            {asking.error && <ErrorNotice error={asking.error} />}
            {view.job && <JobNotice key={view.job.id} letters={letters} view={view} job={view.job} />}
            {view.snapshot && <ScanNotices letters={letters} view={view} snapshot={view.snapshot} />}
            {!view.snapshot || !view.selection ? (
              <NoSnapshot letters={letters} view={view} />
            ) : fingerprint === undefined ? (
              <LetterList
                {...{ letters, filter, propose }}
                snapshot={view.snapshot}
                selection={view.selection}
              />
            ) : (
              <Letter key={fingerprint} {...{ letters, view, fingerprint, back, propose }} />
            )}
          </>
        )}
      </Loaded>
      {proposal && (
        <Confirm letters={letters} proposal={proposal} back={back} onClose={() => propose(undefined)} />
      )}
    </div>
  );
}
