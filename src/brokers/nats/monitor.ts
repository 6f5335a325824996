import type { StreamConfig } from '@nats-io/jetstream';
import type { NatsSource } from '../../api/source.ts';
import type { Problem } from '../../common/problem.ts';
import { withDeadline } from '../../common/time.ts';
import { counted } from '../checked-monitor.ts';
import { misbehaves } from '../connect-problems.ts';
import type { Monitor } from '../contract.ts';
import { connectionSharer, type SharedConnection } from '../shared-connection.ts';
import { Connection } from './connection.ts';
import { DelayStream, type DelayStreamState } from './delay-stream.ts';
import { noAnswer, requestProblem, unlessMissing } from './errors.ts';
import { warningAbout } from './config-warnings.ts';
import { deadLetterStream, DelayNames } from './names.ts';
import type { Servers } from './servers.ts';
import { findSource } from './topology.ts';

const READ_TIMEOUT_MS = 6000;

const shareConnection = connectionSharer((servers: Servers) => Connection.open(servers, 'drover supervisor'));

export class NatsMonitor implements Monitor {
  problem: Problem | undefined;
  warning: Problem | undefined;
  held = 0;
  private readonly source: NatsSource;
  private readonly deadLetterStream: string;
  private readonly delays: DelayStream;
  private readonly reconnector: SharedConnection<Connection>;
  private deadLetterConfig: StreamConfig | undefined;

  constructor(servers: Servers, source: NatsSource, deadLetterName: string | undefined) {
    this.source = source;
    this.deadLetterStream = deadLetterStream(source.stream, deadLetterName);
    this.delays = new DelayStream(new DelayNames(source));
    this.reconnector = shareConnection(servers);
  }

  async waiting(): Promise<number> {
    const { source } = this;
    const { stream, consumer } = await this.read(source.stream, (connection) =>
      findSource(connection, source, source.declare),
    );
    const delayed = await this.read(this.delays.names.stream, (connection) => this.countDelayed(connection));
    this.warning = warningAbout(source, stream, consumer.config, [delayed.config, this.deadLetterConfig]);
    this.problem = consumer.paused
      ? {
          reason: 'ConsumerUnfit',
          message: `Consumer "${source.consumer}" is paused on the server. Resume it.`,
        }
      : undefined;
    this.held = counted(consumer.num_ack_pending) + delayed.held;
    return counted(consumer.num_pending) + delayed.due;
  }

  async deadLetters(): Promise<number> {
    const name = this.deadLetterStream;
    const info = await this.read(name, ({ api }) => unlessMissing(api.streams.info(name)));
    this.deadLetterConfig = info?.config;
    return info ? info.state.messages : 0;
  }

  close(): Promise<void> {
    return this.reconnector.release();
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

  private async read<T>(stream: string, reading: (connection: Connection) => Promise<T>): Promise<T> {
    const resource = `stream "${stream}"`;
    try {
      return await withDeadline(this.reconnector.connection().then(reading), READ_TIMEOUT_MS, () =>
        noAnswer(resource),
      );
    } catch (error) {
      // What is not JSON, or lacks a part.
      if (error instanceof SyntaxError || error instanceof TypeError) throw misbehaves('NATS');
      throw requestProblem(error, resource);
    }
  }
}
