// A Deployment of the smallest amqplib consumer that is still correct. It knows nothing of Drover.
import { buildSync } from 'esbuild';

const CONSUMER = `
  import { createSocket } from 'node:dgram';
  import { setTimeout } from 'node:timers/promises';
  import { connect } from 'amqplib';
  const { AMQP_URL, QUEUE, HOST, PORT } = process.env;
  const socket = createSocket('udp4');
  const tell = (id, event) =>
    new Promise((sent) => socket.send(JSON.stringify({ id, event, at: Date.now() }), Number(PORT), HOST, sent));
  const connection = await connect(AMQP_URL, { noDelay: true });
  const channel = await connection.createChannel();
  const running = new Set();
  async function handle(delivery) {
    const { id, ms } = JSON.parse(delivery.content);
    await tell(id, 'start');
    await setTimeout(ms);
    await tell(id, 'finish');
    channel.ack(delivery);
  }
  await channel.prefetch(4);
  const { consumerTag } = await channel.consume(QUEUE, (delivery) => {
    const work = handle(delivery).then(() => running.delete(work));
    running.add(work);
  });
  process.once('SIGTERM', async () => {
    await channel.cancel(consumerTag);
    await Promise.all(running);
    await channel.close();
    await connection.close();
    process.exit();
  });`;

/** It consumes the queue `name`, and reports to the UDP `port`. */
export function plainWorker(name, port) {
  const [{ text }] = buildSync({
    stdin: { contents: CONSUMER, resolveDir: import.meta.dirname },
    banner: { js: "const require = process.getBuiltinModule('module').createRequire(import.meta.url);" },
    bundle: true,
    minify: true,
    platform: 'node',
    format: 'esm',
    write: false,
  }).outputFiles;
  const container = {
    command: ['node', '/app/consumer.mjs'],
    env: [
      { name: 'AMQP_URL', valueFrom: { secretKeyRef: { name: 'broker', key: 'url' } } },
      ...Object.entries({ QUEUE: name, HOST: process.env.TEST_HOST, PORT: port }).map(([key, value]) => ({
        name: key,
        value: String(value),
      })),
    ],
    resources: { requests: { cpu: '50m' } },
    volumeMounts: [{ name: 'app', mountPath: '/app' }],
  };
  const pod = { terminationGracePeriodSeconds: 300, volumes: [{ name: 'app', configMap: { name } }] };
  return [
    { apiVersion: 'v1', kind: 'ConfigMap', metadata: { name }, data: { 'consumer.mjs': text } },
    deployment(name, 0, container, pod),
  ];
}

/** It runs Node from Drover's image, under the restricted Pod Security level. */
export function deployment(name, replicas, container, pod) {
  const labels = { app: name };
  const securityContext = { allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } };
  const spec = {
    securityContext: { runAsNonRoot: true, seccompProfile: { type: 'RuntimeDefault' } },
    containers: [{ name: 'node', image: 'drover:0.1.0', securityContext, ...container }],
    ...pod,
  };
  return {
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { name, labels: { 'drover.dev/scaled-by': name } },
    spec: { replicas, selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
  };
}
