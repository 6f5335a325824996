// Which way is taken, and how often. The port-forward itself is tested on the cluster.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { Agent, createServer } from 'node:http';
import { connect, type AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { WORKER_PORT } from '../../src/api/names.ts';
import { WorkerReports } from '../../src/operator/worker-reports.ts';
import { range } from '../support/basics.ts';

/** A worker whose `running` tells by which way it was asked. */
const [DIRECT, FORWARDED] = [1, 2];

async function serve(running, port, host) {
  const server = createServer((_, response) =>
    response.end(JSON.stringify({ running, handled: 0, failed: 0, deadLettered: 0 })),
  );
  await once(server.listen(port, host), 'listening');
  const stop = () => server.close().closeAllConnections();
  onTestFinished(stop);
  return { port: (server.address() as AddressInfo).port, stop };
}

async function setUp({ refusal = '' } = {}) {
  const podIP = `127.${randomInt(1, 255)}.${randomInt(255)}.${randomInt(1, 255)}`;
  const { port } = await serve(FORWARDED, 0, '127.0.0.1');
  const forwards: string[] = [];
  function forwardTo({ name }) {
    const agent = new Agent({ keepAlive: true });
    agent.createConnection = () => {
      forwards.push(name);
      const socket = connect(port, '127.0.0.1');
      return refusal ? socket.destroy(new Error(refusal)) : socket;
    };
    return agent;
  }
  const reports = new WorkerReports({ forwardTo } as any, { info() {} } as any);
  async function read({ ready = true, ...metadata }: any = {}) {
    const containerStatuses = [{ name: 'worker', ready, state: { running: {} } }];
    const pod = { metadata: { name: 'a', ...metadata }, status: { podIP, containerStatuses } };
    return (await reports.read([pod as any]))[0];
  }
  const way = async (fields = {}) => (await read(fields))?.report?.running;
  return { read, way, forwards, open: () => serve(DIRECT, WORKER_PORT, podIP) };
}

test('a worker within reach needs no port-forward, even as it starts and ends', async () => {
  const { way, forwards, open } = await setUp();
  expect(await way({ ready: false })).toBeUndefined();
  const { stop } = await open();
  expect(await way()).toBe(DIRECT);
  stop();
  expect(await way({ deletionTimestamp: 'now' })).toBeUndefined();
  expect(forwards).toEqual([]);
});

test('an answer that the operator was too busy for opens no port-forward', async () => {
  const { way, forwards, open } = await setUp();
  await open();
  expect(await way()).toBe(DIRECT);
  const missed = way();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
  await missed;
  expect([await way(), forwards]).toEqual([DIRECT, []]);
});

test('a blocked worker misses no reading, has one port-forward, and is asked directly once it can be', async () => {
  const { way, forwards, open } = await setUp();
  for (const _ of range(5)) expect(await way()).toBe(FORWARDED);
  // The next worker of the group is heard before it is ready.
  expect(await way({ name: 'b', ready: false })).toBe(FORWARDED);
  expect(forwards).toEqual(['a', 'b']);
  await open();
  await expect.poll(() => way({ name: 'b' })).toBe(DIRECT);
});

test('a port-forward that is forbidden is named, and not tried at every reading', async () => {
  const { read, way, forwards, open } = await setUp({ refusal: 'Unexpected server response: 403' });
  for (const _ of range(20)) expect((await read())?.whySilent).toContain('rbac.portForward');
  expect(forwards.length).toBeLessThan(10);
  await open();
  expect(await way()).toBe(DIRECT);
});
