import type { Options } from 'amqplib';
import type { RabbitSource } from '../../api/source.ts';
import { problemOf, ProblemError, type Problem } from '../../common/problem.ts';
import { delayStepSeconds } from '../kit/delay-steps.ts';
import type { Connection } from './connection.ts';
import { requestProblem } from './errors.ts';

export interface Route {
  exchange: string;
  routingKey: string;
}

/** A route to a place of Drover's own, with the means to create that place when it is missing. */
export interface CreatableRoute extends Route {
  create?: (connection: Connection) => Promise<unknown>;
}

export function toQueue(queue: string): Route {
  return { exchange: '', routingKey: queue };
}

export function describeRoute({ exchange, routingKey }: Route): string {
  return exchange === '' ? `queue "${routingKey}"` : `exchange "${exchange}"`;
}

export function deadLetterQueue(queue: string, chosen: string | undefined): string {
  return chosen ?? `${queue}.dead`;
}

/** Classic, so that looking at a dead letter never counts against a quorum queue's delivery limit. */
export function deadLetterRoute(name: string): CreatableRoute {
  return {
    ...toQueue(name),
    create: (connection) => connection.request((channel) => channel.assertQueue(name, { durable: true })),
  };
}

/** A queue in which a message waits out its `expiration`, and from which the broker moves it to `target`. */
export function delayRoute(target: Route, delayMs: number): CreatableRoute {
  const step = delayStepSeconds(delayMs);
  const options = (deadLetterTo: Record<string, string>): Options.AssertQueue => ({
    durable: true,
    arguments: {
      // Only with these three does RabbitMQ keep a message until the target has confirmed it.
      'x-queue-type': 'quorum',
      'x-dead-letter-strategy': 'at-least-once',
      'x-overflow': 'reject-publish',
      'x-dead-letter-exchange': target.exchange,
      ...deadLetterTo,
    },
  });

  if (target.exchange === '') {
    const name = `${target.routingKey}.delay.${step}s`;
    const toTarget = options({ 'x-dead-letter-routing-key': target.routingKey });
    return {
      ...toQueue(name),
      create: (connection) => connection.request((channel) => channel.assertQueue(name, toTarget)),
    };
  }

  // A fanout exchange in front lets one queue serve every routing key. Names that start with amq. are reserved.
  const name = `exchange.${target.exchange}.delay-via.${step}s`;
  return {
    exchange: name,
    routingKey: target.routingKey,
    create: (connection) =>
      connection.request(async (channel) => {
        await channel.assertQueue(name, options({}));
        await channel.assertExchange(name, 'fanout', { durable: true });
        await channel.bindQueue(name, name, '');
      }),
  };
}

export async function declareSource(connection: Connection, { queue, declare }: RabbitSource): Promise<void> {
  // Naming the classic type would make a publisher's plain declare fail on some versions of RabbitMQ.
  const type = declare?.type === 'quorum' ? { 'x-queue-type': 'quorum' } : {};
  const options = { durable: declare?.durable ?? true, arguments: type };
  await connection.request((channel) => channel.assertQueue(queue, options));
}

/** Makes every binding that it can, and gives the first fault. */
export async function bind(
  connection: Connection,
  { queue, bindings = [] }: RabbitSource,
): Promise<Problem | undefined> {
  let fault: Problem | undefined;
  for (const { exchange, exchangeType, routingKey = '', arguments: match } of bindings) {
    try {
      await ensureExchange(connection, exchange, exchangeType);
      await connection.request((channel) => channel.bindQueue(queue, exchange, routingKey, match));
    } catch (error) {
      fault ??= problemOf(
        requestProblem(error, `the binding of queue "${queue}" to exchange "${exchange}"`),
        'BrokerRefused',
      );
    }
  }
  return fault;
}

async function ensureExchange(connection: Connection, name: string, type: string | undefined): Promise<void> {
  if (await connection.find((channel) => channel.checkExchange(name))) return;
  if (!type) {
    const cure = "Create it, or set the binding's exchangeType to have Drover do so.";
    throw new ProblemError('ExchangeNotFound', `Exchange "${name}" does not exist. ${cure}`);
  }
  await connection.request((channel) => channel.assertExchange(name, type, { durable: true }));
}
