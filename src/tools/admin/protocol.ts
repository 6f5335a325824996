// What a command and its admin pod say to each other. The pod may hold an older or a newer release than the command,
// so these words never change, though the rest of the code has plainer ones.
import { queuesOf } from '../../brokers/index.ts';
import { ProblemError, type Problem } from '../../common/problem.ts';
import type { AdminSession, AdminTarget, DeadLetterQuery, EncodedMessage } from './session.ts';

/** The hidden command that the pod runs, the name of its container, and a part of its own name. */
export const ADMIN_POD_NAME = 'desk';

/** What a pod is asked if it knows, before it is relied on to. */
type Ability = 'priorities' | 'scaleOnly' | 'errorGroups' | 'fingerprints';

export type AdminRequest =
  | { ask: 'open'; brief: Omit<AdminTarget, 'startOffsets'> & { bookmark?: string | undefined } }
  | { ask: 'send'; postings: EncodedMessage[] }
  | { ask: 'begin'; round: Omit<DeadLetterQuery, 'action'> & { fate: 'look' | 'retry' | 'purge' } }
  | { ask: 'depth' | 'next' | 'close' | Ability };

export type AdminResponse = { result?: unknown; problem?: Problem };

/** The command's side: each call becomes a request. */
export function rpcClient(
  send: <T>(request: AdminRequest) => Promise<T>,
): AdminSession & { open(target: AdminTarget): Promise<void> } {
  // An older pod fails these requests. It would ignore a priority, take a source with `queues` for an empty one,
  // read a scale-only group's source as a worker's, and purge every letter for a filter that it does not know.
  const check = (ask: Ability, advice: string): Promise<void> =>
    send<void>({ ask }).catch((error: unknown) => {
      throw error instanceof ProblemError ? new ProblemError('ImageTooOld', advice) : error;
    });
  const checkPriorities = (): Promise<void> =>
    check(
      'priorities',
      "The workers' image is too old for queues and priorities. Name Drover's own with --image.",
    );
  return {
    async open({ startOffsets, ...target }) {
      await send({ ask: 'open', brief: { ...target, bookmark: startOffsets } });
      if (target.isScaleOnly)
        await check(
          'scaleOnly',
          'The image is too old for a group with scaleTargetRef. Name a newer one with --image.',
        );
      if (queuesOf(target.source)) await checkPriorities();
    },
    depth: () => send({ ask: 'depth' }),
    async send(messages) {
      if (messages.some(({ priority }) => priority !== undefined)) await checkPriorities();
      await send({ ask: 'send', postings: messages });
    },
    async startScan({ action, ...query }) {
      if (query.filter.errorGroup !== undefined)
        await check(
          'errorGroups',
          "The workers' image is too old for --error-group. Name Drover's own with --image.",
        );
      if (query.filter.fingerprints || query.withFingerprints)
        await check(
          'fingerprints',
          "The workers' image is too old for the console's dead letters. Start the console with --image, and name Drover's own.",
        );
      await send({ ask: 'begin', round: { ...query, fate: action === 'read' ? 'look' : action } });
    },
    nextPage: () => send({ ask: 'next' }),
    // In every release, a scan ends the one before it, and reads nothing until it is asked for a page.
    endScan: () => send({ ask: 'begin', round: { filter: {}, fate: 'look' } }),
    close: () => send({ ask: 'close' }),
  };
}

/** The pod's side: each request becomes a call. */
export function rpcServer(
  open: (target: AdminTarget) => Promise<AdminSession>,
): (request: AdminRequest) => Promise<unknown> {
  let session: AdminSession | undefined;
  return async (request) => {
    if (request.ask === 'open') {
      const { bookmark, ...target } = request.brief;
      return void (session = await open({ ...target, startOffsets: bookmark }));
    }
    if (request.ask === 'begin') {
      const { fate, ...query } = request.round;
      return session?.startScan({ ...query, action: fate === 'look' ? 'read' : fate });
    }
    if (request.ask === 'priorities' || request.ask === 'scaleOnly') return undefined;
    if (request.ask === 'errorGroups' || request.ask === 'fingerprints') return undefined;
    if (request.ask === 'send') return session?.send(request.postings);
    return session?.[request.ask === 'next' ? 'nextPage' : request.ask]();
  };
}
