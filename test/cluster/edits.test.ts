import { expect, test } from 'vitest';
import { range, uniqueName, until } from '../support/basics.ts';
import { rabbit } from '../support/rabbit.ts';
import { createGroup, reporting } from './group.ts';
import { secret, workerTemplate } from './objects.ts';
import { apply, command, get, signalWorker } from './tools.ts';

test('config, concurrency, retry and timeout reach a running worker with no restart', async () => {
  const group = await createGroup('live', { replicas: 1, concurrency: 1, config: { colour: 'red' } });
  await group.publish(range(5).map((number) => `hold ${number}`));
  await until(() => group.started.length === 1);
  const { generation } = (await get('deployment', group.name)).metadata;

  await group.edit({ concurrency: 3, config: { colour: 'blue' }, retry: { attempts: 2 }, timeout: '20m' });
  await until(() => group.started.length === 3);
  expect(group.started.map(({ config }) => config.colour)).toEqual(['red', 'blue', 'blue']);
  await expect.poll(group.status).toMatchObject({ running: 3, waiting: 2 });
  // Without this the kubelet would deliver the edit too, but only after a minute or so.
  expect(await group.pods()).toMatchObject([
    {
      metadata: { annotations: { 'drover.dev/config-changed': expect.any(String) } },
      status: { containerStatuses: [{ restartCount: 0 }] },
    },
  ]);
  expect((await get('deployment', group.name)).metadata.generation).toBe(generation);
});

test('a new handler or Secret rolls the pods without interrupting work, and a broken one stops nothing', async () => {
  const [secretName, username] = [uniqueName('secret'), uniqueName('user')];
  await apply([secret(secretName, { url: rabbit.url })]);
  await rabbit.addUser(username, 'second');
  const group = await createGroup('roll', { rabbitmq: { secretName }, replicas: 1 });

  async function rolledBy(change) {
    const index = group.started.length;
    await group.publish([`hold ${index}`]);
    const { worker } = await until(() => group.started[index]);
    await change();
    await until(async () => (await command(`kubectl logs ${worker}`)).includes('Draining'));
    await until(async () => (await rabbit.inspect(group.name)).consumerCount === 1);
  }
  await rolledBy(() => group.edit({ handler: { module: { inline: reporting('// Second version\n') } } }));
  await rolledBy(() => apply([secret(secretName, { url: rabbit.url, username, password: 'second' })]));
  await expect.poll(group.status).toMatchObject({ running: 2, readyReplicas: 1 });
  group.release();
  await expect.poll(group.podNames).toHaveLength(1);
  expect(new Set(group.done)).toEqual(new Set(group.started));
  expect([group.done.length, (await group.status()).lastFailure]).toEqual([2, undefined]);

  const [old] = await group.podNames();
  await group.edit({ handler: { module: { inline: 'export default oops' } } });
  await expect.poll(group.reason).toBe('HandlerLoadFailed');
  // Even once it restarts, the old worker is the old one.
  await signalWorker(old, 'KILL');
  await group.publish(['still handled']);
  await until(() => group.doneTexts().has('still handled'));
});

test("a template merges over the worker's pod, which stays restricted", async () => {
  const template = {
    metadata: { labels: { team: 'mail' } },
    ...workerTemplate({ env: [{ name: 'REGION', value: 'north' }] }),
  };
  const group = await createGroup('merge', { replicas: 1, template });
  await expect.poll(group.reason).toBe('Working');
  const [{ metadata }] = await group.pods();
  const inPod = (line) => command(`kubectl exec ${metadata.name} -- ${line}`);
  expect([metadata.labels.team, await inPod('node -p process.env.REGION'), await inPod('id -u')]).toEqual([
    'mail',
    'north\n',
    '1000\n',
  ]);
  await expect(inPod('touch /opt/x')).rejects.toThrow('Read-only file system');
  await expect(inPod('ls /var/run/secrets')).rejects.toThrow('No such file');
  expect(await inPod('find /opt /build -name node_modules').catch(({ stdout }) => stdout)).toBe('');
});
