// Send, pause, promote and undo, by the commands' own code.
import * as z from 'zod';
import { ProblemError } from '../common/problem.ts';
import { carryOut } from '../tools/rollout/rollout.ts';
import { describeSent, encoderFor } from '../tools/send/send.ts';
import type { Done, PauseRequest, RolloutRequest, SendRequest } from './api.ts';
import { parsed } from './failure.ts';
import type { GroupRequest, GroupRoute } from './route.ts';
import { Sender } from './sender.ts';

const ROLLOUT_MS = 30_000;

const headers = z
  .record(z.string(), z.string())
  .refine(
    (all) =>
      Object.entries(all).every(([name, value]) => /^[!-9;-<>-~]{1,255}$/.test(name) && /^.*$/.test(value)),
    'a name must be ASCII with no space, colon or equals sign, and a value must be one line',
  );
const sendRequest: z.ZodType<SendRequest> = z.strictObject({
  body: z.string(),
  key: z.string().optional(),
  headers: headers.optional(),
});
const pauseRequest: z.ZodType<PauseRequest> = z.strictObject({ isPaused: z.boolean() });
const rolloutRequest: z.ZodType<RolloutRequest> = z.strictObject({
  verb: z.enum(['promote', 'undo']),
  latest: z.string(),
});

export function actionRoutes(stop: AbortSignal): { routes: GroupRoute[]; close(): Promise<void> } {
  const sender = new Sender(stop);

  async function send({ group, body }: GroupRequest): Promise<Done> {
    const request = parsed(sendRequest, body);
    const header = Object.entries(request.headers ?? {});
    // A field of the form that is left empty is not given.
    const flags = { key: request.key || undefined, header: header.length > 0 ? header : undefined };
    const message = encoderFor(group.spec, flags)(Buffer.from(request.body));
    await sender.send(group, message);
    return { message: describeSent(1, group.spec, flags) };
  }

  async function pause({ group, body }: GroupRequest): Promise<Done> {
    const { isPaused } = parsed(pauseRequest, body);
    await group.setPaused(isPaused);
    const { stale, isSupervised } = await group.readState(false);
    if (group.isInCluster && (stale ?? !isSupervised))
      throw new ProblemError(
        'NoOperator',
        `spec.paused is now ${isPaused}, but no operator runs. The workers go on as they were until one does.`,
      );
    const done = isPaused ? 'Paused. Workers finish what they hold, and take no more.' : 'Resumed.';
    return { message: group.isInCluster ? done : `${done} The manifest is unchanged.` };
  }

  async function rollout({ group, body }: GroupRequest): Promise<Done> {
    const { verb, latest } = parsed(rolloutRequest, body);
    const { progress } = await carryOut(verb, group, { latest, timeout: ROLLOUT_MS }, stop);
    if (progress.outcome === 'Failed') throw new ProblemError(progress.reason, progress.message);
    return { message: progress.message };
  }

  return {
    routes: [
      { method: 'POST', path: 'send', action: 'send', handle: send },
      { method: 'POST', path: 'pause', action: 'pause', handle: pause },
      { method: 'POST', path: 'rollout', action: 'rollout', handle: rollout },
    ],
    close: () => sender.close(),
  };
}
