// What idle groups on one RabbitMQ cost the operator, and how soon it wakes one or fails over. Arguments are numbers of groups.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { manifest, secret } from '../../test/cluster/objects.ts';
import { isWrite, leader, lease, operatorRequests, replicas, settled } from '../../test/cluster/operator.ts';
import { install } from '../../test/cluster/setup.ts';
import { apply, command, get, watch } from '../../test/cluster/tools.ts';
import { range, until } from '../../test/support/basics.ts';
import { startRelay } from '../../test/support/relay.ts';
import { usageOf } from '../usage.ts';
import { say, sayWaking, secondsSince, WAKINGS } from './figures.ts';

const [WINDOW_SECONDS, SILENT_GROUPS, DEADLINE_MS] = [60, 50, 600_000];

const counts = process.argv.length > 2 ? process.argv.slice(2).map(Number) : [100, 1000];
const broker = await install();
const idleGroup = (name, rabbitmq = {}) => manifest(name, { rabbitmq, scaling: { idleTimeout: '0s' } });

/** Slowly, since a scrape of many groups is work for the operator too. */
const untilLeaderHas = (gauge, value, count) =>
  until(async () => {
    await setTimeout(500);
    const samples = Object.entries(await (await leader()).metrics());
    return samples.filter(([series, has]) => series.startsWith(`${gauge}{`) && has === value).length >= count;
  }, DEADLINE_MS);

async function create(names, total) {
  const startedAt = performance.now();
  await apply(
    names.map((name) => idleGroup(name)),
    '--server-side',
  );
  await untilLeaderHas('drover_group_ready', 1, total);
  say(`Ready, from the start of applying ${names.length}`, secondsSince(startedAt));
  // Kubernetes makes the ReplicaSets at its own pace.
  await until(async () => {
    await setTimeout(5000);
    return (await get('deployments')).items.every(
      ({ status }) => status.conditions?.[0] && status.observedGeneration,
    );
  }, DEADLINE_MS);
}

async function measureCost(names) {
  const leading = await leader();
  const standby = (await replicas()).find(({ name }) => name !== leading.name);
  const earlier = operatorRequests().length;
  const usages = await Promise.all([leading, standby].map(({ pid }) => usageOf(pid(), WINDOW_SECONDS)));
  const requests = operatorRequests()
    .slice(earlier)
    .filter(({ objectRef }) => objectRef.resource !== 'leases');
  const connections = (await broker.client.api('GET', 'connections')).filter(
    ({ peer_host }) => peer_host === leading.address,
  );
  say('Leader', usages[0]);
  say('Standby', usages[1]);
  say('Broker connections', connections.length);
  say(
    'Requests a minute, bar the Lease',
    `${requests.length}, of which ${requests.filter(isWrite).length} write`,
  );

  const floor = spawn(process.execPath, ['bench/operator/floor.ts', broker.client.url, '30', ...names]);
  await once(floor.stdout, 'data');
  await setTimeout(5000);
  say('Baseline: a bare loop that reads the depths', await usageOf(floor.pid, 20));
  await once(floor, 'exit');
}

async function measureWaking(title, names) {
  const seconds: number[] = [];
  for (const sample of range(WAKINGS)) {
    const name = names[Math.floor((sample * names.length) / WAKINGS)];
    const seen: any[] = [];
    const watching = watch(
      `/apis/apps/v1/namespaces/default/deployments?fieldSelector=metadata.name=${name}`,
      ({ object }) => seen.push({ at: performance.now(), replicas: object.spec.replicas }),
    );
    await until(() => seen.length > 0);
    await setTimeout(1200 * Math.random());
    const publishedAt = performance.now();
    await broker.client.publish(name, ['wake']);
    seconds.push(((await until(() => seen.find(({ replicas: size }) => size > 0))).at - publishedAt) / 1000);
    await until(() => seen.at(-1).replicas === 0);
    watching.kill();
  }
  sayWaking(title, seconds);
}

async function measureBesideSilence(names) {
  const relay = await startRelay(broker.address);
  const silent = range(SILENT_GROUPS).map((number) => `silent-${number}`);
  await apply([
    secret('silent', { url: relay.url }),
    ...silent.map((name) => idleGroup(name, { secretName: 'silent' })),
  ]);
  await untilLeaderHas('drover_group_ready', 1, names.length + SILENT_GROUPS);
  relay.silence();
  await untilLeaderHas('drover_group_source_up', 0, SILENT_GROUPS);
  await measureWaking(`The same, beside ${SILENT_GROUPS} groups whose broker is silent`, names);
  await command(`kubectl delete cg ${silent.join(' ')} --wait=false`);
  relay.close();
}

async function measureFailover(title, count, harm) {
  const old = await settled();
  const renewals: any[] = [];
  const watching = watch(
    '/apis/coordination.k8s.io/v1/namespaces/drover/leases?fieldSelector=metadata.name=drover',
    ({ object }) => renewals.push({ at: performance.now(), holder: object.spec.holderIdentity }),
  );
  await until(() => renewals.length > 0);
  await setTimeout(2000 * Math.random());
  const [{ holderIdentity }, startedAt] = [await lease(), performance.now()];
  const mend = await harm(old);
  const { at } = await until(() => renewals.find(({ holder }) => holder && holder !== holderIdentity));
  await untilLeaderHas('drover_group_source_up', 1, count);
  say(
    title,
    `leads after ${((at - startedAt) / 1000).toFixed(1)} s, and has read every queue after ${secondsSince(startedAt)}`,
  );
  watching.kill();
  await mend?.();
}

let names: string[] = [];
for (const count of counts) {
  console.log(`${count} idle groups`);
  const all = range(count).map((number) => `idle-${number}`);
  await create(all.slice(names.length), count);
  names = all;
  await measureCost(names);
  await measureWaking('From a publish to the raised Deployment', names);
}
await measureBesideSilence(names);

console.log(`Failover, with ${names.length} groups`);
await measureFailover('The leader is stopped', names.length, async ({ name }) => {
  await command(`kubectl delete pod ${name} -n drover --wait=false`);
});
// A killed container is back within seconds. This is the worse case, as when its node is lost.
await measureFailover('The leader is frozen for good', names.length, ({ pid }) => {
  const frozen = pid();
  process.kill(frozen, 'SIGSTOP');
  return () => process.kill(frozen, 'SIGKILL');
});
await measureFailover('Both replicas are replaced at once', names.length, async () => {
  await command('kubectl delete pods --all -n drover --wait=false');
});
await broker.remove();
