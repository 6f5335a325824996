import type { BatchMessage, BatchModule, Decoded } from '../../../api/handler-types.ts';
import { failureOf, messageFields, NO_REASON, type Call, type Entry, type Failure } from '../runner.ts';
import { createContext, type AttemptScope } from './context.ts';
import { ListedMessage } from './message.ts';
import { origins } from './uncaught.ts';

const TOO_LATE =
  'fail was called after its batch had ended, so it did nothing. Await the work in the handler';

/**
 * Takes each message through the module's hooks, and all that pass them through its handler. It gives the failures of
 * single messages, and throws what fails the whole call.
 */
export async function invokeBatch(
  module: BatchModule,
  call: Call & { batch: Entry[] },
  scope: AttemptScope,
): Promise<Map<number, Failure>> {
  const { outbox, origin } = scope;
  const context = createContext(scope);
  const errors = new Map<number, unknown>();
  let isOpen = true;
  function fieldsOf(index: number): Record<string, unknown> {
    const own = messageFields(call.batch[index] as Entry);
    return { ...origin.logFields, ...own, traceId: own.traceId ?? origin.logFields.traceId };
  }
  function fail(index: number, error: unknown): void {
    if (!isOpen) scope.worker.log.error(fieldsOf(index), TOO_LATE);
    else if (!errors.has(index)) errors.set(index, error ?? NO_REASON);
  }
  const listed = (entry: Entry, index: number, decoded?: Decoded): BatchMessage =>
    new ListedMessage(entry, (error) => fail(index, error), decoded);
  const messages = call.batch.map((entry, index) => listed(entry, index));

  /** A hook that throws fails its own message alone. */
  async function forEach(hook: (message: BatchMessage, index: number) => unknown): Promise<void> {
    for (const [index, message] of messages.entries()) {
      try {
        await origins.run({ id: origin.id, logFields: fieldsOf(index) }, hook, message, index);
      } catch (error) {
        fail(index, error);
      }
    }
  }
  async function prepare(message: BatchMessage, index: number): Promise<void> {
    if (module.decode)
      messages[index] = listed(call.batch[index] as Entry, index, await module.decode(message, context));
    await module.beforeMessage?.(messages[index] as BatchMessage, context);
  }
  async function conclude(thrown?: unknown): Promise<void> {
    if (module.afterMessage)
      await forEach((message, index) => module.afterMessage?.(message, context, errors.get(index) ?? thrown));
  }

  try {
    if (module.decode || module.beforeMessage) await forEach(prepare);
    // Always a new list, since the handler may sort or empty it.
    const passed = messages.filter((_, index) => !errors.has(index));
    try {
      if (passed.length > 0) await module.default(passed, context);
      await outbox.confirmed();
    } catch (error) {
      await conclude(error);
      throw error;
    }
    await conclude();
    await outbox.confirmed();
  } finally {
    isOpen = false;
  }
  return new Map([...errors].map(([index, error]) => [index, failureOf(error)]));
}
