// Asks for the depths of many queues in one write. amqplib would wait for each answer before the next request,
// but RabbitMQ answers a channel's requests in order.
import type { Channel } from 'amqplib';
import { sum } from '../../common/numbers.ts';
import { batchedCheck } from '../kit/batched-check.ts';
import type { Connection } from './connection.ts';

const FRAME = { method: 1, end: 0xce, overhead: 8 };
const QUEUE_DECLARE = 0x32_000a;
const PASSIVE = 1;
/** Where each field of a request's frame is. The name has its length in front. */
const AT = { channel: 1, size: 3, method: 7, name: 14 };
/** After the name come the flags, an empty table of arguments, and the end. */
const TAIL_BYTES = 6;

/** The parts of amqplib that its API does not show. */
interface LibraryChannel {
  ch: number;
  connection: { channels: Record<number, { buffer: { write(frames: Buffer): boolean } }> };
  /** Called once, with the next answer, or with the error or the frame that closes the channel. */
  reply: (failure: unknown, answer?: { fields: { queue?: string; messageCount?: number } }) => void;
}

export const isQueueEmpty = batchedCheck((queues: string[], connection: Connection) =>
  connection.request((channel) => askAll(channel, queues)),
);

function askAll(channel: Channel, queues: string[]): Promise<boolean[]> {
  const raw = channel as unknown as LibraryChannel;
  return new Promise((resolve, reject) => {
    const answers: boolean[] = [];
    raw.reply = function reply(failure, answer): void {
      if (failure || answer?.fields.queue !== queues[answers.length])
        return reject(new Error('A queue could not be counted'));
      if (answers.push(answer?.fields.messageCount === 0) === queues.length) resolve(answers);
      else raw.reply = reply;
    };
    raw.connection.channels[raw.ch]?.buffer.write(framesFor(raw.ch, queues));
  });
}

function framesFor(channel: number, queues: string[]): Buffer {
  const frames = Buffer.alloc(sum(queues.map((queue) => AT.name + Buffer.byteLength(queue) + TAIL_BYTES)));
  let start = 0;
  for (const queue of queues) {
    const length = frames.write(queue, start + AT.name);
    const end = start + AT.name + length + TAIL_BYTES;
    frames[start] = FRAME.method;
    frames.writeUInt16BE(channel, start + AT.channel);
    frames.writeUInt32BE(end - start - FRAME.overhead, start + AT.size);
    frames.writeUInt32BE(QUEUE_DECLARE, start + AT.method);
    frames.writeUInt8(length, start + AT.name - 1);
    frames[end - TAIL_BYTES] = PASSIVE;
    frames[end - 1] = FRAME.end;
    start = end;
  }
  return frames;
}
