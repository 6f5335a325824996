import { expect, test } from 'vitest';
import { until } from '../../support/basics.ts';
import { createGroup } from '../group.ts';
import { command, get } from '../tools.ts';

test('workers go on with no operator, and a new one takes them up as they are', async () => {
  const group = await createGroup('orphan', {
    concurrency: 2,
    scaling: { messagesPerReplica: 1, idleTimeout: '0s' },
  });
  await group.publish(['hold 1', 'hold 2']);
  await expect.poll(group.status).toMatchObject({ readyReplicas: 2, running: 2 });
  const pods = await group.podNames();

  await command('kubectl scale deployment/drover -n drover --replicas=0');
  await expect.poll(async () => (await get('pods', '-n', 'drover')).items).toEqual([]);
  await group.publish(['meanwhile']);
  await until(() => group.doneTexts().has('meanwhile'));
  await group.edit({ retry: { attempts: 9 } });

  // The namespace enforces the restricted level by now.
  await command('kubectl scale deployment/drover -n drover --replicas=2');
  await expect.poll(group.reason).toBe('Working');
  expect(await group.podNames()).toEqual(pods);
  group.release();
  await expect.poll(group.pods).toEqual([]);
});
