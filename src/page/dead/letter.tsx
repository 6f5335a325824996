import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import type { DeadView, LetterView } from '../../console/dead/api.ts';
import { formatBytes, formatDate, formatNumber } from '../format.ts';
import { Button } from '../parts/button.tsx';
import { Card } from '../parts/card.tsx';
import { Ago } from '../parts/figure.tsx';
import { Icon } from '../parts/icon.tsx';
import { Notice } from '../parts/notice.tsx';
import { Empty, Failed, Loading } from '../parts/states.tsx';
import { UserText } from '../parts/user-text.tsx';
import { searchOf } from '../router.ts';
import { usePoll } from '../use-poll.ts';
import { Body } from './body.tsx';
import { SettleButtons, type Propose } from './confirm.tsx';
import { cut, Facts, type Fact } from './facts.tsx';
import { reasonName, reasonWhy } from './filter.ts';
import { StopButton } from './scan.tsx';
import type { Letters } from './use-letters.ts';

const MAX_TEXT = 20_000;

type Json = NonNullable<LetterView['letter']>;

interface Props {
  letters: Letters;
  view: DeadView;
  fingerprint: string;
  back: string;
  propose: Propose;
}

export function Letter({ letters, view, fingerprint, back, propose }: Props): VNode {
  // A body can be large, so it is read again only when the poll of the list shows a cause.
  const { data, error, refresh } = usePoll<LetterView>(
    letters.api('letter') + searchOf({ fingerprint }),
    Infinity,
  );
  useEffect(refresh, [view.selection?.version, view.activity?.kind, letters.asking.result]);
  const hasFetched = useRef(false);
  useEffect(() => {
    if (hasFetched.current || !data?.letter || data.extent !== 'summary' || data.fetch || view.activity)
      return;
    hasFetched.current = true;
    letters.ask('fetch', { fingerprint });
  });
  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => heading.current?.focus(), [Boolean(data?.letter)]);

  const backLink = (
    <a class="dead-back" href={back}>
      <Icon name="left" /> Back to the list
    </a>
  );
  const missing = data && <Missing {...{ letters, view, fingerprint }} opened={data} />;
  if (!data?.letter)
    return (
      <>
        {backLink}
        <div class="card">
          {data ? (
            <NotListed {...{ letters, view, fingerprint }} opened={data} />
          ) : error ? (
            <Failed error={error} onRetry={refresh} />
          ) : (
            <Loading what="the letter" />
          )}
        </div>
      </>
    );

  const { letter, extent, errorGroup, traceId } = data;
  const refusal =
    letters.refusal ??
    (errorGroup ? undefined : 'It is not in the part that was read. Use drover dead for it.');
  return (
    <>
      {backLink}
      <div class="row spread">
        <h2 class="dead-title" ref={heading} tabIndex={-1}>
          <span class="muted">Dead letter </span>
          <UserText text={cut(letter.id, 300)} />
        </h2>
        <SettleButtons
          letters={{ ...letters, refusal }}
          propose={propose}
          choice={{
            filter: { fingerprint },
            version: view.selection?.version ?? '',
            count: 1,
            conditions: [
              ['Id', letter.id],
              ['Error', letter.error ?? 'None was recorded'],
            ],
          }}
        />
      </div>
      {extent === 'summary' && missing}
      <div class="dead-letter">
        <div class="stack">
          <Card
            title="Error"
            aside={
              errorGroup && <a href={letters.href([], { group: errorGroup })}>Letters with this error</a>
            }
          >
            <div class="card-body stack">
              <p class={letter.error ? 'dead-error' : 'muted'}>
                <UserText text={cut(letter.error || 'No error was recorded.', MAX_TEXT)} />
              </p>
              {letter.stack && (
                <pre class="dead-code" tabIndex={0} role="group" aria-label="The stack">
                  <UserText text={cut(letter.stack, MAX_TEXT)} />
                </pre>
              )}
            </div>
          </Card>
          <Body letter={letter} isWhole={extent === 'whole'}>
            {extent === 'startOfBody' && missing}
          </Body>
        </div>
        <div class="stack">
          <FactCard title="History" facts={historyOf(letter, letters.detail.report.source, traceId)} />
          <FactCard title="Properties" facts={propertiesOf(letter)} />
          <FactCard title="Headers" facts={factsOf(letter.headers)} />
        </div>
      </div>
    </>
  );
}

type FetchProps = Pick<Props, 'letters' | 'view' | 'fingerprint'> & { opened: LetterView };

const GONE = 'The broker does not have it. It has been retried or purged, or another reader holds it.';

function FetchButton({ letters, view, fingerprint, opened, label }: FetchProps & { label: string }): VNode {
  if (opened.fetch?.state === 'looking') return <StopButton letters={letters} activity={view.activity} />;
  return (
    <Button refusal={letters.busy} onClick={() => letters.ask('fetch', { fingerprint })}>
      {opened.fetch ? 'Look again' : label}
    </Button>
  );
}

function fetchWords({ fetch }: LetterView): string | undefined {
  if (fetch?.state === 'looking')
    return 'Looking for it at the broker. That takes longer if many letters are before it.';
  return fetch?.state === 'missing' ? GONE : fetch?.problem?.message;
}

/** For a letter of which the snapshot has only a part. */
function Missing(props: FetchProps): VNode {
  const { letter, extent, fetch } = props.opened;
  const part =
    extent === 'summary'
      ? 'a summary of this letter'
      : `the start of these ${formatBytes(letter?.bytes ?? 0)}`;
  return (
    <Notice
      tone={fetch?.state === 'missing' || fetch?.problem ? 'warning' : 'info'}
      icon={fetch?.state === 'looking' ? 'spinner' : undefined}
      actions={<FetchButton {...props} label="Fetch all of it" />}
      isAnnounced
    >
      Only {part} is shown. <UserText text={fetchWords(props.opened) ?? ''} />
    </Notice>
  );
}

function NotListed(props: FetchProps): VNode {
  const { view, opened } = props;
  if (view.activity?.kind === 'scan')
    return (
      <Empty icon="spinner" title="Looking for the letter…">
        It is shown as soon as the reading comes to it.
      </Empty>
    );
  const usual = view.snapshot?.shortfall
    ? 'Only a part of the letters was read, so the broker may still have it.'
    : 'It has been retried or purged, or it died after the list was read.';
  const isLooking = opened.fetch?.state === 'looking';
  return (
    <Empty
      icon={isLooking ? 'spinner' : 'unknown'}
      title={isLooking ? 'Looking for the letter…' : 'This letter is not in the list'}
      actions={<FetchButton {...props} label="Look for it" />}
    >
      <UserText text={fetchWords(opened) ?? usual} />
    </Empty>
  );
}

function FactCard({ title, facts }: { title: string; facts: Fact[] }): VNode | null {
  if (facts.every(([, value]) => value === undefined)) return null;
  return (
    <Card title={title}>
      <div class="card-body">
        <Facts facts={facts} />
      </div>
    </Card>
  );
}

function historyOf(letter: Json, source: string, traceId: string | undefined): Fact[] {
  const { publishedAt, deadAt, attempts, crashes, reason, queue, properties } = letter;
  const when = (time: string): VNode => (
    <>
      <Ago time={time} />
      <span class="detail">{formatDate(time)}</span>
    </>
  );
  const why = (
    <>
      <UserText text={cut(reasonName(reason), 300)} />
      <span class="detail">{reasonWhy(reason)}</span>
    </>
  );
  return [
    ['Published', when(publishedAt)],
    ['From', String(properties?.queue ?? queue ?? source)],
    ['Failed attempts', formatNumber(attempts)],
    ['Crashes', formatNumber(crashes)],
    ['Died', deadAt && when(deadAt)],
    ['Why', why],
    [
      'Trace id',
      traceId && (
        <>
          <code class="dead-trace">{traceId}</code>
          {!('traceparent' in letter.headers) && <span class="detail">if the group has tracing on</span>}
        </>
      ),
    ],
  ];
}

function propertiesOf({ key, contentType, correlationId, replyTo, properties = {} }: Json): Fact[] {
  return factsOf({ key, contentType, correlationId, replyTo, ...properties });
}

function factsOf(values: Record<string, unknown>): Fact[] {
  return Object.entries(values).map(([name, value]) => [
    name,
    typeof value === 'string' ? value : JSON.stringify(value),
  ]);
}
