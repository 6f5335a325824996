import type { Context, Log, WorkerContext } from '../../../api/handler-types.ts';
import type { Stop } from '../stop.ts';
import type { Outbox } from '../outbox.ts';
import type { Origin } from './protocol.ts';
import { origins } from './uncaught.ts';

export interface AttemptScope {
  worker: WorkerContext;
  outbox: Outbox;
  stop: Stop;
  origin: Origin;
}

const LAZY = Symbol('lazy');

/** Makes the logger and the signal only for a handler that asks for them. */
class LazyFields {
  readonly #scope: AttemptScope;
  #logged: { origin: Origin; log: Log } | undefined;
  #signal: AbortSignal | undefined;

  constructor(scope: AttemptScope) {
    this.#scope = scope;
  }

  get config(): Context['config'] {
    return this.#scope.worker.config;
  }

  /** In a batch's hook, it names that hook's message. */
  get log(): Log {
    const current = origins.getStore();
    const origin = current?.id === this.#scope.origin.id ? current : this.#scope.origin;
    if (this.#logged?.origin !== origin)
      this.#logged = { origin, log: this.#scope.worker.log.child(origin.logFields) };
    return this.#logged.log;
  }

  get signal(): AbortSignal {
    return (this.#signal ??= signalOf(this.#scope.stop));
  }
}

// Each context has these as its own, so that it can be spread. V8 is slow with getters that objects do not share.
const GETTERS = (['config', 'log', 'signal'] as const).map((name) => ({
  name,
  enumerable: true,
  configurable: true,
  get(this: { [LAZY]: LazyFields }): unknown {
    return this[LAZY][name];
  },
  set(value: unknown): void {
    Object.defineProperty(this, name, { value, writable: true });
  },
}));

export function createContext(scope: AttemptScope): Context {
  const lazy = new LazyFields(scope);
  const send: Context['send'] = (destination, body, options) => scope.outbox.send(destination, body, options);
  const reply: Context['reply'] = (body, options) => scope.outbox.reply(body, options);
  const context = { workerId: scope.worker.workerId, send, reply, [LAZY]: lazy };
  for (const getter of GETTERS) Object.defineProperty(context, getter.name, getter);
  return context as typeof context & Pick<LazyFields, 'config' | 'log' | 'signal'>;
}

function signalOf(stop: Stop): AbortSignal {
  const abort = new AbortController();
  stop.listen((reason) => abort.abort(reason));
  return abort.signal;
}
