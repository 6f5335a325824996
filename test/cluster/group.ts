import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished } from 'vitest';
import { publishSteadily, range, uniqueName, until } from '../support/basics.ts';
import { rabbit } from '../support/rabbit.ts';
import { NAMESPACE } from './api.ts';
import { manifest, secret } from './objects.ts';
import * as tools from './tools.ts';

/** A handle on a group, which is deleted when the test ends. */
export function groupNamed(name, namespace = NAMESPACE) {
  const kubectl = (...args) => tools.kubectl('-n', namespace, ...args);
  const get = (...args) => tools.get('-n', namespace, ...args);
  const selector = `drover.dev/group=${name}`;
  const group = {
    name,
    status: async () => (await get('cg', name)).status,
    /** The Ready condition, once it describes the present spec. */
    ready: async () => {
      const { metadata, status } = await get('cg', name);
      return status.observedGeneration === metadata.generation
        ? status.conditions.find(({ type }) => type === 'Ready')
        : undefined;
    },
    reason: async () => (await group.ready())?.reason,
    pods: async () => (await get('pods', '-l', selector)).items,
    deployment: () => get('deployment', name),
    podNames: async () => (await group.pods()).map(({ metadata }) => metadata.name),
    /** The names of the pods that are not being deleted. */
    staying: async () =>
      (await group.pods()).flatMap(({ metadata }) => (metadata.deletionTimestamp ? [] : metadata.name)),
    events: async () =>
      (
        await get(
          'events',
          '--field-selector',
          `involvedObject.kind=ConsumerGroup,involvedObject.name=${name}`,
        )
      ).items,
    eventReasons: async () => (await group.events()).map(({ reason }) => reason),
    warnings: async () => (await group.events()).filter(({ type }) => type === 'Warning'),
    /** Its warnings, less those that are true whenever a busy machine stalls the broker or a worker. */
    ownWarnings: async () =>
      (await group.warnings())
        .filter(({ reason, message }) => reason !== 'WorkersUnreachable' && !/does not answer/.test(message))
        .map(({ reason, message }) => `${reason}: ${message}`),
    logOf: (pod) => kubectl('logs', pod),
    edit: (spec) => kubectl('patch', 'cg', name, '--type', 'merge', '-p', JSON.stringify({ spec })),
    /** The messages of its Scaled events, oldest first. */
    scalings: async () =>
      (await group.events())
        .filter(({ reason }) => reason === 'Scaled')
        .toSorted((a, b) => a.metadata.resourceVersion - b.metadata.resourceVersion)
        .map(({ message }) => message),
    publish: (bodies, options = {}) => rabbit.publish(name, bodies, options),
  };
  onTestFinished(async ({ task }) => {
    const looks = [
      ['get', 'cg', name, '-o', 'yaml'],
      ['get', 'pods', '-l', selector],
      ['get', 'pods', '-l', selector, '-o', 'jsonpath={.items[*].status.containerStatuses}'],
      ['events', '--for', `cg/${name}`],
      ['logs', '-l', selector, '--tail=15'],
    ];
    if (task.result?.state === 'fail')
      console.log((await Promise.all(looks.map((args) => kubectl(...args).catch(String)))).join('\n'));
    await kubectl('delete', 'cg', name, '--ignore-not-found');
  });
  return group;
}

/** A handler that tells the test of its work. A message that starts with "hold" runs until the test releases it. */
export const reporting = (statements = '', rest = '') => `
  export default async function (message, { config, workerId }) {
    const text = message.text();
    const body = JSON.stringify({ text, config, worker: workerId, attempt: message.attempt });
    await (await fetch(config.url + '/start', { method: 'POST', body })).text();
    ${statements};
    await (await fetch(config.url + '/done', { method: 'POST', body })).text();
  }
  ${rest}`;

export const notReady = (reason, cure) => ({ status: 'False', reason, message: expect.stringMatching(cure) });

/** A handler that needs no network. `ms` is an expression. */
export const sleeping = (ms) => ({
  module: { inline: `export default (message) => new Promise((resolve) => setTimeout(resolve, ${ms}))` },
});

export async function startRecorder() {
  const [started, done]: any[][] = [[], []];
  const released = Promise.withResolvers<void>();
  const server = createServer(async (request, response) => {
    const call: any = await json(request).catch(() => undefined);
    if (!call) return;
    (request.url === '/start' ? started : done).push(call);
    if (call.text.startsWith('hold')) await released.promise;
    response.setHeader('connection', 'close').end();
  });
  await once(server.listen(0, process.env.TEST_HOST), 'listening');
  onTestFinished(() => {
    released.resolve();
    server.close();
  });
  const url = `http://${process.env.TEST_HOST}:${(server.address() as AddressInfo).port}`;
  return {
    url,
    started,
    done,
    release: released.resolve,
    doneTexts: () => new Set(done.map(({ text }) => text)),
  };
}

/** Applies a group with the reporting handler and a queue of its own name. With `declare`, the queue is left to Drover. */
export async function createGroup(prefix, spec: any = {}, namespace = NAMESPACE) {
  const name = uniqueName(prefix);
  const [group, recorder] = [groupNamed(name, namespace), await startRecorder()];
  // On a busy machine, RabbitMQ can take longer to create a queue than the operator waits for a reading.
  if (!spec.source && !('declare' in (spec.rabbitmq ?? {}))) await rabbit.createQueue({}, name);
  await tools.apply(
    [
      manifest(name, {
        handler: { module: { inline: reporting() } },
        ...spec,
        config: { url: recorder.url, ...spec.config },
      }),
    ],
    '-n',
    namespace,
  );
  await until(group.ready);
  return { ...group, ...recorder };
}

/** Keeps messages coming. The function that it gives stops them, and expects each to have been handled. */
export function putUnderLoad(group, perSecond = 10) {
  const stream = publishSteadily(group.publish, perSecond);
  onTestFinished(() => stream.stop());
  return async function account({ mayRepeat = false } = {}) {
    const published = range(await stream.stop()).map((number) => `message ${number}`);
    expect(published.length).toBeGreaterThan(0);
    const missing = (done) => published.filter((text) => !done.has(text));
    await expect.poll(() => missing(group.doneTexts())).toEqual([]);
    if (!mayRepeat) expect(group.started).toHaveLength(new Set(group.started.map(({ text }) => text)).size);
  };
}

/** A namespace with the broker's Secret. Its deletion begins when the test ends. */
export async function createNamespace(prefix) {
  const name = uniqueName(prefix);
  await tools.apply([
    { apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels: tools.MADE_BY_TESTS } },
  ]);
  onTestFinished(() => tools.kubectl('delete', 'namespace', name, '--ignore-not-found', '--wait=false'));
  await tools.apply([secret('broker', { url: rabbit.url })], '-n', name);
  return name;
}

/** A group on the source in `settings`, with a Secret of its own. */
export async function groupOn(settings, spec) {
  const secretName = uniqueName('secret');
  await tools.apply([secret(secretName, settings.secret)]);
  const [[kind, fields]] = Object.entries<any>(settings.source);
  return createGroup(kind, { source: { [kind]: { ...fields, secretName } }, ...spec });
}

/** More groups than the operator reconciles at once, in a namespace of their own. Gives their reasons. */
export async function applyManyGroups(url) {
  const namespace = await createNamespace('many');
  const groups = range(20).map(() => manifest(uniqueName('many')));
  await tools.apply([secret('broker', { url }), ...groups], '-n', namespace);
  onTestFinished(() => tools.kubectl('delete', 'cg', '--all', '-n', namespace, '--wait=false'));
  return async () => [
    ...new Set(
      (await tools.get('cg', '-n', namespace)).items.map(({ status }) => status.conditions?.[0].reason),
    ),
  ];
}

export async function expectToWake(group) {
  const handled = group.done.length;
  await group.publish([uniqueName('wake')]);
  await until(() => group.done.length > handled);
}
