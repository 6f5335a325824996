// What a command and its admin pod say to each other. The pod may hold an older or a newer release than the command,
// so these words never change, though the rest of the code has plainer ones.
import { queuesOf } from '../../brokers/index.ts';
import { ProblemError, type Problem } from '../../common/problem.ts';
import type { AdminSession, AdminTarget, DeadLetterQuery, EncodedMessage } from './session.ts';

/** The hidden command that the pod runs, the name of its container, and a part of its own name. */
export const ADMIN_POD_NAME = 'desk';

export type AdminRequest =
  | { ask: 'open'; brief: Omit<AdminTarget, 'startOffsets'> & { bookmark?: string | undefined } }
  | { ask: 'send'; postings: EncodedMessage[] }
  | { ask: 'begin'; round: Omit<DeadLetterQuery, 'action'> & { fate: 'look' | 'retry' | 'purge' } }
  | { ask: 'depth' | 'next' | 'close' | 'priorities' | 'scaleOnly' };

export type AdminResponse = { result?: unknown; problem?: Problem };

/** The command's side: each call becomes a request. */
export function rpcClient(
  send: <T>(request: AdminRequest) => Promise<T>,
): AdminSession & { open(target: AdminTarget): Promise<void> } {
  // An older pod fails these requests. It would ignore a priority, take a source with `queues` for an empty one, and
  // read a scale-only group's source as a worker's.
  const check = (ask: 'priorities' | 'scaleOnly', advice: string): Promise<void> =>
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
    startScan: ({ action, ...query }) =>
      send({ ask: 'begin', round: { ...query, fate: action === 'read' ? 'look' : action } }),
    nextPage: () => send({ ask: 'next' }),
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
    if (request.ask === 'send') return session?.send(request.postings);
    return session?.[request.ask === 'next' ? 'nextPage' : request.ask]();
  };
}
