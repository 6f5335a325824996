import type { Envelope } from '../../../brokers/contract.ts';
import { messageFields, type Entry } from '../runner.ts';
import type { Origin } from './protocol.ts';

/** It reads the headers only for a line that is written. A connection may keep it for good, so it has no body. */
export class MessageOrigin implements Origin {
  readonly id: number;
  private readonly message: Pick<Envelope, 'id' | 'headers'>;
  private readonly number: number;
  private readonly ofBatch: Origin['logFields'] | undefined;
  private fields: Origin['logFields'] | undefined;

  constructor(id: number, { message, number }: Entry, ofBatch?: Origin['logFields']) {
    this.id = id;
    this.message = { id: message.id, headers: message.headers };
    this.number = number;
    this.ofBatch = ofBatch;
  }

  get logFields(): Origin['logFields'] {
    if (this.fields) return this.fields;
    const { message, number, ofBatch } = this;
    const own = messageFields({ message, number });
    return (this.fields = { ...ofBatch, ...own, traceId: own.traceId ?? ofBatch?.traceId });
  }
}
