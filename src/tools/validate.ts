import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { describeTarget } from '../api/scale-target.ts';
import { DEFAULT_OUTAGE } from '../api/spec.ts';
import { ignoredKeysWarning } from '../brokers/ignored-keys.ts';
import { isLocalFile, openBroker, secretFor } from '../brokers/index.ts';
import { messageOf } from '../common/problem.ts';
import { escapeControls } from '../common/terminal.ts';
import { count } from '../common/text.ts';
import { describeFinding, type Finding } from '../files/documents.ts';
import { NO_GROUP, planOf, secretPathOf, type GroupPlan } from '../files/plan.ts';
import { checkScaleTargets } from '../files/scale-targets.ts';
import { readSnapshot } from '../files/snapshot.ts';
import { checkTemplate } from '../files/template.ts';
import { windowsOf } from './next-windows.ts';
import { print, serialize, type Format } from './print.ts';

/** Gives whether the files are valid. */
export async function validate(
  paths: string[],
  { namespace, output }: { namespace?: string; output?: Format },
): Promise<boolean> {
  const plan = planOf(await readSnapshot(paths), namespace);
  const groups = [...plan.groups.values()];
  const { faults } = plan;
  const unknownKeys = groups.flatMap(({ origin }) => checkTemplate(origin, faults));
  if (faults.length === 0 && groups.length === 0) throw new Error(NO_GROUP);
  const warnings = [
    ...groups.flatMap(({ unresolved }) => unresolved),
    ...unknownKeys,
    ...groups.flatMap(checkModulePath),
    ...groups.flatMap(checkOutage),
    ...groups.flatMap(checkKeys),
    ...checkScaleTargets(plan, namespace),
    ...(await Promise.all(groups.map(checkSecret))).flat(),
  ];
  const [valid, names] = [faults.length === 0, [...plan.groups.keys()]];
  faults.sort((a, b) => a.file.localeCompare(b.file) || (a.line ?? 0) - (b.line ?? 0));
  const windows = windowsOf(plan.groups, Date.now());
  const result = { valid, groups: names, faults, warnings, ...(windows.length > 0 && { windows }) };

  if (output) await print(serialize(result, output));
  else {
    for (const fault of faults) console.error(describeFinding(fault));
    for (const warning of warnings) console.error(`Warning: ${describeFinding(warning)}`);
    const summary = `${count(groups.length, 'valid group')}: ${groups.map(titleOf).join(', ')}`;
    const lines = [summary, ...windows.map(({ group, message }) => `${group}: ${message}`)];
    if (valid) await print(escapeControls(`${lines.join('\n')}\n`));
  }
  return valid;
}

function titleOf({ namespace, name, spec: { scaleTargetRef } }: GroupPlan): string {
  return `${namespace}/${name}${scaleTargetRef ? ` (scales ${describeTarget(scaleTargetRef)})` : ''}`;
}

/** Only a warning, since a file's Secret may be a stand-in for the cluster's. Nothing connects. */
async function checkSecret({ spec, secret: data, origin }: GroupPlan): Promise<Finding[]> {
  if (isLocalFile(spec.source) || !data) return [];
  return openBroker(spec.source, { secret: secretFor(spec.source, data) }).then(
    () => [],
    (error: unknown) => [origin.at(secretPathOf(spec), messageOf(error))],
  );
}

/** The keys of `connection` can be judged even where the Secrets are only in the cluster. */
function checkKeys({ spec, secret, origin }: GroupPlan): Finding[] {
  const entries = spec.connection?.map(({ key, value = 'unknown' }) => [key, value] as const) ?? [];
  const warning = ignoredKeysWarning(spec, secretFor(spec.source, secret ?? Object.fromEntries(entries)));
  const path = spec.connection ? ['spec', 'connection'] : secretPathOf(spec);
  return warning ? [origin.at(path, warning.message)] : [];
}

/** With an image or a template, the file may be in an image or on a volume. */
function checkModulePath({ spec: { handler, template, image }, folder, origin }: GroupPlan): Finding[] {
  const file = handler?.module?.path && resolve(folder, handler.module.path);
  if (!file || template || image || existsSync(file)) return [];
  return [origin.at(['spec', 'handler', 'module', 'path'], `there is no file ${file}. Correct the path`)];
}

function checkOutage({ spec, origin }: GroupPlan): Finding[] {
  if (spec.scaleTargetRef || spec.retry.outage !== undefined) return [];
  const advice = `an outage can use up the attempts of good messages. Add outage: ${DEFAULT_OUTAGE} to wait one out`;
  return [origin.at(['spec', 'retry'], advice)];
}
