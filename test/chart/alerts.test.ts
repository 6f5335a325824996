import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { range } from '../support/basics.ts';
import { scratch } from '../support/scratch.ts';
import { render } from './helm.ts';

const GROUP = 'consumer_group="mail", consumer_group_namespace="shop"';
const OPERATOR = 'job="ops/drover"';

async function rulesOf({ prometheusRule = {}, ...values }: any = {}) {
  const objects = await render({ ...values, prometheusRule: { enabled: true, ...prometheusRule } });
  return objects['PrometheusRule ops/drover'].spec;
}
const rules = await rulesOf();
const namesIn = ({ groups }) => groups[0].rules.map(({ alert }) => alert);

function promtool(args, files) {
  const { status, stdout, stderr, error } = spawnSync('promtool', args, {
    cwd: scratch(files),
    encoding: 'utf8',
  });
  return status === 0 ? 'passed' : `${error ?? ''}${stdout}${stderr}`;
}

/** Whether, given series with a sample each minute, just these alerts fire at each of the minutes. */
function check(series, firingByMinute, spec = rules) {
  const promql_expr_test = Object.entries<string[]>(firingByMinute).map(([minute, names]) => ({
    expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
    eval_time: `${minute}m`,
    exp_samples: names.map((name) => ({ labels: `{alertname="${name}"}`, value: 1 })),
  }));
  return runCase({ ...WELL, ...series }, { promql_expr_test }, spec);
}

function runCase(series, checks, spec = rules) {
  const input_series = Object.entries(series).map(([name, values]) => ({ series: name, values }));
  const tests = { rule_files: ['rules.yaml'], tests: [{ interval: '1m', input_series, ...checks }] };
  return promtool(['test', 'rules', 'tests.yaml'], {
    'rules.yaml': stringify(spec),
    'tests.yaml': stringify(tests),
  });
}

const leader = (pod) => `drover_leader{${OPERATOR}, pod="${pod}"}`;
const reconciles = (result) => `drover_reconciles_total{${OPERATOR}, result="${result}"}`;
const group = (name, pod = 'a') => `drover_group_${name}{${GROUP}, pod="${pod}"}`;
const ofRevision = (name) => `drover_group_${name}{${GROUP}, pod="a", revision="5f3a9c1e"}`;
const messages = (outcome) => `drover_worker_messages_total{${GROUP}, outcome="${outcome}"}`;
const problem = (reason) => `drover_group_problem{${GROUP}, pod="a", reason="${reason}"}`;
const worker = (name) => `drover_worker_${name}{${GROUP}}`;

/** An hour of a busy group, with old dead letters and a few failures. */
const WELL = {
  [leader('a')]: '1x60',
  [leader('b')]: '0x60',
  [reconciles('success')]: '0+100x60',
  [reconciles('error')]: '0+1x60',
  [group('ready')]: '1x60',
  [group('source_up')]: '1x60',
  [group('waiting')]: '200x60',
  [group('delayed')]: '150x60',
  [group('blocked')]: '20x60',
  [group('oldest_waiting_seconds')]: '40x60',
  [group('longest_running_seconds')]: '30x60',
  [group('timeout_seconds')]: '300x60',
  [group('warnings')]: '0x60',
  [group('pinned')]: '0x60',
  [group('dead_letters')]: '7x60',
  [group('desired_replicas')]: '3x60',
  [group('ready_replicas')]: '10x60',
  [worker('handler_crashes_total')]: '2x60',
  [worker('spans_dropped_total')]: '40x60',
  [group('max_replicas')]: '10x60',
  [messages('done')]: '0+100x60',
  [messages('retried')]: '0+10x60',
};

test('promtool accepts the rules', () => {
  expect(promtool(['check', 'rules', '--lint-fatal', 'rules.yaml'], { 'rules.yaml': stringify(rules) })).toBe(
    'passed',
  );
});

test("one shard's leader does not hide that another has none", async () => {
  const sharded = await rulesOf({ shards: ['b'] });
  const ofB = { [`drover_leader{${OPERATOR}, pod="c", operator_shard="b"}`]: '1x60' };
  expect(check(ofB, { 30: [] }, sharded)).toBe('passed');
  expect(check({}, { 6: ['DroverNoLeader'] }, sharded)).toBe('passed');
  expect(check({ ...ofB, [leader('a')]: '0x60' }, { 6: ['DroverNoLeader'] }, sharded)).toBe('passed');
});

test.each([
  ['DroverNoLeader', 'with only standbys', 5, { [leader('a')]: '0x60' }],
  [
    'DroverNoLeader',
    "with only another release's operator",
    5,
    { [leader('a')]: '_', [leader('b')]: '_', 'drover_leader{job="other/drover"}': '1x60' },
  ],
  ['DroverReconcileErrors', 'at a fifth', 16, { [reconciles('error')]: '0+25x60' }],
  [
    'DroverNamespaceUnwatched',
    'for a lost Role',
    5,
    { [`drover_namespace_up{${OPERATOR}, consumer_group_namespace="shop"}`]: '0x60' },
  ],
  ['DroverGroupNotReady', 'for a fault', 15, { [group('ready')]: '0x60' }],
  [
    'DroverSourceUnreadable',
    'alone',
    5,
    { [group('ready')]: '0x60', [group('source_up')]: '0x60', [group('waiting')]: '_' },
  ],
  ['DroverHandlerFailing', 'alone', 5, { [group('ready')]: '0x60', [problem('HandlerFailing')]: '1x60' }],
  [
    'DroverHandlerCrashing',
    'for a crash every few minutes',
    34,
    {
      [worker('handler_crashes_total')]: range(16)
        .map((count) => `${count}x3`)
        .join(' '),
    },
  ],
  ['DroverWorkersMissing', 'for pods that find no node', 15, { [group('ready_replicas')]: '2x60' }],
  ['DroverSpansDropped', 'while the collector is down', 16, { [worker('spans_dropped_total')]: '0+50x60' }],
  ['DroverRolledBack', 'alone', 5, { [group('ready')]: '1x4 0x55', [ofRevision('rolled_back')]: '_x5 1x55' }],
  [
    'DroverFailuresRising',
    'alone',
    1,
    { [group('warnings')]: '1x60', [ofRevision('failures_rising')]: '1x60' },
  ],
  ['DroverGroupPinned', 'for a fixed size', 30, { [group('pinned')]: '1x60' }],
  ['DroverBacklogGrowing', 'as it grows', 30, { [group('waiting')]: '200+50x60' }],
  ['DroverAtMaxReplicas', 'with a backlog', 30, { [group('desired_replicas')]: '10x60' }],
  ['DroverMessageWaitingLong', 'past half an hour', 36, { [group('oldest_waiting_seconds')]: '0+60x60' }],
  [
    'DroverAttemptsRunningLong',
    'for a handler that hangs until each timeout',
    19,
    { [group('longest_running_seconds')]: '10+60x4 '.repeat(13).trim() },
  ],
  [
    'DroverMessagesBlocked',
    'behind a retry, with no workers',
    30,
    { [group('blocked')]: '500x60', [group('desired_replicas')]: '0x60' },
  ],
  ['DroverDelayedGrowing', 'as they grow', 30, { [group('delayed')]: '200+50x60' }],
  ['DroverGroupWarning', 'for a warning', 30, { [group('warnings')]: '1x60' }],
  ['DroverFailuresHigh', 'for retries', 16, { [messages('retried')]: '0+50x60' }],
  ['DroverFailuresHigh', 'for dead letters', 16, { [messages('dead_lettered')]: '0+50x60' }],
  [
    'DroverGroupNotReady',
    'across a change of leader',
    15,
    { [group('ready')]: '0x9 stale', [group('ready', 'b')]: '_x10 0x50' },
  ],
])('%s fires %s, after %i minutes', (alert, _, minute, series) => {
  expect(check(series, { [minute - 1]: [], [minute]: [alert], 60: [alert] })).toBe('passed');
});

test('DroverDeadLettersRising fires for a quarter of an hour after a new one', () => {
  const series = { [group('dead_letters')]: '7x19 8x40' };
  const firing = ['DroverDeadLettersRising'];
  expect(check(series, { 19: [], 20: firing, 33: firing, 36: [] })).toBe('passed');
});

test.each([
  ['a busy group', {}],
  ['a failover', { [leader('a')]: '1x9 stale', [leader('b')]: '0x10 1x50' }],
  ['a burst that drains', { [group('waiting')]: '0x14 50000-1000x45' }],
  ['a paused group', { [group('waiting')]: '200+50x60', [group('desired_replicas')]: '0x60' }],
  [
    'an old message of a paused group',
    { [group('oldest_waiting_seconds')]: '9000x60', [group('desired_replicas')]: '0x60' },
  ],
  ['one attempt that times out', { [group('longest_running_seconds')]: '10+60x4 1x55' }],
  ['a key that drains', { [group('blocked')]: '0x14 50000-1000x45' }],
  ['a full group that keeps up', { [group('waiting')]: '0x60', [group('desired_replicas')]: '10x60' }],
  ['dead letters that are replayed', { [group('dead_letters')]: '7x19 0x40' }],
  ['messages that are returned', { [messages('returned')]: '0+500x60' }],
  [
    'a group that a limit holds at its full size',
    { [group('desired_replicas')]: '10x60', [group('throttled')]: '1x60' },
  ],
  [
    'a group that grows all the time',
    {
      [group('desired_replicas')]: '2+1x60',
      [group('ready_replicas')]: '0+1x60',
      [group('max_replicas')]: '100x60',
    },
  ],
  [
    'a window of a schedule that opens',
    { [group('desired_replicas')]: '0x9 9x50', [group('ready_replicas')]: '0x15 9x44' },
  ],
  ["a canary in a worker's place", { [group('ready_replicas')]: '2x60', [ofRevision('rollout')]: '1x60' }],
  ['one poison message', { [worker('handler_crashes_total')]: '0x9 1+1x4 5x45' }],
  ['a collector that restarts', { [worker('spans_dropped_total')]: '0x9 0+500x3 1500x46' }],
  ['idle workers', { [messages('done')]: '5x60', [messages('retried')]: '5x60' }],
])('nothing fires for %s', (_, series) => {
  const always = Object.fromEntries(Array.from({ length: 61 }, (_, minute) => [minute, []]));
  expect(check(series, always)).toBe('passed');
});

test("an alert names its group, and has the user's labels", async () => {
  const spec = await rulesOf({ prometheusRule: { alertLabels: { team: 'platform' } } });
  const alert = {
    exp_labels: {
      consumer_group: 'mail',
      consumer_group_namespace: 'shop',
      severity: 'warning',
      team: 'platform',
    },
    exp_annotations: {
      summary: '50% of the attempts of shop/mail fail.',
      description: "The workers' logs have the errors.",
    },
  };
  const alert_rule_test = [{ alertname: 'DroverFailuresHigh', eval_time: '30m', exp_alerts: [alert] }];
  expect(runCase({ ...WELL, [messages('retried')]: '0+100x60' }, { alert_rule_test }, spec)).toBe('passed');
});

test.each([
  ['DroverRolledBack', 'rolled_back'],
  ['DroverFailuresRising', 'failures_rising'],
])('%s names the revision', (alertname, gauge) => {
  const { annotations } = rules.groups[0].rules.find(({ alert }) => alert === alertname);
  const labels = { consumer_group: 'mail', consumer_group_namespace: 'shop', revision: '5f3a9c1e' };
  const filled = (text) => text.replace(/{{ \$labels\.(\w+) }}/g, (_, name) => labels[name]);
  const exp_annotations = {
    summary: filled(annotations.summary),
    description: filled(annotations.description),
  };
  expect(exp_annotations.summary).toContain('5f3a9c1e');
  const exp_alerts = [{ exp_labels: { ...labels, severity: 'warning' }, exp_annotations }];
  const alert_rule_test = [{ alertname, eval_time: '5m', exp_alerts }];
  expect(runCase({ [ofRevision(gauge)]: '1x60' }, { alert_rule_test })).toBe('passed');
});

test('a rise in failures hides no other warning', () => {
  const series = { [group('warnings')]: '2x60', [ofRevision('failures_rising')]: '1x60' };
  expect(check(series, { 30: ['DroverFailuresRising', 'DroverGroupWarning'] })).toBe('passed');
});

test('a namespaced release alerts only on its own groups', async () => {
  const series = { [group('ready')]: '0x60' };
  expect(
    check(series, { 60: ['DroverGroupNotReady'] }, await rulesOf({ watchNamespaces: ['mail', 'shop'] })),
  ).toBe('passed');
  expect(check(series, { 60: [] }, await rulesOf({ watchNamespace: 'other' }))).toBe('passed');
});

test('operatorSelector finds an operator that is scraped in another way', async () => {
  const spec = await rulesOf({ prometheusRule: { operatorSelector: 'job="pods"' } });
  expect(check({ [leader('a')]: '_', 'drover_leader{job="pods"}': '1x60' }, { 60: [] }, spec)).toBe('passed');
});

test('any alert can be left out, and each is in the manual', async () => {
  const [first, ...others] = namesIn(rules);
  expect(namesIn(await rulesOf({ prometheusRule: { disabled: others } }))).toEqual([first]);
  expect(namesIn(await rulesOf({ prometheusRule: { disabled: [first] } }))).toEqual(others);
  const documented = readFileSync('docs/monitoring.md', 'utf8').match(/(?<=^\| `)Drover\w+/gm);
  expect(documented).toEqual(namesIn(rules));
});
