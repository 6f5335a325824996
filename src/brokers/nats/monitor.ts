import type { StreamConfig } from '@nats-io/jetstream';
import type { NatsSource } from '../../api/source.ts';
import { withDeadline } from '../../common/time.ts';
import type { SourceReading } from '../contract.ts';
import { counted, type MonitorDriver } from '../kit/checked-monitor.ts';
import { misbehaves } from '../kit/connect-problems.ts';
import { connectionSharer, type SharedConnection } from '../kit/shared-connection.ts';
import { warningAbout } from './config-warnings.ts';
import { Connection } from './connection.ts';
import { DelayStream, type DelayStreamState } from './delay-stream.ts';
import { noAnswer, requestProblem, unlessMissing } from './errors.ts';
import { deadLetterStream, DelayNames } from './names.ts';
import type { Servers } from './servers.ts';
import { ensureSource, findSource } from './topology.ts';

const READ_TIMEOUT_MS = 6000;

const shareConnection = connectionSharer((servers: Servers) => Connection.open(servers, 'drover supervisor'));

export class NatsMonitor implements MonitorDriver {
  private readonly source: NatsSource;
  private readonly deadLetterStream: string;
  private readonly delays: DelayStream;
  private readonly shared: SharedConnection<Connection>;
  private deadLetterConfig: StreamConfig | undefined;

  constructor(servers: Servers, source: NatsSource, deadLetterName: string | undefined) {
    this.source = source;
    this.deadLetterStream = deadLetterStream(source.stream, deadLetterName);
    this.delays = new DelayStream(new DelayNames(source));
    this.shared = shareConnection(servers);
  }

  async read(): Promise<SourceReading> {
    const { source } = this;
    const { stream, consumer } = await this.ask(source.stream, (connection) =>
      findSource(connection, source),
    );
    const delayed = await this.ask(this.delays.names.stream, (connection) => this.countDelayed(connection));
    const paused = `Consumer "${source.consumer}" is paused on the server. Resume it.`;
    return {
      ready: counted(consumer.num_pending) + delayed.due,
      held: counted(consumer.num_ack_pending) + delayed.held,
      problem: consumer.paused ? { reason: 'ConsumerUnfit', message: paused } : undefined,
      warning: warningAbout(source, stream, consumer.config, [delayed.config, this.deadLetterConfig]),
    };
  }

  async deadLetters(): Promise<number> {
    const name = this.deadLetterStream;
    const info = await this.ask(name, ({ api }) => unlessMissing(api.streams.info(name)));
    this.deadLetterConfig = info?.config;
    return info ? info.state.messages : 0;
  }

  /** The consumer is created whether or not the stream is declared. */
  async declare(): Promise<boolean> {
    const { source } = this;
    await this.ask(source.stream, (connection) => ensureSource(connection, source, source.declare));
    return true;
  }

  close(): Promise<void> {
    return this.shared.release();
  }

  /** A bucket whose head is due counts as one message. That wakes a worker, which brings the rest to light. */
  private async countDelayed(
    connection: Connection,
  ): Promise<Omit<DelayStreamState, 'heads'> & { held: number }> {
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

  private async ask<T>(stream: string, asking: (connection: Connection) => Promise<T>): Promise<T> {
    const resource = `stream "${stream}"`;
    try {
      return await withDeadline(this.shared.connection().then(asking), READ_TIMEOUT_MS, () =>
        noAnswer(resource),
      );
    } catch (error) {
      // What is not JSON, or lacks a part.
      if (error instanceof SyntaxError || error instanceof TypeError) throw misbehaves('NATS');
      throw requestProblem(error, resource);
    }
  }
}
