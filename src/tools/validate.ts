import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { templateSchema } from '../api/manifest.ts';
import { openBroker, secretNameOf } from '../brokers/index.ts';
import { messageOf } from '../common/problem.ts';
import { escapeControls } from '../common/terminal.ts';
import { count } from '../common/text.ts';
import { check } from '../files/check.ts';
import { describeFinding, type Finding } from '../files/documents.ts';
import { NO_GROUP, planOf, secretPathOf, type GroupPlan } from '../files/plan.ts';
import { readSnapshot } from '../files/snapshot.ts';
import { print, serialize, type Format } from './print.ts';

/** Gives whether the files are valid. */
export async function validate(
  paths: string[],
  { namespace, output }: { namespace?: string; output?: Format },
): Promise<boolean> {
  const plan = planOf(await readSnapshot(paths), namespace);
  const groups = [...plan.groups.values()];
  const { faults } = plan;
  for (const { spec, origin } of groups)
    if (spec.template) check(templateSchema, origin, faults, ['spec', 'template']);
  if (faults.length === 0 && groups.length === 0) throw new Error(NO_GROUP);
  const warnings = [
    ...groups.flatMap(({ unresolved }) => unresolved),
    ...groups.flatMap(checkModulePath),
    ...(await Promise.all(groups.map(checkSecret))).flat(),
  ];
  const [valid, names] = [faults.length === 0, [...plan.groups.keys()]];
  faults.sort((a, b) => a.file.localeCompare(b.file) || (a.line ?? 0) - (b.line ?? 0));

  if (output) await print(serialize({ valid, groups: names, faults, warnings }, output));
  else {
    for (const fault of faults) console.error(describeFinding(fault));
    for (const warning of warnings) console.error(`Warning: ${describeFinding(warning)}`);
    if (valid) await print(escapeControls(`${count(groups.length, 'valid group')}: ${names.join(', ')}\n`));
  }
  return valid;
}

/** Only a warning, since a file's Secret may be a stand-in for the cluster's. Nothing connects. */
async function checkSecret({ spec, secret: data, origin }: GroupPlan): Promise<Finding[]> {
  const name = secretNameOf(spec.source);
  if (name === undefined || !data) return [];
  return openBroker(spec.source, { secret: { name, data } }).then(
    () => [],
    (error: unknown) => [origin.at(secretPathOf(spec), messageOf(error))],
  );
}

/** With a template, the file may be in an image or on a volume. */
function checkModulePath({ spec: { handler, template }, folder, origin }: GroupPlan): Finding[] {
  const file = handler.module?.path && resolve(folder, handler.module.path);
  if (!file || template || existsSync(file)) return [];
  return [origin.at(['spec', 'handler', 'module', 'path'], `there is no file ${file}. Correct the path`)];
}
