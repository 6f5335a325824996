// A command and its pod may be of different releases. What is written out here has been released, and cannot change.
import { createInterface } from 'node:readline';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { expect, test, vi } from 'vitest';
import { adminPodCommand } from '../../src/cli/admin-pod.ts';
import { ProblemError } from '../../src/common/problem.ts';
import { deadLetterJson } from '../../src/tools/admin/dead-letters.ts';
import { openRemoteSession, serveSession } from '../../src/tools/admin/remote-session.ts';
import { adminPodSelector, buildAdminPod } from '../../src/tools/cluster/admin-pod-manifest.ts';

const source: any = { kafka: { secretName: 'broker' } };
const target = { group: 'shop/mail', source, deadLetterName: 'dead', startOffsets: '7' };
const message = { base64: 'aGk=', delayMs: 5, key: 'k', headers: { a: 'b' }, to: 'other' };
const query = { filter: { ids: ['1'], anyGroup: true }, limit: 3, bodyBytes: 9 };
const depth = { ready: 1, capped: false, held: 2, deadLetters: 3 };
const page = { letters: [{ id: '1' }], ofOthers: 4 };
const problem = { reason: 'BrokerUnreachable', message: 'No answer' };

const EXCHANGE = [
  [{ ask: 'open', brief: { group: 'shop/mail', source, deadLetterName: 'dead', bookmark: '7' } }, {}],
  [{ ask: 'depth' }, { result: depth }],
  [{ ask: 'send', postings: [message] }, { problem }],
  [{ ask: 'begin', round: { ...query, fate: 'look' } }, {}],
  [{ ask: 'begin', round: { ...query, fate: 'retry' } }, {}],
  [{ ask: 'begin', round: { ...query, fate: 'purge' } }, {}],
  [{ ask: 'next' }, { result: page }],
  [{ ask: 'close' }, {}],
];
const ACTIONS = ['read', 'retry', 'purge'] as const;

/** Stands for a pod of another release. It gives the responses in turn, and records the requests. */
function scriptedPod(responses) {
  const [input, output] = [new PassThrough(), new PassThrough()];
  const requests: unknown[] = [];
  createInterface({ input: output }).on('line', (line) => {
    input.write(`\n${JSON.stringify(responses[requests.length])}\n`);
    requests.push(JSON.parse(line));
  });
  return { requests, input, output, explainEnd: () => 'The pod has gone', close: vi.fn(async () => {}) };
}

async function responsesTo(requests, open) {
  const output = new PassThrough();
  const input = Readable.from(requests.map((request) => `\n${JSON.stringify(request)}\n`));
  await serveSession({ input, output }, open);
  return (await text(output.end())).split('\n').flatMap((line) => (line ? [JSON.parse(line)] : []));
}

test('the command sends the released requests, and understands the released responses', async () => {
  const pod = scriptedPod(EXCHANGE.map(([, response]) => response));
  const session = await openRemoteSession(pod, target);
  expect(await session.depth()).toEqual(depth);
  await expect(session.send([message])).rejects.toMatchObject(problem);
  for (const action of ACTIONS) await session.startScan({ ...query, action });
  expect(await session.nextPage()).toEqual(page);
  await session.close();
  expect(pod.requests).toEqual(EXCHANGE.map(([request]) => request));
  expect(pod.close).toHaveBeenCalledOnce();
});

test("a pod that knows no scale-only groups is not used for one, since it would make Drover's structures", async () => {
  const pod = scriptedPod([{}, { problem: { reason: 'Failed', message: 'Not a function' } }, {}]);
  const scaleOnly = { ...target, isScaleOnly: true };
  await expect(openRemoteSession(pod, scaleOnly)).rejects.toMatchObject({ reason: 'ImageTooOld' });
  const open = vi.fn(async () => ({ close: async () => {} }));
  expect(await responsesTo(pod.requests, open)).toEqual([{}, {}, {}]);
  expect(open).toHaveBeenCalledWith(scaleOnly);
});

test('the pod understands the released requests, and sends the released responses', async () => {
  const session = {
    depth: async () => depth,
    send: vi.fn().mockRejectedValue(new ProblemError(problem.reason, problem.message)),
    startScan: vi.fn(),
    nextPage: async () => page,
    close: vi.fn(),
  };
  const open = vi.fn(async () => session);
  const requests = EXCHANGE.map(([request]) => request);
  expect(await responsesTo(requests, open)).toEqual(EXCHANGE.map(([, response]) => response));
  expect(open.mock.calls).toEqual([[target]]);
  expect(session.send.mock.calls).toEqual([[[message]]]);
  expect(session.startScan.mock.calls).toEqual(ACTIONS.map((action) => [{ ...query, action }]));
});

test('the pod answers a request of a later release with a problem', async () => {
  const responses = await responsesTo([EXCHANGE[0][0], { ask: 'later' }], async () => ({ close() {} }));
  expect(responses).toMatchObject([{}, { problem: { reason: 'Failed' } }]);
});

test('a session that cannot be opened frees its pod', async () => {
  const pod = scriptedPod([{ problem }, {}]);
  await expect(openRemoteSession(pod, target)).rejects.toMatchObject(problem);
  expect(pod.close).toHaveBeenCalledOnce();
});

test('a session whose pod has gone fails each request', async () => {
  const pod = scriptedPod([{}]);
  const session = await openRemoteSession(pod, target);
  pod.output.pause();
  pod.input.end();
  await expect(session.depth()).rejects.toThrow('The pod has gone');
  await expect(session.nextPage()).rejects.toThrow('The pod has gone');
  await session.close();
});

test('a dead letter has the released fields', () => {
  const labels = {
    id: '1',
    key: 'k',
    contentType: 'text/plain',
    correlationId: 'c',
    replyTo: 'r',
    headers: {},
  };
  const cause = { group: 'shop/mail', reason: 'poison', error: 'Crashed' };
  const letter = {
    ...cause,
    message: { ...labels, body: Buffer.from([255]), timestamp: 0 },
    counts: { failures: 2, crashes: 3 },
    deadAt: 1000,
  };
  expect(deadLetterJson(letter)).toEqual({
    ...labels,
    ...cause,
    attempts: 2,
    crashes: 3,
    publishedAt: '1970-01-01T00:00:00.000Z',
    deadAt: '1970-01-01T00:00:01.000Z',
    bytes: 1,
    body: { base64: '/w==' },
  });
});

test('the pod has the released name, labels and commands', () => {
  const owner = { name: 'mail', namespace: 'shop', uid: 'u' };
  const secret = { source: { secret: { secretName: 'broker' } }, annotations: {} };
  const { pod, serve } = buildAdminPod({ owner, template: {}, secret, image: 'drover' });
  expect(pod).toMatchObject({
    metadata: { generateName: 'mail-desk-', labels: { 'app.kubernetes.io/managed-by': 'drover-cli' } },
    spec: { containers: [{ name: 'desk', command: ['node', '/opt/drover/drover.js', 'desk', 'hold'] }] },
  });
  expect(serve).toEqual(['node', '/opt/drover/drover.js', 'desk', 'serve', '/etc/drover/secret']);
  expect(adminPodSelector(owner)).toBe('app.kubernetes.io/managed-by=drover-cli,drover.dev/group=mail');
  const command = adminPodCommand();
  expect([command, ...command.commands].map((each) => each.name())).toEqual(['desk', 'hold', 'serve']);
});

test("of the worker's variables, the pod gets only those for AWS", () => {
  const env = ['AWS_REGION', 'API_TOKEN'].map((name) => ({ name, value: 'a' }));
  const template = { spec: { containers: [{ name: 'worker', env }] } };
  const secret = { source: {}, annotations: {} };
  const { pod } = buildAdminPod({ owner: { name: 'mail' }, template, secret, image: 'drover' });
  expect(pod.spec.containers[0].env).toEqual([env[0]]);
});

test('a pod that is too old for queues or for a priority is asked to do nothing with them', async () => {
  const tooOld = { reason: 'ImageTooOld' };
  const queues = { ...target, source: { rabbitmq: { secretName: 'broker', queues: ['a'] } } };
  await expect(openRemoteSession(scriptedPod([{}, { problem }, {}]), queues)).rejects.toMatchObject(tooOld);
  const session = await openRemoteSession(scriptedPod([{}, { problem }, {}]), target);
  await expect(session.send([{ ...message, priority: 1 }])).rejects.toMatchObject(tooOld);
  await session.close();
  expect(await responsesTo([EXCHANGE[0][0], { ask: 'priorities' }], async () => ({ close() {} }))).toEqual([
    {},
    {},
  ]);
});

test.each([{ errorGroup: '0123456789' }, { fingerprints: ['0123456789abcdef'] }])(
  'a pod that would ignore the filter %j is not asked to purge by it',
  async (filter) => {
    const old = scriptedPod([{}, { problem }, {}]);
    const session = await openRemoteSession(old, target);
    await expect(session.startScan({ action: 'purge', filter })).rejects.toMatchObject({
      reason: 'ImageTooOld',
    });
    await session.close();
    expect(old.requests).not.toContainEqual(expect.objectContaining({ ask: 'begin' }));
    expect(await responsesTo(old.requests, async () => ({ close() {} }))).toEqual([{}, {}, {}]);
  },
);

test('a scan is ended with a request that every release knows', async () => {
  const pod = scriptedPod([{}, {}, {}]);
  const session = await openRemoteSession(pod, target);
  await session.endScan();
  await session.close();
  expect(pod.requests[1]).toEqual({ ask: 'begin', round: { filter: {}, fate: 'look' } });
});
