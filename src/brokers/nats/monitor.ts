import type { StreamConfig } from '@nats-io/jetstream';
import type { NatsSource } from '../../api/source.ts';
import { problemOf, type Problem } from '../../common/problem.ts';
import type { SourceDetails, SourceReading } from '../contract.ts';
import { counted, type MonitorDriver } from '../kit/checked-monitor.ts';
import { warningAbout } from './config-warnings.ts';
import type { Connection } from './connection.ts';
import { DelayStream } from './delay-stream.ts';
import { DetailsReader } from './details.ts';
import { pauseProblem, unlessMissing } from './errors.ts';
import { MonitorConnection } from './monitor-connection.ts';
import { deadLetterConfig, deadLetterStream, DelayNames } from './names.ts';
import type { Servers } from './servers.ts';
import { ensureSource, ensureStream, findSource } from './topology.ts';

const CREATE_AGAIN_MS = 30_000;

interface DueRetries {
  config?: StreamConfig | undefined;
  due: number;
  held: number;
  problem?: Problem;
}

export class NatsMonitor implements MonitorDriver {
  private readonly source: NatsSource;
  private readonly deadLetterStream: string;
  private readonly delays: DelayStream;
  private readonly shared: MonitorConnection;
  private readonly detailsReader: DetailsReader;
  private deadLetterConfig: StreamConfig | undefined;
  private isReplicated = false;
  private creation: { nextAt: number; warning?: Problem } = { nextAt: 0 };

  constructor(servers: Servers, source: NatsSource, deadLetterName: string | undefined) {
    this.source = source;
    this.deadLetterStream = deadLetterStream(source.stream, deadLetterName);
    this.delays = new DelayStream(new DelayNames(source));
    this.detailsReader = new DetailsReader(source, this.delays);
    this.shared = new MonitorConnection(servers);
  }

  async read(): Promise<SourceReading> {
    const { source } = this;
    const { stream, consumer } = await this.shared.ask(source.stream, (connection) =>
      connection.expectAnswer(findSource(connection, source)),
    );
    this.isReplicated = stream.num_replicas > 1;
    const delayed = await this.shared
      .ask(this.delays.names.stream, (connection) => this.countDelayed(connection))
      .catch(withoutRetries);
    return {
      ready: counted(consumer.num_pending) + delayed.due,
      held: counted(consumer.num_ack_pending) + delayed.held,
      problem: consumer.paused ? pauseProblem(source.consumer) : delayed.problem,
      warning: warningAbout(source, stream, consumer, [delayed.config, this.deadLetterConfig]),
    };
  }

  async deadLetters(): Promise<number> {
    const name = this.deadLetterStream;
    const info = await this.shared.ask(name, ({ api }) => unlessMissing(api.streams.info(name)));
    this.deadLetterConfig = info?.config;
    return info ? info.state.messages : 0;
  }

  details(): Promise<SourceDetails> {
    return this.shared.ask(this.delays.names.stream, (connection) => this.detailsReader.read(connection));
  }

  /** A cluster may create no replicated stream while a server is down, so Drover's own are made before they are needed. */
  async upkeep(): Promise<Pick<SourceReading, 'warning'>> {
    if (this.isReplicated && performance.now() >= this.creation.nextAt) {
      try {
        for (const wanted of [this.delays.names.config, deadLetterConfig(this.deadLetterStream)])
          await this.shared.ask(wanted.name, (connection) => ensureStream(connection, this.source, wanted));
        this.creation = { nextAt: Infinity };
      } catch (error) {
        const warning = problemOf(error, 'BrokerRefused');
        this.creation = { nextAt: performance.now() + CREATE_AGAIN_MS, warning };
      }
    }
    const { warning } = this.creation;
    return warning ? { warning } : {};
  }

  /** The consumer is created whether or not the stream is declared. */
  async declare(): Promise<boolean> {
    const { source } = this;
    await this.shared.ask(source.stream, (connection) => ensureSource(connection, source, source.declare));
    return true;
  }

  close(): Promise<void> {
    return this.shared.release();
  }

  /** A bucket whose head is due counts as one message. That wakes a worker, which brings the rest to light. */
  private async countDelayed(connection: Connection): Promise<DueRetries> {
    const { config, due, heads } = await this.delays.read(connection);
    const dueHeads = heads.filter(({ dueAt }) => dueAt <= Date.now()).length;
    const { stream, consumer } = this.delays.names.due;
    const retries =
      due > 0 ? await unlessMissing(connection.api.consumers.info(stream, consumer)) : undefined;
    return {
      config,
      due: dueHeads + counted(retries?.num_pending ?? due),
      held: counted(retries?.num_ack_pending ?? 0),
    };
  }
}

/** A delay stream that cannot be read, as when its only server is down, must not keep workers from new messages. */
function withoutRetries(error: unknown): DueRetries {
  const problem = problemOf(error, 'BrokerUnreachable');
  if (problem.reason === 'BrokerMisbehaves') throw error;
  return { due: 0, held: 0, problem: { ...problem, message: `Retries cannot be read. ${problem.message}` } };
}
