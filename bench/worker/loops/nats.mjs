import { jetstream } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import handle from './probe.mjs';

const [servers, stream, name] = process.argv.slice(2);
const consumer = await jetstream(await connect({ servers })).consumers.get(stream, name);
for await (const message of await consumer.consume({ max_messages: 100 })) {
  handle(message.data);
  message.ack();
}
