import { Agent, request } from 'node:http';
import { connect } from 'amqplib';

const [url, queue, server] = process.argv.slice(2);
const agent = new Agent({ keepAlive: true });
const channel = await (await connect(url, { noDelay: true })).createChannel();
await channel.prefetch(100);
await channel.consume(queue, (message) => {
  request(server, { method: 'POST', agent }, (response) => {
    response.resume().on('end', () => channel[response.statusCode < 300 ? 'ack' : 'nack'](message));
  }).end(message.content);
});
