import type { ConfirmChannel, Options } from 'amqplib';
import { ProblemError } from '../../common/problem.ts';
import { publishExactly } from './frames.ts';
import { idIn } from './headers.ts';
import { describeRoute, type Route } from './topology.ts';

interface Unconfirmed {
  routingKey: string;
  id: string | undefined;
  body: Buffer;
  returned: boolean;
}

/** Publishes to one exchange, and tells whether each message was routed. */
export class ConfirmedChannel {
  /**
   * It has had a message rejected, and closes once the rest are answered. On RabbitMQ 3.10, a channel that
   * meets a quorum queue just as its leader is lost rejects every message for that queue from then on.
   */
  isRetired = false;
  private isOpen = true;
  private readonly channel: ConfirmChannel;
  private readonly unconfirmed = new Set<Unconfirmed>();
  private closedBy: Error | undefined;

  constructor(channel: ConfirmChannel) {
    this.channel = channel;
    channel.on('error', (error) => (this.closedBy = error));
    channel.prependListener('close', () => (this.isOpen = false));
    // An unroutable message is returned and then confirmed, and a return does not say which one it was.
    // Doubting all that are like it can cost a duplicate, but never a loss.
    channel.on('return', ({ fields, properties, content }) => {
      const id = idIn(properties);
      const withKey = [...this.unconfirmed].filter(({ routingKey }) => routingKey === fields.routingKey);
      const alike = withKey.filter((publish) => publish.id === id && publish.body.equals(content));
      // An id that is no valid text comes back changed.
      for (const publish of alike.length > 0 ? alike : withKey) publish.returned = true;
    });
  }

  async publish(route: Route, body: Buffer, options: Options.Publish): Promise<'routed' | 'returned'> {
    const publish = { routingKey: route.routingKey, id: idIn(options), body, returned: false };
    const confirmed = Promise.withResolvers<unknown>();
    try {
      publishExactly(this.channel, { ...route, body, options }, confirmed.resolve);
    } catch (error) {
      if (!(error instanceof TypeError || error instanceof RangeError)) throw error;
      throw new ProblemError('MessageUnencodable', `The message does not fit AMQP: ${error.message}`);
    }
    this.unconfirmed.add(publish);
    const failure = await confirmed.promise;
    this.unconfirmed.delete(publish);
    if (failure && !this.isOpen) throw this.closedBy ?? new Error('The channel closed');
    this.isRetired ||= Boolean(failure);
    if (this.isRetired && this.unconfirmed.size === 0) this.channel.close().catch(() => {});
    if (!failure) return publish.returned ? 'returned' : 'routed';
    throw new ProblemError(
      'PublishRejected',
      `RabbitMQ rejected a message for ${describeRoute(route)}. Check whether it is full, or its node is down.`,
    );
  }
}
