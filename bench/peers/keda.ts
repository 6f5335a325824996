// KEDA, with the settings of bench/scaling/contenders.ts. With none on the test cluster, a model stands in.
import { spawnSync } from 'node:child_process';
import { besideKeda } from '../../test/support/keda-model.ts';
import { BENCHMARK_SHAPES, loadOf } from '../../test/support/loads.ts';
import { geometricMean, ratioOf } from '../../test/support/scores.ts';
import type { Row } from './table.ts';

const FIGURES = [
  { score: 'cost', figure: 'Pod-seconds, on five loads', atMost: 0.58 },
  { score: 'meanWait', figure: 'Mean wait in seconds, on five loads', atMost: 0.3 },
];

const onCluster = (...command) => spawnSync('test/rig/cluster', ['run', ...command], { encoding: 'utf8' });

/** Undefined unless the cluster is up, and has KEDA. */
function installedVersion() {
  const label = String.raw`jsonpath={.metadata.labels.app\.kubernetes\.io/version}`;
  const { status, stdout } = onCluster('kubectl', 'get', 'crd/scaledobjects.keda.sh', '--output', label);
  return status === 0 ? stdout : undefined;
}

function replayed() {
  const { status, stdout, stderr } = onCluster('node', 'bench/scaling/cluster.ts', '--json');
  if (status !== 0) throw new Error(stderr);
  return JSON.parse(stdout.trim().split('\n').at(-1)!);
}

const simulated = () => Object.values(BENCHMARK_SHAPES).map((shape) => besideKeda(loadOf(shape, 1)));

export async function keda(): Promise<Row[]> {
  const version = installedVersion();
  const pairs = version === undefined ? simulated() : replayed();
  return FIGURES.map(({ score, figure, atMost }) => ({
    peer: 'KEDA',
    version: version ?? '(a model, in simulated time)',
    settings: '`pollingInterval: 1`, `cooldownPeriod: 60`, a target of 4',
    figure,
    theirs: geometricMean(pairs.map(({ theirs }) => theirs[score])),
    ours: geometricMean(pairs.map(({ ours }) => ours[score])),
    ratio: ratioOf(pairs, score),
    target: { atMost },
  }));
}
