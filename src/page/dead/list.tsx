import type { VNode } from 'preact';
import { roughDuration } from '../../common/text.ts';
import type { LetterFilter, Selection, SnapshotInfo } from '../../console/dead/api.ts';
import { formatCount } from '../format.ts';
import { Button } from '../parts/button.tsx';
import { Notice } from '../parts/notice.tsx';
import { Search } from '../parts/search.tsx';
import { Empty } from '../parts/states.tsx';
import { visibleText } from '../parts/user-text.tsx';
import { setQuery, useRoute, type Query } from '../router.ts';
import type { Propose } from './confirm.tsx';
import { ErrorGroups } from './error-groups.tsx';
import { NO_FILTER, reasonName, TIMES } from './filter.ts';
import { LetterRows } from './rows.tsx';
import type { Letters } from './use-letters.ts';

export interface ListProps {
  letters: Letters;
  filter: LetterFilter;
  snapshot: SnapshotInfo;
  selection: Selection;
  propose: Propose;
}

export function LetterList(props: ListProps): VNode {
  const { letters, snapshot, selection } = props;
  const age = (
    <div class="row dead-age">
      <span class="muted">Read {roughDuration(snapshot.ageMs)} ago</span>
      <Button icon="retry" refusal={letters.busy} onClick={() => letters.ask('scan')}>
        Refresh
      </Button>
    </div>
  );
  const others = snapshot.ofOthers > 0 && (
    <p class="muted">
      {formatCount(snapshot.ofOthers, 'letter')} of others in the same place{' '}
      {snapshot.ofOthers === 1 ? 'is' : 'are'} left out. <code>drover dead list --any-group</code> shows those
      too.
    </p>
  );
  if (snapshot.total === 0)
    return (
      <>
        <div class="card">
          <Empty title={snapshot.shortfall ? 'None are left in this part' : 'No dead letters'} actions={age}>
            A message that Drover gives up on is kept here, with its error, until you retry or purge it.
          </Empty>
        </div>
        {others}
      </>
    );
  return (
    <>
      <div class="row spread">
        <Filters reasons={snapshot.reasons} />
        {age}
      </div>
      <div class="stack dead-results" aria-busy={!letters.isCurrent}>
        {selection.unsearched > 0 && (
          <Notice tone="info">
            Only the start of the body was searched in {formatCount(selection.unsearched, 'large letter')}.{' '}
            <code>drover dead list --body TEXT</code> searches whole bodies.
          </Notice>
        )}
        {selection.grouping.groups.length === 0 ? (
          <div class="card">
            <Empty
              icon="search"
              title="No letter matches"
              actions={<Button onClick={() => setQuery(NO_FILTER)}>Clear the filters</Button>}
            >
              The filters leave out all {formatCount(snapshot.total, 'letter')}.
            </Empty>
          </div>
        ) : (
          <>
            <ErrorGroups {...props} />
            <LetterRows {...props} />
          </>
        )}
      </div>
      {others}
    </>
  );
}

function Filters({ reasons }: { reasons: string[] }): VNode {
  const { query } = useRoute();
  const [text = '', reason = '', key = '', died = ''] = ['text', 'reason', 'key', 'died'].map(
    (name) => query.get(name) ?? '',
  );
  const set = (change: Query): void => setQuery({ ...change, from: undefined });
  return (
    <div class="row dead-filters" role="search" aria-label="Dead letters">
      <Search
        label="Search errors, bodies, headers and ids"
        value={text}
        onInput={(value) => set({ text: value })}
      />
      <select
        aria-label="Reason"
        value={reason}
        onChange={({ currentTarget }) => set({ reason: currentTarget.value })}
      >
        <option value="">Any reason</option>
        {[...new Set([...reasons, reason])].filter(Boolean).map((one) => (
          <option key={one} value={one}>
            {visibleText(reasonName(one)).slice(0, 40)}
          </option>
        ))}
      </select>
      <select
        aria-label="Time of death"
        value={TIMES.has(died) ? died : ''}
        onChange={({ currentTarget }) => set({ died: currentTarget.value })}
      >
        <option value="">Any time</option>
        {[...TIMES].map(([value, { words }]) => (
          <option key={value} value={value}>
            {words.charAt(0).toUpperCase() + words.slice(1)}
          </option>
        ))}
      </select>
      <input
        class="dead-key"
        aria-label="Exact key"
        placeholder="Exact key"
        spellcheck={false}
        value={key}
        onInput={({ currentTarget }) => set({ key: currentTarget.value })}
      />
    </div>
  );
}
