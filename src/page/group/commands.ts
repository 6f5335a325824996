// What a user can ask of a group, and what came of it.
import type { Done, GroupDetail, PauseRequest, RolloutRequest, SendRequest } from '../../console/api.ts';
import { groupApi, post } from '../request.ts';
import { useAction, type Acting } from '../use-action.ts';
import type { Polled } from '../use-poll.ts';

interface Requests {
  send: SendRequest;
  pause: PauseRequest;
  rollout: RolloutRequest;
}

export interface Commands extends Pick<Acting<Done>, 'isBusy' | 'result' | 'error' | 'reset'> {
  /** Gives whether it was done. */
  ask: <Name extends keyof Requests>(action: Name, request: Requests[Name]) => Promise<boolean>;
  refusalOf: (action: keyof GroupDetail['refusals']) => string | undefined;
}

export function useCommands(namespace: string, name: string, polled: Polled<GroupDetail>): Commands {
  const { run, ...acting } = useAction<Done>();
  return {
    ...acting,
    async ask(action, request) {
      const done = await run(() => post<Done>(groupApi(namespace, name, action), request));
      polled.refresh();
      return done !== undefined;
    },
    refusalOf: (action) => polled.data?.refusals[action] ?? polled.error?.message,
  };
}
