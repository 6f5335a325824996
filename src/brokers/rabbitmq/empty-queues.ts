// Asks for the depths of many queues in one write. amqplib would wait for each answer before the next request,
// but RabbitMQ answers a channel's requests in order.
import type { Channel } from 'amqplib';
import { batchedCheck } from '../kit/batched-check.ts';
import type { Connection } from './connection.ts';
import { shortString } from './field-table.ts';

/** queue.declare, as its class, its method and a reserved field. */
const DECLARE = Buffer.of(0, 50, 0, 10, 0, 0);
/** The flag `passive`, no arguments, and the end of the frame. */
const PASSIVE = Buffer.of(1, 0, 0, 0, 0, 0xce);
const FRAME = { method: 1, headerBytes: 7 };

/** The parts of amqplib that its API does not show. */
interface LibraryChannel {
  ch: number;
  connection: { channels: Record<number, { buffer: { write(frames: Buffer): boolean } }> };
  /** Called once, with the next answer, or with the error or the frame that closes the channel. */
  reply: (failure: unknown, answer?: { fields: { queue?: string; messageCount?: number } }) => void;
}

/** What `isQueueEmpty` takes. It is made once for each queue. */
export function depthRequest(queue: string): { queue: string; payload: Buffer } {
  return { queue, payload: Buffer.concat([DECLARE, shortString(queue), PASSIVE]) };
}

type DepthRequest = ReturnType<typeof depthRequest>;

export const isQueueEmpty = batchedCheck((requests: DepthRequest[], connection: Connection) =>
  connection.request((channel) => askAll(channel, requests)),
);

function askAll(channel: Channel, requests: DepthRequest[]): Promise<boolean[]> {
  const raw = channel as unknown as LibraryChannel;
  const frames = requests.flatMap(({ payload }) => {
    const header = Buffer.allocUnsafe(FRAME.headerBytes);
    header.writeUInt8(FRAME.method);
    header.writeUInt16BE(raw.ch, 1);
    header.writeUInt32BE(payload.length - 1, 3);
    return [header, payload];
  });
  return new Promise((resolve, reject) => {
    const answers: boolean[] = [];
    raw.reply = function reply(failure, answer): void {
      if (failure || answer?.fields.queue !== requests[answers.length]?.queue)
        return reject(new Error('A queue could not be counted'));
      if (answers.push(answer?.fields.messageCount === 0) === requests.length) resolve(answers);
      else raw.reply = reply;
    };
    raw.connection.channels[raw.ch]?.buffer.write(Buffer.concat(frames));
  });
}
