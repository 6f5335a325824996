import { connect, credentials, type Channel, type ChannelModel, type ConfirmChannel } from 'amqplib';
import { MIB } from '../../common/bytes.ts';
import { succeedsWithin } from '../../common/time.ts';
import { addressOf } from '../kit/connection-secret.ts';
import { ResponseLimiter } from '../kit/response-limiter.ts';
import { findingSockets, gatherWrites } from '../kit/sockets.ts';
import { connectProblem, isNotFound } from './errors.ts';
import type { Server } from './server.ts';

const CONNECT_TIMEOUT_MS = 8000;
const CLOSE_TIMEOUT_MS = 2000;
const MAX_SPARE_CHANNELS = 64;

/** One AMQP connection. It does not reconnect: its owner makes another. */
export class Connection {
  isOpen = true;
  /** The broker's reason, while an alarm blocks publishing. */
  blockedBy: string | undefined;
  private readonly model: ChannelModel;
  private readonly socket: AbortController;
  private readonly limiter: ResponseLimiter;
  private readonly spare = new Set<Channel>();

  static async open(server: Server, name: string): Promise<Connection> {
    const socket = new AbortController();
    // The library's own timeout is for silence only, so a trickle of bytes would hold it off.
    const timer = setTimeout(() => socket.abort(), CONNECT_TIMEOUT_MS);
    const address = {
      protocol: server.tls ? 'amqps' : 'amqp',
      hostname: server.host,
      port: server.port,
      vhost: encodeURIComponent(server.vhost),
      heartbeat: server.heartbeatSeconds,
    };
    const options = {
      ...server.tls,
      noDelay: true,
      signal: socket.signal,
      lookup: server.resolver?.lookup,
      credentials: login(server),
      clientProperties: { connection_name: name },
    };
    const limiter = new ResponseLimiter(`RabbitMQ at ${addressOf(server)}`, server.limited ? MIB : Infinity);
    try {
      const opening = limiter.watch(() => findingSockets(gatherWrites, () => connect(address, options)));
      return new Connection(await limiter.answer(opening), socket, limiter);
    } catch (error) {
      throw connectProblem(error, server);
    } finally {
      clearTimeout(timer);
    }
  }

  private constructor(model: ChannelModel, socket: AbortController, limiter: ResponseLimiter) {
    this.model = model;
    this.socket = socket;
    this.limiter = limiter;
    model.on('error', ignore);
    model.on('blocked', (reason) => (this.blockedBy = reason));
    model.on('unblocked', () => (this.blockedBy = undefined));
    model.on('close', () => {
      this.isOpen = false;
      this.blockedBy = undefined;
      // The library only half-closes the socket, which a silent peer would leave open for good.
      setTimeout(() => socket.abort(), CLOSE_TIMEOUT_MS).unref();
    });
  }

  // A channel's error would close the whole connection if nothing listened for it.
  async channel(): Promise<Channel> {
    return (await this.model.createChannel()).on('error', ignore);
  }

  async confirmChannel(): Promise<ConfirmChannel> {
    return (await this.model.createConfirmChannel()).on('error', ignore);
  }

  /** Makes a request on a channel that nothing else is using, since a refusal closes the channel. */
  async request<T>(ask: (channel: Channel) => Promise<T>): Promise<T> {
    const channel = this.takeSpare() ?? (await this.newSpare());
    let isSpare = false;
    try {
      const answer = await this.limiter.answer(ask(channel));
      isSpare = this.spare.size < MAX_SPARE_CHANNELS;
      return answer;
    } finally {
      if (isSpare) this.spare.add(channel);
      // A request that the library could not encode has left it open.
      else this.discard(channel).catch(ignore);
    }
  }

  /** As `request`, but a missing queue or exchange gives undefined. */
  async find<T>(ask: (channel: Channel) => Promise<T>): Promise<T | undefined> {
    try {
      return await this.request(ask);
    } catch (error) {
      if (isNotFound(error)) return undefined;
      throw error;
    }
  }

  async close(): Promise<void> {
    if (this.isOpen) await succeedsWithin(this.model.close(), CLOSE_TIMEOUT_MS);
    this.socket.abort();
  }

  private async discard(channel: Channel): Promise<void> {
    await this.limiter.answer(channel.close());
  }

  private takeSpare(): Channel | undefined {
    const [channel] = this.spare;
    if (channel) this.spare.delete(channel);
    return channel;
  }

  private async newSpare(): Promise<Channel> {
    const channel = await this.limiter.answer(this.channel());
    // The library would collect a message of any size, a piece between each two answers.
    Object.assign(channel, { acceptMessageFrame: () => this.limiter.refuse('sent a message unasked') });
    return channel.on('close', () => this.spare.delete(channel));
  }
}

function login({
  saslMechanism,
  username = 'guest',
  password = 'guest',
}: Server): ReturnType<typeof credentials.external> {
  if (saslMechanism === 'EXTERNAL') return credentials.external();
  return credentials[saslMechanism === 'AMQPLAIN' ? 'amqplain' : 'plain'](username, password);
}

function ignore(): void {}
