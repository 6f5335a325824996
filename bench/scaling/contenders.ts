// Each contender gives the objects that consume and scale on the queue `name`, the one that scales last.
import { availableParallelism } from 'node:os';
import { deployment, plainWorker } from './plain-worker.ts';

const HANDLER = `
  import { createSocket } from 'node:dgram';
  import { setTimeout } from 'node:timers/promises';
  const socket = createSocket('udp4').unref();
  export default async function (message, { config }) {
    const { id, ms } = message.json();
    const tell = (event) =>
      new Promise((sent) => socket.send(JSON.stringify({ id, event, at: Date.now() }), config.port, config.host, sent));
    await tell('start');
    await setTimeout(ms);
    await tell('finish');
  }`;

const group = (name, spec) => ({
  apiVersion: 'drover.dev/v1',
  kind: 'ConsumerGroup',
  metadata: { name },
  spec: { source: { rabbitmq: { secretName: 'broker', queue: name } }, ...spec },
});

const withWorker = (spec) => (name, port) => [
  group(name, {
    handler: { module: { inline: HANDLER } },
    config: { host: process.env.TEST_HOST, port },
    concurrency: 4,
    ...spec,
  }),
];

/** One trigger is fresh, and the other counts unacknowledged messages. */
function scaledObject(name, { client: { url }, address: { host, management } }) {
  const { username, password } = new URL(url);
  const hosts = { amqp: url, http: `http://${username}:${password}@${host}:${management}` };
  const behavior = {
    scaleUp: { policies: [{ type: 'Pods', value: 1000, periodSeconds: 1 }] },
    scaleDown: { stabilizationWindowSeconds: 30 },
  };
  return {
    apiVersion: 'keda.sh/v1alpha1',
    kind: 'ScaledObject',
    metadata: { name },
    spec: {
      scaleTargetRef: { name },
      maxReplicaCount: 12,
      pollingInterval: 1,
      cooldownPeriod: 60,
      advanced: { horizontalPodAutoscalerConfig: { behavior } },
      triggers: Object.entries(hosts).map(([protocol, address]) => ({
        type: 'rabbitmq',
        metadata: { protocol, host: address, queueName: name, mode: 'QueueLength', value: '4' },
      })),
    },
  };
}

export const contendersOn = (broker) => ({
  drover: withWorker({ scaling: { maxReplicas: 12 } }),
  depth: withWorker({ scaling: { maxReplicas: 12, messagesPerReplica: 4 } }),
  'scale-only': (name, port) => [
    ...plainWorker(name, port),
    group(name, {
      scaleTargetRef: { name },
      connection: [
        { key: 'managementUrl', value: `http://${broker.address.host}:${broker.address.management}` },
      ],
      scaling: { maxReplicas: 12 },
    }),
  ],
  keda: (name, port) => [...plainWorker(name, port), scaledObject(name, broker)],
});

/** Keeps each core busy. A pod asks for five times a worker's CPU, and so gets that much more of a full node. */
export const neighbours = () => [
  deployment(
    'neighbours',
    availableParallelism(),
    {
      command: ['node', '-e', 'for (;;);'],
      resources: { requests: { cpu: '250m' } },
    },
    { terminationGracePeriodSeconds: 0 },
  ),
];
