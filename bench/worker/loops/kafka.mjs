import kafkajs from 'kafkajs';
import handle from './probe.mjs';

process.removeAllListeners('warning');
const [broker, topic, groupId] = process.argv.slice(2);
const consumer = new kafkajs.Kafka({ brokers: [broker], logLevel: 0 }).consumer({ groupId });
await consumer.subscribe({ topic, fromBeginning: true });
await consumer.run({ eachMessage: async ({ message }) => handle(message.value) });
