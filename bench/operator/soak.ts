// One operator process under round after round of faults. It fails if a message is lost or the process grows.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { restartApiServer, throttleOperator } from '../../test/cluster/api-server.ts';
import { manifest, secret } from '../../test/cluster/objects.ts';
import { settled } from '../../test/cluster/operator.ts';
import { workerPid } from '../../test/cluster/rig.ts';
import { install } from '../../test/cluster/setup.ts';
import { apply, command, get } from '../../test/cluster/tools.ts';
import { publishSteadily, range, until } from '../../test/support/basics.ts';
import { startRelay } from '../../test/support/relay.ts';
import { openFiles, residentMiB } from '../usage.ts';

const MINUTES = Number(process.argv[2] ?? 30);
const [IDLE_GROUPS, PASSING_GROUPS, FAULT_MS] = [100, 20, 15_000];
/** How much higher the last rounds may be than the first ones after the warm-up. */
const SLACK = { residentMiB: 15, heapMiB: 8, openFiles: 3, timers: 10 };

const broker = await install();
await command('kubectl scale deployment/drover -n drover --replicas=1');
const operator = await settled();
const pid = operator.pid();
const relay = await startRelay(broker.address);

const handled = new Set();
const witness = createSocket({ type: 'udp4', recvBufferSize: 1 << 22 }).on('message', (text) =>
  handled.add(String(text)),
);
await once(witness.bind(0, process.env.TEST_HOST), 'listening');
const inline = `
  import { createSocket } from 'node:dgram';
  const socket = createSocket('udp4').unref();
  export default (message) =>
    new Promise((sent) => socket.send(message.text(), ${witness.address().port}, '${process.env.TEST_HOST}', sent));`;
const BUSY = { direct: 'broker', relayed: 'relayed' };
const groupOn = (secretName, name) =>
  manifest(name, {
    rabbitmq: { secretName },
    handler: { module: { inline } },
    scaling: { maxReplicas: 2, idleTimeout: '2s' },
  });
const loginOf = (round) =>
  secret('relayed', { url: relay.url, username: `user-${round}`, password: 'password' });
await broker.client.addUser('user-0', 'password');
await apply([
  loginOf(0),
  ...Object.entries(BUSY).map(([name, secretName]) => groupOn(secretName, name)),
  ...range(IDLE_GROUPS).map((number) => groupOn(number % 2 ? 'broker' : 'relayed', `idle-${number}`)),
]);

async function untilCalm() {
  await until(async () => {
    await setTimeout(1000);
    const { items } = await get('cg');
    const isCalm = ({ status }) => status.conditions?.[0].reason === 'Idle';
    return (
      items.length === IDLE_GROUPS + 2 &&
      items.every(isCalm) &&
      (await operator.metrics()).drover_groups === items.length
    );
  }, 300_000);
}

const FAULTS = [
  restartApiServer,
  async function throttleWhileANamespaceComesAndGoes(round) {
    const [lift, namespace] = [await throttleOperator(), `passing-${round}`];
    await command(`kubectl create namespace ${namespace}`);
    const groups = range(PASSING_GROUPS).map((number) => groupOn('broker', `passing-${number}`));
    await apply([secret('broker', { url: broker.client.url }), ...groups], '-n', namespace);
    await setTimeout(FAULT_MS);
    await lift();
    await command(`kubectl delete namespace ${namespace} --wait=false`);
  },
  async function silenceTheBroker() {
    relay.silence();
    await setTimeout(2 * FAULT_MS);
    relay.restore();
  },
  async function killAWorker() {
    await until(async () => {
      const [pod] = (await get('pods', '-l', 'drover.dev/group=direct')).items;
      return process.kill(workerPid(pod.metadata.name), 'SIGKILL');
    });
  },
  async function rotateTheSecret(round) {
    await broker.client.addUser(`user-${round}`, 'password');
    await apply([loginOf(round)]);
    await setTimeout(FAULT_MS);
    await broker.client.api('DELETE', `users/user-${round - 1}`);
  },
];

/** The least of several readings, since garbage and requests come and go. */
async function measure() {
  const readings: any[] = [];
  for (const _ of range(20)) {
    await setTimeout(500);
    const metrics = await operator.metrics();
    readings.push({
      residentMiB: residentMiB(pid),
      heapMiB: Math.round(metrics.nodejs_heap_size_used_bytes / 2 ** 20),
      openFiles: openFiles(pid),
      timers: metrics['nodejs_active_resources{type="Timeout"}'],
    });
  }
  return Object.fromEntries(
    Object.keys(SLACK).map((name) => [name, Math.min(...readings.map((one) => one[name]))]),
  );
}

await untilCalm();
const rounds: any[] = [];
let published = 0;
for (const endAt = performance.now() + MINUTES * 60_000; performance.now() < endAt;) {
  const round = rounds.length + 1;
  const streams = Object.keys(BUSY).map((name) =>
    publishSteadily((bodies) => broker.client.publish(name, bodies), 20, `${name} ${round}`),
  );
  for (const fault of FAULTS) await fault(round);
  for (const stream of streams) published += await stream.stop();
  await untilCalm();
  rounds.push({ published, lost: published - handled.size, ...(await measure()) });
  console.log(`Round ${round}: ${JSON.stringify(rounds.at(-1))}`);
}

const third = Math.max(1, Math.floor(rounds.length / 3));
const most = (some, name) => Math.max(...some.map((round) => round[name]));
const [early, late] = [rounds.slice(1, 1 + third), rounds.slice(-third)];
const failures = Object.entries(SLACK)
  .filter(([name, slack]) => !(most(late, name) <= most(early, name) + slack))
  .map(([name]) => `${name} went from ${most(early, name)} to ${most(late, name)}`);
if (published !== handled.size) failures.push(`${published - handled.size} messages were lost`);
console.log(failures.length > 0 ? `Failed: ${failures.join('; ')}` : 'Flat, and no message was lost');
process.exitCode = Number(failures.length > 0);
witness.close();
relay.close();
await broker.remove();
