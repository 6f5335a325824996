// One case: the built operator as a plain process, beside a real API server and a real broker.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, openSync, writeFileSync } from 'node:fs';
import { loadavg } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import { KubeConfig } from '@kubernetes/client-node';
import { sum } from '../../src/common/numbers.ts';
import { Kube } from '../../src/kube/client.ts';
import { GROUPS, pathOf } from '../../src/kube/resources.ts';
import { manifest, secret } from '../../test/cluster/objects.ts';
import { ApiServer } from '../../test/support/api-server.ts';
import { range, until } from '../../test/support/basics.ts';
import { freePort } from '../../test/support/ports.ts';
import { peakMiB, usageOf } from '../usage.ts';
import { say, sayWaking, secondsSince, WAKINGS } from './figures.ts';
import { SimulatedNodes } from './simulated-nodes.ts';
import { SOURCES } from './sources.ts';

const [SETTLING_SECONDS, WINDOW_SECONDS, CREATED_AT_ONCE, DEADLINE_MS] = [30, 60, 8, 3_600_000];

export async function measureCase({ name, count, source, isBusy = false, again = false }) {
  console.log(`${name}: ${count} ${isBusy ? 'busy' : 'idle'} groups`);
  const names = range(count).map((number) => `group-${number}`);
  const [api, broker] = await Promise.all([ApiServer.start(), SOURCES[source](names)]);
  const config = new KubeConfig();
  config.loadFromFile(api.kubeconfig);
  const kube = new Kube(config);
  const nodes = new SimulatedNodes(kube, isBusy);

  async function createGroups() {
    const scaling = isBusy ? { minReplicas: 3 } : { idleTimeout: '0s' };
    const rest = names.values();
    await Promise.all(
      range(CREATED_AT_ONCE).map(async () => {
        for (const group of rest)
          await kube.post(
            pathOf(GROUPS, { namespace: 'default' }),
            manifest(group, { source: broker.sourceOf(group), scaling }),
          );
      }),
    );
  }

  async function measure(prepare = async () => {}) {
    const [operator, startedAt] = [await startOperator(api, config), performance.now()];
    try {
      await prepare();
      await until(async () => {
        // A scrape of many groups is work for the operator too.
        await setTimeout(1000 + 2 * count);
        const page = await operator.page();
        const hasAll = (gauge) =>
          page.match(new RegExp(`^drover_group_${gauge}\\{.* 1$`, 'gm'))?.length === count;
        return hasAll('ready') && hasAll('source_up') && names.every((group) => nodes.hasSeen(group));
      }, DEADLINE_MS);
      say('All ready after', secondsSince(startedAt));
      await setTimeout(1000 * SETTLING_SECONDS);
      const writes = await statusWrites(api);
      say('Operator', await usageOf(operator.pid, WINDOW_SECONDS));
      say('Writes of a status, a minute', (await statusWrites(api)) - writes);
      say('Most memory since its start', `${peakMiB(operator.pid)} MiB`);
      say("The machine's load", loadavg()[0].toFixed(1));
      if (isBusy) say('Workers', nodes.workerCount);
      else await measureWaking(names, broker, nodes);
    } finally {
      await operator.stop();
    }
  }

  try {
    await api.kubectl('apply', '--server-side', '-f', 'crds/');
    await api.kubectl('wait', '--for', 'condition=Established', 'crd/consumergroups.drover.dev');
    await api.apply([secret('broker', { url: broker.url })]);
    await measure(createGroups);
    if (again) console.log(`Enter measures again, and Ctrl-D ends the case. KUBECONFIG=${api.kubeconfig}`);
    if (again) for await (const _ of createInterface(process.stdin)) await measure();
  } finally {
    nodes.stop();
    await Promise.all([api.remove(), broker.remove()]);
  }
}

/** Puts the service account where a pod has it, in a mount namespace of the operator's own. */
const AS_IN_A_POD = `mount -t tmpfs tmpfs /var/run && mkdir -p /var/run/secrets/kubernetes.io &&
  ln -s "$0" /var/run/secrets/kubernetes.io/serviceaccount && exec "$@"`;

/** It has no Lease, which it would lose on a crowded machine. OPERATOR names another build's drover.js. */
async function startOperator(api, config) {
  const { hostname, port: apiPort } = new URL(config.getCurrentCluster().server);
  writeFileSync(join(api.folder, 'token'), config.getCurrentUser().token);
  copyFileSync(join(api.folder, 'cert.pem'), join(api.folder, 'ca.crt'));
  const program = [process.execPath, process.env.OPERATOR ?? 'dist/drover.js', 'operator'];
  const [port, log] = [await freePort(), openSync(join(api.folder, 'operator.log'), 'a')];
  const flags = ['--worker-image=drover:0.1.0', `--port=${port}`];
  const child = spawn(
    'unshare',
    ['--map-root-user', '--mount', 'sh', '-c', AS_IN_A_POD, api.folder, ...program, ...flags],
    {
      env: {
        PATH: process.env.PATH,
        KUBERNETES_SERVICE_HOST: hostname,
        KUBERNETES_SERVICE_PORT: apiPort,
        MALLOC_ARENA_MAX: '2',
        UV_THREADPOOL_SIZE: '32',
      },
      stdio: ['ignore', log, log],
    },
  );
  const exited = once(child, 'exit');
  return {
    pid: child.pid,
    page: async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text(),
    stop: () => (child.kill(), exited),
  };
}

async function statusWrites(api) {
  const page = await api.kubectl('get', '--raw', '/metrics');
  const samples = page.matchAll(
    /^apiserver_request_total\{.*resource="consumergroups".*subresource="status".* (\S+)$/gm,
  );
  return sum([...samples].map(([, value]) => Number(value)));
}

/** The groups are spread over all, and woken at random moments. */
async function measureWaking(names, broker, nodes) {
  const woken = [
    ...new Set(range(WAKINGS).map((sample) => names[Math.floor((sample * names.length) / WAKINGS)])),
  ];
  const seconds: number[] = [];
  for (const name of woken) {
    await until(() => nodes.sizeOf(name) === 0);
    nodes.raisedAt.delete(name);
    await setTimeout(1200 * Math.random());
    const publishedAt = performance.now();
    await broker.publish(name);
    seconds.push(((await until(() => nodes.raisedAt.get(name))) - publishedAt) / 1000);
    await broker.empty(name);
  }
  sayWaking('From a publish to the raised Deployment', seconds);
}
