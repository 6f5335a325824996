import type { Options } from 'amqplib';
import { asBuffer } from '../../common/bytes.ts';
import { ProblemError, type Problem } from '../../common/problem.ts';
import type { SendRequest } from '../contract.ts';
import { Reconnector } from '../kit/reconnector.ts';
import { ConfirmedChannel } from './confirmed-channel.ts';
import { Connection } from './connection.ts';
import { alarmProblem, isNotFound, requestProblem } from './errors.ts';
import { outgoingOptions, withOwnHeadersOnly } from './headers.ts';
import type { Server } from './server.ts';
import { delayRoute, describeRoute, toQueue, type CreatableRoute, type Route } from './topology.ts';

interface Publication {
  body: Buffer;
  options: Options.Publish;
  delayMs?: number;
}

/** Publishes with confirms. It has its own connection, because an alarm blocks any that publishes. */
export class Publisher {
  private readonly reconnector: Reconnector<Connection>;
  /** One for each exchange, so that a missing or forbidden exchange fails only its own messages. */
  private readonly channels = new Map<string, Promise<ConfirmedChannel>>();

  constructor(server: Server) {
    this.reconnector = new Reconnector(() => Connection.open(server, 'drover publisher'));
  }

  get problem(): Problem | undefined {
    const reason = this.reconnector.current?.blockedBy;
    return reason === undefined ? undefined : alarmProblem(reason);
  }

  async send(message: SendRequest): Promise<void> {
    const { destination, key, delayMs, body } = message;
    const target =
      typeof destination === 'string'
        ? toQueue(destination)
        : { exchange: destination.exchange, routingKey: destination.routingKey ?? key ?? '' };
    if (delayMs > 0) await this.mustExist(target);
    await this.publish(target, {
      body: asBuffer(body),
      options: outgoingOptions(message, Date.now()),
      delayMs,
    });
  }

  /** Publishes a copy of a message. Headers that cannot be written back must not keep it where it is. */
  async copy(target: CreatableRoute, copy: Publication): Promise<void> {
    try {
      await this.publish(target, copy);
    } catch (error) {
      if (!(error instanceof ProblemError && error.reason === 'MessageUnencodable')) throw error;
      await this.publish(target, { ...copy, options: withOwnHeadersOnly(copy.options) });
    }
  }

  /** Resolves once the message is safe in a queue; or, if it is not `mandatory`, once it is confirmed. */
  private async publish(target: CreatableRoute, { body, options, delayMs = 0 }: Publication): Promise<void> {
    const route = delayMs > 0 ? delayRoute(target, delayMs) : target;
    const delayed = delayMs > 0 ? { ...options, mandatory: true, expiration: Math.ceil(delayMs) } : options;
    try {
      const connection = await this.reconnector.connection();
      if (await this.routes(connection, route, body, delayed)) return;
      if (route.create) {
        await route.create(connection);
        if (await this.routes(connection, route, body, delayed)) return;
      }
    } catch (error) {
      throw requestProblem(error, describeRoute(route));
    }
    throw unroutable(route);
  }

  /** A delayed message is routed only when it falls due, so its target is checked beforehand. */
  private async mustExist(target: Route): Promise<void> {
    const connection = await this.reconnector.connection();
    const found = await connection.find<unknown>((channel) =>
      target.exchange === '' ? channel.checkQueue(target.routingKey) : channel.checkExchange(target.exchange),
    );
    if (!found) throw unroutable(target);
  }

  close(): Promise<void> {
    return this.reconnector.close();
  }

  private async routes(
    connection: Connection,
    route: Route,
    body: Buffer,
    options: Options.Publish,
  ): Promise<boolean> {
    try {
      const channel = await this.channelFor(connection, route.exchange);
      return (await channel.publish(route, body, options)) === 'routed';
    } catch (error) {
      if (isNotFound(error)) return false;
      throw error;
    }
  }

  private channelFor(connection: Connection, exchange: string): Promise<ConfirmedChannel> {
    const forget = (): boolean => this.channels.delete(exchange);
    let opening = this.channels.get(exchange);
    if (!opening) {
      opening = connection
        .confirmChannel()
        .then((channel) => new ConfirmedChannel(channel.on('close', forget)));
      opening.catch(forget);
      this.channels.set(exchange, opening);
    }
    return opening;
  }
}

function unroutable(route: Route): ProblemError {
  const cure =
    route.exchange === '' ? 'Create it.' : `Create it, and bind a queue for the key "${route.routingKey}".`;
  return new ProblemError('Unroutable', `No queue took a message for ${describeRoute(route)}. ${cure}`);
}
