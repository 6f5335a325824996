// Drover's own monitor and consumer, in the test's process. Each is closed when the test ends.
import { pino } from 'pino';
import { onTestFinished } from 'vitest';
import type { Delivery } from '../../src/brokers/contract.ts';
import { openBroker } from '../../src/brokers/index.ts';
import { until } from './basics.ts';

export const brokerOf = (source, data) => openBroker(source, { secret: { name: 'broker', data } });

/** Reads as the supervisor does. `waiting` gives the depth, and `latest` is then the whole reading. */
export function monitorOn(broker, deadLetterName?, startOffsets?) {
  const monitor = broker.monitor(deadLetterName, startOffsets);
  onTestFinished(() => monitor.close());
  return Object.assign(monitor, {
    waiting: async (enough) => (monitor.latest = await monitor.readAndMaintain(enough)).ready,
  });
}

export const monitorOf = async (source, data, startOffsets?) =>
  monitorOn(await brokerOf(source, data), undefined, startOffsets);

/** The depth, or else the fault as text. */
export const readingOf = (monitor) =>
  monitor.waiting(1000).catch(({ reason, message }) => `${reason}: ${message}`);

export async function consumerOn(broker, limit) {
  const [got, lost]: Delivery[][] = [[], []];
  const consumer = broker.consume(
    { onDelivery: (delivery) => got.push(delivery), onLost: (deliveries) => lost.push(...deliveries) },
    pino({ enabled: false }),
  );
  onTestFinished(() => consumer.close());
  await consumer.setLimit(limit);
  return {
    consumer,
    got,
    lost,
    nth: (number): Promise<Delivery> => until(() => got[number - 1]),
    send: (destination, text, options = {}) =>
      consumer.send({ destination, body: Buffer.from(text), delayMs: 0, ...options }),
  };
}
