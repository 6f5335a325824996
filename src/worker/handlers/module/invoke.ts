import type { Context, Handler, HandlerModule, Message, WorkerContext } from '../../../api/handler-types.ts';
import { withTrace } from '../../../brokers/trace.ts';
import { createMessage, permanentError } from './message.ts';
import type { Outbox } from './outbox.ts';
import type { RunOrder } from './protocol.ts';

/** Takes one message through the module's hooks and its handler. It throws what fails the attempt. */
export async function invoke(
  module: HandlerModule,
  order: RunOrder,
  { worker, outbox, signal }: { worker: WorkerContext; outbox: Outbox; signal: AbortSignal },
): Promise<void> {
  let message = createMessage(order);
  const context = createContext(message, worker, outbox, signal);
  try {
    if (module.decode) message = createMessage(order, await module.decode(message, context));
    await module.beforeMessage?.(message, context);
    await handlerFor(module, message)(message, context);
    await outbox.confirmed();
  } catch (error) {
    await module.afterMessage?.(message, context, error);
    throw error;
  }
  await module.afterMessage?.(message, context, undefined);
  await outbox.confirmed();
}

function handlerFor({ tasks = {}, default: fallback }: HandlerModule, { task }: Message): Handler {
  const handler = (task !== undefined && Object.hasOwn(tasks, task) ? tasks[task] : undefined) ?? fallback;
  if (handler) return handler;
  if (task === undefined)
    throw permanentError(
      'The message names no task. Set its drover-task header, or export decode or a default handler',
    );
  // Not permanent: during a rollout, the next worker may have it.
  throw new Error(`The module has no task "${task}". It has: ${Object.keys(tasks).join(', ')}`);
}

function createContext(
  message: Message,
  worker: WorkerContext,
  outbox: Outbox,
  signal: AbortSignal,
): Context {
  const { id, attempt, replyTo, correlationId } = message;
  let log: Context['log'] | undefined;
  const send: Context['send'] = (destination, body, options) =>
    outbox.send(destination, body, { ...options, headers: withTrace(options?.headers, message) });
  const context: Context = {
    get config() {
      return worker.config;
    },
    get log() {
      return (log ??= worker.log.child({ messageId: id, attempt }));
    },
    workerId: worker.workerId,
    signal,
    send,
    reply(body, options) {
      // A caller that has gone, and its queue with it, is no reason to do the work again.
      if (replyTo !== undefined)
        return send(replyTo, body, { ...options, correlationId, allowUnrouted: true });
      context.log.warn('The message has no reply-to, so the reply is not sent');
      return Promise.resolve();
    },
  };
  return context;
}
