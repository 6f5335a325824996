import type { Handler, HandlerModule, Message } from '../../../api/handler-types.ts';
import type { Entry } from '../runner.ts';
import { createContext, type AttemptScope } from './context.ts';
import { HandlerMessage, permanentError } from './message.ts';

/** Takes one message through the module's hooks and its handler. It throws what fails the attempt. */
export async function invoke(module: HandlerModule, entry: Entry, scope: AttemptScope): Promise<void> {
  const { outbox } = scope;
  let message = new HandlerMessage(entry);
  const context = createContext(scope);
  try {
    if (module.decode) message = new HandlerMessage(entry, await module.decode(message, context));
    if (module.beforeMessage) await module.beforeMessage(message, context);
    await handlerFor(module, message)(message, context);
    if (!outbox.isEmpty) await outbox.confirmed();
  } catch (error) {
    await module.afterMessage?.(message, context, error);
    throw error;
  }
  if (module.afterMessage) await module.afterMessage(message, context, undefined);
  if (!outbox.isEmpty) await outbox.confirmed();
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
