import type { VNode } from 'preact';
import { useErrorBoundary, useLayoutEffect, useRef } from 'preact/hooks';
import { messageOf } from '../common/problem.ts';
import type { Session } from '../console/api.ts';
import { GroupView } from './group/group-view.tsx';
import { GroupsView } from './groups/groups-view.tsx';
import { Badge } from './parts/badge.tsx';
import { Button } from './parts/button.tsx';
import { Icon } from './parts/icon.tsx';
import { Empty } from './parts/states.tsx';
import { UserText, visibleText } from './parts/user-text.tsx';
import { useRoute, useTitle } from './router.ts';
import { ThemeSwitch } from './theme.tsx';
import { usePoll } from './use-poll.ts';

/** It never changes, but the first request may fail. */
const SESSION_MS = 30_000;

export function App(): VNode {
  const { path } = useRoute();
  const session = usePoll<Session>('api/session', SESSION_MS).data;
  const main = useRef<HTMLElement>(null);
  const [view, part] = [path.slice(0, 3).join('/'), path.join('/')];
  const focusView = (): void => (main.current?.querySelector('h1') ?? main.current)?.focus();

  const last = useRef({ view, part });
  useLayoutEffect(() => {
    if (last.current.view !== view) scrollTo(0, 0);
    // A tab keeps the focus, but a link that has gone with its view cannot.
    const isLost = last.current.part !== part && document.activeElement === document.body;
    if (last.current.view !== view || isLost) focusView();
    last.current = { view, part };
  }, [view, part]);

  return (
    <>
      <header class="top">
        <a
          class="skip button"
          href="#main"
          onClick={(event) => {
            // The hash is the router's.
            event.preventDefault();
            focusView();
          }}
        >
          Skip to the content
        </a>
        <div class="top-row">
          <a class="brand" href="#/">
            <img src="icon.svg" alt="" width={24} height={24} />
            Drover
          </a>
          <div class="place">{session && <Place session={session} />}</div>
          {session?.isReadOnly && (
            <Badge>
              <Icon name="lock" />
              Read-only
            </Badge>
          )}
          <ThemeSwitch />
        </div>
      </header>
      <main id="main" ref={main} tabIndex={-1} class="stack">
        <View key={view} path={path} session={session} />
      </main>
    </>
  );
}

function Place({ session: { isInCluster, place, namespace } }: { session: Session }): VNode {
  return (
    <span class="one-line" title={visibleText(place)}>
      <span class="faint">{isInCluster ? 'Cluster' : 'Local'}</span> <UserText text={place} />
      {isInCluster && namespace && <span class="faint"> / {namespace}</span>}
    </span>
  );
}

function View({ path, session }: { path: string[]; session: Session | undefined }): VNode {
  const [fault] = useErrorBoundary() as [unknown, unknown];
  const [first, namespace, name, tab] = path;
  if (fault)
    return (
      <Empty
        icon="trouble"
        title="This view has failed"
        actions={<Button onClick={() => location.reload()}>Reload</Button>}
      >
        That is a fault in Drover, so please report it: <UserText text={messageOf(fault)} />
      </Empty>
    );
  if (!first) return <GroupsView session={session} />;
  if (first === 'groups' && namespace && name && (!tab || tab === 'dead'))
    return <GroupView namespace={namespace} name={name} tab={tab} />;
  return <NoSuchView />;
}

function NoSuchView(): VNode {
  useTitle('No such page');
  return (
    <>
      <h1 tabIndex={-1}>No such page</h1>
      <p>
        The console has nothing at this address. <a href="#/">See all groups.</a>
      </p>
    </>
  );
}
