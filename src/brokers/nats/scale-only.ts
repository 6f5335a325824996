import type { ConsumerInfo } from '@nats-io/jetstream';
import type { NatsSource } from '../../api/source.ts';
import type { SourceDetails, SourceReading } from '../contract.ts';
import { awaitedSource } from '../kit/awaited-source.ts';
import { counted, type MonitorDriver } from '../kit/checked-monitor.ts';
import { pauseProblem } from './errors.ts';
import { MonitorConnection } from './monitor-connection.ts';
import { OldestFinder } from './oldest.ts';
import type { Servers } from './servers.ts';
import { ensureSource, findConsumer, findStream } from './topology.ts';

/** Reads a consumer of any kind, whose clients are not Drover's workers. */
export class NatsScaleOnlyMonitor implements MonitorDriver {
  private readonly source: NatsSource;
  private readonly shared: MonitorConnection;
  private readonly oldest = new OldestFinder();

  constructor(servers: Servers, source: NatsSource) {
    this.source = source;
    this.shared = new MonitorConnection(servers);
  }

  read(): Promise<SourceReading> {
    const { stream, consumer, declare } = this.source;
    return this.shared.ask(stream, async (connection) => {
      const info = await connection.expectAnswer(findConsumer(connection, this.source));
      if (info) return readingOf(info);
      return (await findStream(connection, stream))
        ? awaitedSource('ConsumerUnfit', `consumer "${consumer}"`, declare !== undefined)
        : awaitedSource('StreamNotFound', `stream "${stream}"`, declare !== undefined);
    });
  }

  async deadLetters(): Promise<number> {
    return 0;
  }

  details(): Promise<SourceDetails> {
    return this.shared.ask(this.source.stream, async (connection) => {
      const info = await findConsumer(connection, this.source);
      const since = info ? await this.oldest.find(connection, info) : NaN;
      return { oldestWaitingSince: since > 0 && since < Infinity ? since : undefined };
    });
  }

  /** It is called only with `declare`, since nothing counts as missing without. */
  async declare(): Promise<boolean> {
    const { source } = this;
    await this.shared.ask(source.stream, (connection) => ensureSource(connection, source, source.declare));
    return true;
  }

  close(): Promise<void> {
    return this.shared.release();
  }
}

/**
 * The total is of deliveries, since the stream's sequence also counts subjects that the consumer leaves out.
 * So a redelivery is one more arrival, and the attempt before it has finished.
 */
function readingOf(info: ConsumerInfo): SourceReading {
  const [ready, held] = [counted(info.num_pending), counted(info.num_ack_pending)];
  const deliveries = counted(info.delivered.consumer_seq);
  return {
    ready,
    consumers: {
      held: info.config.ack_policy === 'none' ? undefined : held,
      finished: Math.max(0, deliveries - held),
    },
    problem: info.paused ? pauseProblem(info.name) : undefined,
  };
}
