// The least that any operator must do: ask for each queue's depth once a second, on one connection.
import { setTimeout } from 'node:timers/promises';
import { connect } from 'amqplib';

const [url, seconds, ...queues] = process.argv.slice(2);
const connection = await connect(url, { noDelay: true });
const channel = await connection.createChannel();
console.log('Connected');
for (let round = 0; round < Number(seconds); round++) {
  const next = setTimeout(1000);
  for (const queue of queues) await channel.checkQueue(queue);
  await next;
}
await connection.close();
