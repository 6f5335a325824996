// A kafkajs consumer that knows nothing of Drover.
const { Kafka } = require('kafkajs');

const consumer = new Kafka({ brokers: [process.env.BROKER] }).consumer({ groupId: process.env.GROUP });

async function eachMessage({ message: { value: body } }) {
  const { url } = JSON.parse(body);
  for (const path of ['/start', '/done']) await (await fetch(url + path, { method: 'POST', body })).text();
}

process.on('SIGTERM', () => void consumer.disconnect().then(() => process.exit()));
void consumer
  .subscribe({ topic: process.env.TOPIC, fromBeginning: true })
  .then(() => consumer.run({ eachMessage }));
