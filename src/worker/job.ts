import type { Delivery } from '../brokers/contract.ts';

/** A delivery, from its arrival until it is settled. */
export class Job {
  readonly delivery: Delivery;
  readonly id: string;
  readonly timestamp: number;
  readonly bytes: number;
  /** No earlier delivery has failed or crashed. */
  readonly isFirstRun: boolean;
  /** Attempts made as the circuit breaker's probe, without the message going back to the broker. */
  probes = 0;
  /** The broker has taken the message back. */
  isLost = false;
  private loss: AbortController | undefined;

  constructor(delivery: Delivery) {
    const { message, counts } = delivery;
    this.delivery = delivery;
    this.id = message.id;
    this.timestamp = message.timestamp;
    this.bytes = message.body?.length ?? 0;
    this.isFirstRun = counts.failures === 0 && counts.crashes === 0;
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
