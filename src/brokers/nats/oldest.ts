import type { ConsumerInfo } from '@nats-io/jetstream';
import { filtersOf } from './config-warnings.ts';
import type { Connection } from './connection.ts';
import { requestProblem } from './errors.ts';
import { nextStoredMessage } from './topology.ts';

/** The server logs each request that the user has no right to. */
const REFUSAL_STANDS_MS = 600_000;

export class OldestFinder {
  /** A message can only be read with its body, so each is read once. By stream. */
  private readonly oldest = new Map<string, { position: string; storedAt: number }>();
  private refusedUntil = 0;

  /** When the first message that a consumer has yet to deliver was stored. Infinity if there is none, NaN if unknown. */
  async find(connection: Connection, consumer: ConsumerInfo): Promise<number> {
    const { stream_name: stream, num_pending: pending, config, delivered, created } = consumer;
    if (pending === 0) return Infinity;
    if (performance.now() < this.refusedUntil) return NaN;
    const from = delivered.stream_seq + 1;
    const { state } = await connection.api.streams.info(stream);
    // The stream's limits can take its first messages away, though the consumer stands still.
    const position = `${created} ${Math.max(from, state.first_seq)}`;
    const known = this.oldest.get(stream);
    if (known?.position === position) return known.storedAt;
    try {
      let first = Infinity;
      for (const subject of filtersOf(config) ?? ['>'])
        first = Math.min(first, await storedAt(connection, stream, from, subject));
      if (first < Infinity) this.oldest.set(stream, { position, storedAt: first });
      return first;
    } catch (error) {
      // The user may have no right to read the source's messages, or this one may be too large to read.
      if (!['AccessRefused', 'BrokerMisbehaves'].includes(requestProblem(error, '').reason)) throw error;
      this.refusedUntil = performance.now() + REFUSAL_STANDS_MS;
      return NaN;
    }
  }
}

export async function storedAt(
  connection: Connection,
  stream: string,
  from: number,
  subject: string,
): Promise<number> {
  return (await nextStoredMessage(connection, stream, from, subject))?.storedAt ?? Infinity;
}
