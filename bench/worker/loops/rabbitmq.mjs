import { connect } from 'amqplib';
import handle from './probe.mjs';

const [url, queue] = process.argv.slice(2);
const channel = await (await connect(url, { noDelay: true })).createChannel();
await channel.prefetch(100);
await channel.consume(queue, (message) => {
  handle(message.content);
  channel.ack(message);
});
