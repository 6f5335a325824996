// Errors that no attempt catches, and which attempt's code they come from.
import { AsyncLocalStorage } from 'node:async_hooks';
import { failureOf } from '../runner.ts';
import type { FromThread, Origin } from './protocol.ts';

/** Follows an attempt into the timers, promises and connections that it starts. */
export const origins = new AsyncLocalStorage<Origin>();

/** Tells the main thread of each, in place of ending this one. */
export function reportUncaught(post: (message: FromThread) => void): void {
  // The listener is added only when it is needed, so that a module's own listeners work as they do anywhere.
  process.on('uncaughtExceptionMonitor', (thrown, kind) => {
    if (process.listenerCount('uncaughtException') > 0) return;
    process.once('uncaughtException', () => {
      const { error, stack } = failureOf(thrown);
      const isRejection = kind === 'unhandledRejection';
      post({ type: 'uncaught', error, stack, isRejection, origin: plainOrigin() });
    });
  });
  process.on('exit', () => {
    const { stack } = failureOf(new Error('The handler exited'));
    post({ type: 'exiting', stack, origin: plainOrigin() });
  });
}

/** A getter does not cross to another thread. */
function plainOrigin(): Origin | undefined {
  const origin = origins.getStore();
  return origin && { id: origin.id, logFields: origin.logFields };
}
