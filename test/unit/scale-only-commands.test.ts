import { describe, expect, test } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { planOf } from '../../src/files/plan.ts';
import { checkScaleTargets } from '../../src/files/scale-targets.ts';
import { checkScaleOnlyBody, checkScaleOnlyFlags } from '../../src/tools/send/scale-only.ts';
import { reportOn } from '../../src/tools/status/report.ts';
import { describeReport, tabulate } from '../../src/tools/status/text.ts';
import { range } from '../support/basics.ts';
import { manifestOf } from '../support/runner.ts';
import { SCALE_ONLY_SPECS } from '../support/specs.ts';

const [{ spec }] = SCALE_ONLY_SPECS;

describe('validate', () => {
  const LABEL = { 'drover.dev/scaled-by': 'mail' };
  const PAUSED = { 'autoscaling.keda.sh/paused': 'true' };
  const group = (name) => ({ apiVersion: 'drover.dev/v1', kind: 'ConsumerGroup', metadata: { name }, spec });
  const workload = (metadata = {}, rest = {}) => ({
    kind: 'Deployment',
    metadata: { name: 'mailer', ...metadata },
    ...rest,
  });
  const scaler = (kind, metadata = {}, target = {}) => ({
    kind,
    metadata: { name: 'old', ...metadata },
    spec: { scaleTargetRef: { name: 'mailer', ...target } },
  });
  function warningsWith(...objects) {
    const files = new Map([['all.yaml', Buffer.from(manifestOf(group('mail'), ...objects))]]);
    return checkScaleTargets(planOf({ files, unreadable: [] })).map(({ message }) => message);
  }

  test.each([
    ['no label', workload(), /Set the label drover.dev\/scaled-by: mail$/],
    ["another group's label", workload({ labels: { 'drover.dev/scaled-by': 'other' } }), /Set the label/],
    [
      'the label on the pods',
      workload({}, { spec: { template: { metadata: { labels: LABEL } } } }),
      /not only on its pods/,
    ],
    [
      'an HPA',
      scaler('HorizontalPodAutoscaler', {}, { kind: 'Deployment' }),
      /HorizontalPodAutoscaler "old" scales/,
    ],
    [
      'a ScaledObject',
      scaler('ScaledObject'),
      /ScaledObject "old" scales Deployment "mailer" too.*paused: "true"/,
    ],
    [
      'a ScaledObject that is paused at a size',
      scaler('ScaledObject', { annotations: { ...PAUSED, 'autoscaling.keda.sh/paused-replicas': '0' } }),
      /no paused-replicas/,
    ],
  ])('warns of %s', (_, object, warning) => {
    expect(warningsWith(object)).toEqual([expect.stringMatching(warning)]);
  });

  test('warns each of two groups with one target', () => {
    expect(warningsWith(group('post'))).toEqual(
      ['post', 'mail'].map((name) => expect.stringContaining(`ConsumerGroup "${name}" scales`)),
    );
  });

  test('passes what is labelled by a patch, paused, of another kind or in another namespace', () => {
    const elsewhere = { namespace: 'shop' };
    expect(
      warningsWith(workload(), workload({ labels: LABEL }), scaler('ScaledObject', { annotations: PAUSED })),
    ).toEqual([]);
    expect(
      warningsWith(
        workload({}, { kind: 'StatefulSet' }),
        scaler('ScaledObject', {}, { kind: 'StatefulSet' }),
      ),
    ).toEqual([]);
    expect(warningsWith(workload(elsewhere), scaler('ScaledObject', elsewhere))).toEqual([]);
  });
});

describe('send', () => {
  const redis = (fields) => ({ redis: { secretName: 'cache', ...fields } });

  test.each([
    [spec.source, { task: 'welcome' }, /^--task needs Drover's worker/],
    [redis({ list: 'a' }), { key: 'k' }, /^--key needs.*holds only bodies/],
    [redis({ queues: ['a', 'b'] }), { header: [['a', 'b']] }, /^--header needs/],
    [redis({ list: 'celery', library: 'celery' }), {}, /kept by celery/],
  ])('to %j, refuses %j', (source, flags: any, reason) => {
    expect(() => checkScaleOnlyFlags(source, flags)).toThrow(reason);
  });

  test('takes a key and headers where the broker has a place for them', () => {
    const stream = redis({ stream: 'a', group: 'b' });
    expect(() => checkScaleOnlyFlags(stream, { key: 'k', header: [['a', 'b']], delay: 0 })).not.toThrow();
  });

  test("refuses a body that SQS could hold only in Drover's encoding", () => {
    const sqs = { sqs: { queue: 'mail', region: 'eu-west-1' } };
    for (const bytes of [[], [0xff], [0]])
      expect(() => checkScaleOnlyBody(sqs, Buffer.from(bytes))).toThrow('only text');
    expect(() => checkScaleOnlyBody(sqs, Buffer.from('é'))).not.toThrow();
    expect(() => checkScaleOnlyBody(spec.source, Buffer.from([0xff]))).not.toThrow();
  });
});

describe('status', () => {
  /** From a look each second, with one of `looks` laid over each. */
  function report(...looks) {
    const states = looks.map((look, second) => ({
      at: second * 1000,
      isSupervised: true,
      waiting: 0,
      readyReplicas: 2,
      desiredReplicas: 2,
      workers: [],
      events: [],
      blindSpots: [],
      ...look,
    }));
    const group = { name: 'mail', namespace: 'shop', isInCluster: true, spec: parseSpec(spec) };
    return reportOn(group, states.at(-1), states.slice(0, -1));
  }
  const over = (seconds, waitingAt, more = {}) =>
    range(seconds).map((second) => ({ waiting: waitingAt(second), ...more }));
  const conflict = { reason: 'TargetConflict', message: 'Run: kubectl delete hpa old' };

  test.each([
    ['Idle', true, /^Nothing waits. The broker does not show what runs.$/, [{}]],
    ['Idle', true, /^Nothing waits or runs.$/, [{ running: 0 }]],
    ['KeepingUp', true, /with a consumer/, [{ running: 3 }]],
    ['Starting', true, /Waiting for 2 workers/, [{ waiting: 4, readyReplicas: 0 }]],
    ['Working', true, /Deployment "mailer" has 2 ready pods.$/, [{ waiting: 4 }, { waiting: 90 }]],
    // As the lag of a consumer that commits every five seconds.
    ['Working', true, /2 ready pods/, over(20, (second) => 1 + 100 * (second % 5))],
    ['Draining', true, /empty in about 60s/, over(15, (second) => 740 - 10 * second)],
    [
      'FallingBehind',
      false,
      /handled. To go faster, raise scaling.maxReplicas.$/,
      over(15, (second) => second, { readyReplicas: 10 }),
    ],
    [
      'TargetConflict',
      false,
      /^Drover reads the source.* delete hpa old$/,
      [{ waiting: 4, problem: conflict }],
    ],
    [
      'TargetNotReady',
      false,
      /^No pod$/,
      [{ waiting: 4, problem: { reason: 'TargetNotReady', message: 'No pod' } }],
    ],
    ['NoOperator', false, /No operator runs/, [{ problem: conflict, stale: { since: 0 } }]],
  ])('is %s (%#)', (reason, isWell, message, looks) => {
    expect(report(...looks).verdict).toEqual({ reason, isWell, message: expect.stringMatching(message) });
  });

  test("shows the target, and nothing that only Drover's worker has", () => {
    const shown = report({ waiting: 7, running: 3, handlingMs: 50, deadLetters: 2, revision: 'old' });
    expect(describeReport(shown).map((line) => line.replace(/ +/g, ' ').trim())).toEqual([
      'shop/mail on RabbitMQ queue mail, scaling Deployment "mailer"',
      'Working: Messages wait, and Deployment "mailer" has 2 ready pods.',
      '',
      'Waiting 7',
      'Workers 2/2',
      'Running 3',
    ]);
    expect(tabulate([shown], false)[1]).toMatch(/^mail +Working +7 +3 +\? +\? +2\/2 +- +- +- /);
    expect(shown).toMatchObject({
      scaleTargetRef: { kind: 'Deployment', name: 'mailer' },
      deadLetters: undefined,
    });
  });
});
