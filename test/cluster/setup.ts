// Installs the packaged chart, beside brokers that pods can reach.
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { KafkaServer } from '../support/kafka-client.ts';
import { RabbitServer } from '../support/rabbit-server.ts';
import { MysqlServer } from '../support/sql-clients.ts';
import { NAMESPACE } from './api.ts';
import { apply, command } from './tools.ts';

export const HAS_IMAGE_VOLUMES = process.env.RIG_IMAGE_VOLUMES === 'yes';

async function installChart() {
  const folder = mkdtempSync(join(tmpdir(), 'drover-chart-'));
  await command(`helm package charts/drover --destination ${folder}`);
  const chart = join(folder, readdirSync(folder)[0]);
  const values = `--set rbac.scaleWorkloads=true${HAS_IMAGE_VOLUMES ? ',workerDelivery=imageVolume' : ''}`;
  console.log(await command(`helm upgrade --install drover ${chart} -n drover --create-namespace ${values}`));
  rmSync(folder, { recursive: true });
  await command(`kubectl label namespace ${NAMESPACE} drover pod-security.kubernetes.io/enforce=restricted`);
  await command('kubectl wait --for condition=Established crd/consumergroups.drover.dev');
  await command('kubectl rollout status deployment/drover -n drover --timeout 3m');
}

export async function install() {
  const [server] = await Promise.all([RabbitServer.start({ host: process.env.TEST_HOST }), installChart()]);
  await apply([
    {
      apiVersion: 'v1',
      kind: 'Secret',
      metadata: { name: 'broker' },
      stringData: { url: server.client.url },
    },
  ]);
  return server;
}

export default async function ({ provide }) {
  const host = process.env.TEST_HOST;
  const [rabbit, mysql, kafka] = await Promise.all([
    install(),
    MysqlServer.start({ host }),
    KafkaServer.start({ host }),
  ]);
  provide('rabbit', rabbit.address);
  provide('mysql', mysql.address);
  provide('kafka', kafka.address);
  return async () => {
    await Promise.all([rabbit.remove(), mysql.remove(), kafka.remove()]);
  };
}
