import type { Context, Log, Message, WorkerContext } from '../../../api/handler-types.ts';
import { withTrace } from '../../../brokers/trace.ts';
import type { Stop } from '../stop.ts';
import type { Outbox } from './outbox.ts';

export interface Surroundings {
  worker: WorkerContext;
  outbox: Outbox;
  stop: Stop;
}

const SOURCE = Symbol('source');

/** Makes the logger and the signal only for a handler that asks for them. */
class Source {
  readonly #message: Message;
  readonly #surroundings: Surroundings;
  #log: Log | undefined;
  #signal: AbortSignal | undefined;

  constructor(message: Message, surroundings: Surroundings) {
    this.#message = message;
    this.#surroundings = surroundings;
  }

  get config(): Context['config'] {
    return this.#surroundings.worker.config;
  }

  get log(): Log {
    const { id, attempt } = this.#message;
    return (this.#log ??= this.#surroundings.worker.log.child({ messageId: id, attempt }));
  }

  get signal(): AbortSignal {
    return (this.#signal ??= signalOf(this.#surroundings.stop));
  }
}

// Each context has these as its own, so that it can be spread. V8 is slow with getters that objects do not share.
const GETTERS = (['config', 'log', 'signal'] as const).map((name) => ({
  name,
  enumerable: true,
  configurable: true,
  get(this: { [SOURCE]: Source }): unknown {
    return this[SOURCE][name];
  },
  set(value: unknown): void {
    Object.defineProperty(this, name, { value, writable: true });
  },
}));

export function createContext(message: Message, surroundings: Surroundings): Context {
  const source = new Source(message, surroundings);
  const send: Context['send'] = (destination, body, options) =>
    surroundings.outbox.send(destination, body, {
      ...options,
      headers: withTrace(options?.headers, message),
    });
  const reply: Context['reply'] = (body, options) => {
    const { replyTo, correlationId } = message;
    // A caller that has gone, and its queue with it, is no reason to do the work again.
    if (replyTo !== undefined) return send(replyTo, body, { ...options, correlationId, allowUnrouted: true });
    source.log.warn('The message has no reply-to, so the reply is not sent');
    return Promise.resolve();
  };
  const context = { workerId: surroundings.worker.workerId, send, reply, [SOURCE]: source };
  for (const getter of GETTERS) Object.defineProperty(context, getter.name, getter);
  return context as typeof context & Pick<Source, 'config' | 'log' | 'signal'>;
}

function signalOf(stop: Stop): AbortSignal {
  const abort = new AbortController();
  stop.listen((reason) => abort.abort(reason));
  return abort.signal;
}
