export function manifest(name, { rabbitmq = {}, ...spec }: any = {}) {
  const source = { rabbitmq: { secretName: 'broker', queue: name, declare: {}, ...rabbitmq } };
  const handler = { module: { inline: 'export default () => {}' } };
  return {
    apiVersion: 'drover.dev/v1',
    kind: 'ConsumerGroup',
    metadata: { name },
    spec: { source, handler, ...spec },
  };
}

export const secret = (name, stringData) => ({
  apiVersion: 'v1',
  kind: 'Secret',
  metadata: { name },
  stringData,
});

export const workerTemplate = (container, pod = {}) => ({
  spec: { containers: [{ name: 'worker', ...container }], ...pod },
});
