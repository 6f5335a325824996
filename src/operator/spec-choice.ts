import { hasHandler, parseSpec, specSchema, type Spec } from '../api/spec.ts';
import { LIVE_FIELDS } from '../api/worker-config.ts';
import { tryJson } from '../common/json.ts';
import { isRecord, valueAt } from '../common/objects.ts';
import { problemOf, type Problem } from '../common/problem.ts';
import { CONFIG_FILE, configFileOf } from '../kube/manifests/config-map.ts';
import type { ConfigMap, ConsumerGroup, Deployment } from '../kube/resources.ts';
import { hashOf, storedSpecIn, withSizeOf } from '../kube/stored-spec.ts';

interface Children {
  readonly configMap: ConfigMap | undefined;
  readonly deployment: Deployment | undefined;
}

/** Which spec a group runs on: its own, or the last good one while that is refused. */
export class SpecChoice {
  /** Undefined if the group has never had a good spec. */
  spec: Spec | undefined;
  /** Why the group's own spec is refused. */
  problem: Problem | undefined;
  /** What to keep in the cluster for the next leader. */
  lastGood: { spec: Spec; text: string; hash: string } | undefined;
  private readonly children: Children;
  private generation: number | undefined;

  constructor(children: Children) {
    this.children = children;
  }

  /** Says whether the group's spec is a new one. `check` throws to refuse it, and is told if an earlier leader took it. */
  async follow(
    group: ConsumerGroup,
    check: (spec: Spec, wasGood: boolean) => Promise<void>,
  ): Promise<boolean> {
    if (group.metadata.generation === this.generation) return false;
    try {
      const spec = parseSpec(group.spec);
      await check(spec, hashOf(JSON.stringify(spec)) === group.status?.lastGoodSpecHash);
      [this.spec, this.problem] = [spec, undefined];
      this.keep(spec);
    } catch (error) {
      this.fallBack(group, problemOf(error, 'InvalidSpec'));
    }
    this.generation = group.metadata.generation;
    return true;
  }

  private fallBack(group: ConsumerGroup, problem: Problem): void {
    const good = this.lastGood?.spec ?? recoverSpec(group, this.children);
    if (good) this.keep(good);
    this.spec = good && withSizeOf(group.spec, good);
    const isGoodOneForbidden = problem.reason === 'ConnectionForbidden' && good?.connection?.length;
    const lead =
      good && !isGoodOneForbidden ? 'This spec is refused, and the last good one stays in use. ' : '';
    this.problem = { ...problem, message: lead + problem.message };
  }

  private keep(spec: Spec): void {
    if (spec === this.lastGood?.spec) return;
    const text = JSON.stringify(spec);
    this.lastGood = { spec, text, hash: hashOf(text) };
  }
}

function recoverSpec({ spec, status }: ConsumerGroup, children: Children): Spec | undefined {
  const stored = storedSpecIn(children.configMap, status?.lastGoodSpecHash);
  const isScaleOnly = status?.lastGoodSpecHash && valueAt(spec, ['scaleTargetRef']);
  return (
    specSchema.safeParse(stored).data ??
    (isScaleOnly ? withoutSchedule(spec as Spec) : specOfWorkers(spec, children))
  );
}

/** A scale-only group has no ConfigMap. The schedule is the part of its spec that the API server cannot check fully. */
function withoutSchedule(edit: Spec): Spec | undefined {
  return specSchema.safeParse({ ...edit, scaling: { ...edit.scaling, schedule: undefined } }).data;
}

/** Where no spec is kept, as by earlier releases: the workers' own file, and the rest from the edit. */
function specOfWorkers(edit: unknown, { configMap, deployment }: Children): Spec | undefined {
  const name = deployment?.spec?.template.metadata?.annotations?.[CONFIG_FILE] ?? '';
  const file = tryJson(configMap?.data?.[name] ?? '');
  if (!isRecord(edit) || !isRecord(file)) return undefined;
  const { source, handler } = file;
  const settings = LIVE_FIELDS.map((field) => [field, valueAt(file, ['settings', field])] as const);
  const { data } = specSchema.safeParse({ ...edit, ...Object.fromEntries(settings), source, handler });
  // The file's name is a digest of its source and handler, so the Deployment vouches for those.
  return data && hasHandler(data) && configFileOf(data, /-(\w+)\.json$/.exec(name)?.[1]) === name
    ? data
    : undefined;
}
