import type { Delivery } from '../brokers/contract.ts';

/** A delivery, from its arrival until it is settled. */
export class Job {
  readonly delivery: Delivery;
  /** Attempts made as the circuit breaker's probe, without the message going back to the broker. */
  probes = 0;
  /** The broker has taken the message back. */
  isLost = false;
  private loss: AbortController | undefined;

  constructor(delivery: Delivery) {
    this.delivery = delivery;
  }

  get attemptNumber(): number {
    return this.delivery.counts.failures + this.probes + 1;
  }

  /** Made on demand, since few jobs ever wait for anything. */
  get lost(): AbortSignal {
    return this.isLost ? AbortSignal.abort() : (this.loss ??= new AbortController()).signal;
  }

  lose(): void {
    this.isLost = true;
    this.loss?.abort();
  }
}
