import { join } from 'node:path';
import { expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { manifestOf, startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';
import { mysql, tableIn } from '../support/sql.ts';
import { groupNamed } from './group.ts';
import { secret } from './objects.ts';
import { command } from './tools.ts';

const MANIFEST = 'examples/mysql/group.yaml';

test('one manifest runs unchanged under drover run and on Kubernetes, where its MySQL group scales', async () => {
  const folder = scratch();
  const secretFile = join(folder, 'drover.yaml');
  const table = tableIn(mysql, 'greetings');
  const runner = startRunner(folder, manifestOf(secret('database', mysql.secret)), [secretFile, MANIFEST]);
  await until(() => runner.statusOf('greeter')?.waiting === 0);
  await table.publish(['Ada']);
  await until(() => runner.count('Hello, Ada'));
  runner.signal('SIGTERM');
  expect(await runner.exited).toBe(0);

  const group = groupNamed('greeter');
  await command(`kubectl apply -f ${secretFile} -f ${MANIFEST}`);
  await expect.poll(group.reason).toBe('Idle');
  await table.publish(range(600));
  await expect
    .poll(group.status)
    .toMatchObject({ desiredReplicas: 3, readyReplicas: expect.toSatisfy((ready) => ready > 1) });
  await expect.poll(() => table.rowsIn('done')).toHaveLength(601);
  await expect.poll(group.pods).toEqual([]);

  await mysql.script('DROP INDEX greetings_drover_due ON greetings');
  await expect.poll(group.eventReasons).toContain('IndexMissing');
  await expect.poll(group.reason).toBe('Idle');
});
