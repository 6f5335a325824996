import { expect, test } from 'vitest';
import { convert } from '../../src/tools/keda/convert.ts';
import { fromSecret, kedaApp } from '../support/keda.ts';

const QUEUE_URL = 'https://sqs.eu-west-1.amazonaws.com/123456789012/mail.fifo';

function imported(metadata, authentication = {}) {
  const [deployment, , scaledObject]: any[] = kedaApp([['aws-sqs-queue', metadata]]);
  const app: any = { scaledObject, template: deployment.spec.template, authentications: [authentication] };
  const { groups, ...notes } = convert(app);
  return { spec: (groups[0] as any).spec, ...notes };
}

test("a queue's URL gives its name, account and region, and the keys go into a Secret", () => {
  const { spec, secretCommands, leftBehind } = imported(
    { queueURL: QUEUE_URL, queueLength: '5', scaleOnInFlight: 'false' },
    fromSecret('awsAccessKeyID', 'awsSecretAccessKey'),
  );
  expect(spec.source).toEqual({
    sqs: {
      secretName: 'mailer-group-broker',
      queue: 'mail.fifo',
      region: 'eu-west-1',
      account: '123456789012',
    },
  });
  expect(secretCommands.flat().join(' ')).toMatch(/accessKeyId=.*secretAccessKey=/);
  expect(leftBehind.join()).toMatch(/scaleOnInFlight.*target of 5/);
});

test("a trigger with no keys gets no Secret, and a note on the pods' roles", () => {
  const { spec, secretCommands, toCheck } = imported({ queueURL: 'mail', awsRegion: 'us-east-2' });
  expect([spec.source, spec.paused]).toEqual([{ sqs: { queue: 'mail', region: 'us-east-2' } }, undefined]);
  expect([secretCommands, toCheck.join()]).toEqual([[], expect.stringContaining('awsRoleQueues')]);
});

test('a queue that only the container knows leaves the group paused', () => {
  const { spec } = imported({ queueURLFromEnv: 'QUEUE', awsRegion: 'us-east-2' });
  expect([spec.source.sqs.queue, spec.paused]).toEqual(['CHANGE_ME', true]);
});

test('a session token in plain text is not printed', () => {
  const all = imported({ queueURL: QUEUE_URL, awsSessionToken: 'hunter2' });
  expect(all.secretCommands.flat().join(' ')).toContain('sessionToken=');
  expect(JSON.stringify(all)).not.toContain('hunter2');
});
