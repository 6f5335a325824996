// Replays a load into groups on the test cluster, and records when each message started and each pod lived.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { connect } from 'amqplib';
import { apply, kubectl, watch } from '../../test/cluster/tools.ts';
import { until } from '../../test/support/basics.ts';

const TAIL_MS = 600_000;

/** Applies a contender, and listens to its handler, its pods and its Deployment. Times are the clock's. */
async function enter(name, contender) {
  const record = { name, starts: [] as any[], finished: new Set(), pods: new Map(), orders: [] as any[] };
  const socket = createSocket({ type: 'udp4', recvBufferSize: 1 << 22 }).on('message', (data) => {
    const { id, event, at } = JSON.parse(data.toString());
    if (event === 'start') record.starts.push({ id, at });
    else record.finished.add(id);
  });
  await once(socket.bind(0, process.env.TEST_HOST), 'listening');
  const objects = contender(name, socket.address().port);
  const label = objects.some(({ kind }) => kind === 'Deployment') ? 'app' : 'drover.dev/group';
  const watches = [
    watch(
      `/api/v1/namespaces/default/pods?labelSelector=${label}=${name}`,
      ({ type, object: { metadata } }) => {
        if (type === 'ADDED') record.pods.set(metadata.uid, { from: Date.now() });
        if (type === 'DELETED') record.pods.get(metadata.uid).to = Date.now();
      },
    ),
    watch(
      `/apis/apps/v1/namespaces/default/deployments?fieldSelector=metadata.name=${name}`,
      ({
        object: {
          spec: { replicas },
        },
      }) => {
        if (replicas !== record.orders.at(-1)?.replicas) record.orders.push({ at: Date.now(), replicas });
      },
    ),
  ];
  await apply(objects, '--server-side');
  const scaler = objects.at(-1);
  await kubectl('wait', '--for=condition=Ready', `${scaler.kind}/${name}`, '--timeout=2m');
  async function leave() {
    await kubectl(
      'delete',
      ...objects.map(({ kind }) => `${kind}/${name}`).toReversed(),
      '--cascade=foreground',
    );
    for (const child of watches) child.kill();
    socket.close();
  }
  return { record, leave };
}

async function publish(url, load, queues) {
  const connection = await connect(url, { noDelay: true });
  const channel = await connection.createConfirmChannel();
  const startedAt = Date.now();
  const sentAt: number[] = [];
  for (const [id, { at, ms }] of load.entries()) {
    const dueInMs = startedAt + at - Date.now();
    if (dueInMs > 0) await setTimeout(dueInMs);
    sentAt.push(Date.now());
    for (const queue of queues)
      channel.sendToQueue(queue, Buffer.from(JSON.stringify({ id, ms })), { persistent: true });
  }
  await channel.waitForConfirms();
  await connection.close();
  return sentAt;
}

/**
 * Resolves once every message has been handled, with a promise of the runs for when the groups are back at
 * zero. All that is left by then is an idle pod, so the next replay need not wait for it.
 */
export async function replay(broker, load, contenders) {
  const groups: any[] = [];
  for (const [name, contender] of Object.entries(contenders)) {
    await (await broker.client.channel()).assertQueue(name);
    groups.push(await enter(name, contender));
  }
  // Lets the node come to rest, and the first message come at any point between two readings.
  await setTimeout(5000 + 1000 * Math.random());
  const sentAt = await publish(broker.client.url, load, Object.keys(contenders));

  const living = ({ pods }) => [...pods.values()].filter(({ to }) => !to).length;
  const waitFor = (check) =>
    until(check, TAIL_MS).then(
      () => true,
      () => false,
    );
  const finishing = groups.map(async ({ record }) => {
    await waitFor(() => record.finished.size === load.length);
    await waitFor(() => living(record) <= 1);
  });
  const runs = groups.map(async ({ record, leave }, index) => {
    await finishing[index];
    const reachedZero = await waitFor(() => living(record) === 0);
    const end = Date.now();
    const since = (at) => Math.max(0, Math.min(at ?? end, end) - sentAt[0]);
    const run = {
      sentAt: sentAt.map(since),
      starts: record.starts.map(({ id, at }) => ({ id, at: since(at) })),
      pods: [...record.pods.values()].map(({ from, to }) => ({ from: since(from), to: since(to) })),
      orders: record.orders.map(({ at, replicas }) => ({ at: since(at), replicas })),
      unfinished: load.length - record.finished.size,
      reachedZero,
    };
    await leave();
    return run;
  });
  await Promise.all(finishing);
  return { runs: Promise.all(runs) };
}
