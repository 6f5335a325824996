// What to tell someone whose edit to a group's Deployment has been reverted. Pure.
import { isDeepStrictEqual } from 'node:util';
import { isRecord } from '../common/objects.ts';
import type { Problem } from '../common/problem.ts';
import type { Ref } from '../kube/resources.ts';

/** An autoscaler that fights Drover for the size must not crowd out the group's other warnings. */
export const SAME_WARNING_MS = 60_000;

interface DeploymentSpec {
  replicas?: number;
  paused?: boolean;
  template?: unknown;
}

/** A Deployment's spec as Drover left it, as Drover found it, and after Drover has written it again. */
type Specs = Record<'left' | 'found' | 'written', DeploymentSpec>;

export function revertedEdit(
  group: Ref,
  deployment: string,
  { left, found, written }: Specs,
): Problem | undefined {
  const target = `${group.name} -n ${group.namespace}`;
  const isScaled = found.replicas !== left.replicas && found.replicas !== written.replicas;
  const rest = (spec: DeploymentSpec): object => ({ ...spec, replicas: 0, paused: false, template: {} });
  const advice = [
    isScaled && howToPin(group, found.replicas),
    found.paused &&
      !written.paused &&
      `To stop the workers, set paused: kubectl patch cg ${target} --type merge -p '{"spec":{"paused":true}}'`,
    isPutBack(left.template, found.template, written.template) &&
      `To change the pods, set image or template with kubectl edit cg ${target}. To go back a revision, use: drover rollout undo ${target}`,
  ].filter(Boolean);
  if (advice.length === 0 && !isPutBack(rest(left), rest(found), rest(written))) return undefined;
  const instead = advice.join(' ; ') || `Edit the group instead: kubectl edit cg ${target}`;
  return {
    reason: 'EditReverted',
    message: `Drover has reverted an edit to Deployment ${deployment}. ${instead}`,
  };
}

/** For the workload of a scale-only group, of which Drover keeps only the size. */
export function revertedSize(group: Ref, workload: string, found: number): Problem {
  const advice = `If a manifest sets its replicas, take that out. ${howToPin(group, found)}`;
  return { reason: 'EditReverted', message: `Drover has set back the size of ${workload}. ${advice}` };
}

function howToPin({ name, namespace }: Ref, replicas: number | undefined): string {
  return `To fix the number of workers, use: kubectl scale cg ${name} -n ${namespace} --replicas=${replicas}`;
}

/** It goes value by value, since what is tolerated stays, and Drover may change other values in the same write. */
function isPutBack(left: unknown, found: unknown, written: unknown): boolean {
  if (isDeepStrictEqual(left, found)) return false;
  if (isDeepStrictEqual(left, written)) return true;
  const [before, edited, after] = [partsOf(left), partsOf(found), partsOf(written)];
  return Object.keys({ ...before, ...edited }).some((key) => isPutBack(before[key], edited[key], after[key]));
}

/** The items of a list go by their names, where they have any. */
function partsOf(value: unknown): Record<string, unknown> {
  if (!Array.isArray(value)) return isRecord(value) ? value : {};
  return Object.fromEntries(
    value.map((item: unknown, index) => [
      isRecord(item) && typeof item.name === 'string' ? item.name : index,
      item,
    ]),
  );
}
