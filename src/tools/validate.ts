import { templateSchema } from '../api/manifest.ts';
import { openBroker, secretNameOf } from '../brokers/index.ts';
import { messageOf } from '../common/problem.ts';
import { harmless } from '../common/terminal.ts';
import { count } from '../common/text.ts';
import { check } from '../files/check.ts';
import { describeFinding, type Finding } from '../files/documents.ts';
import { planOf, secretPathOf, type GroupPlan } from '../files/plan.ts';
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
  if (faults.length === 0 && groups.length === 0)
    throw new Error('There is no ConsumerGroup in the files. Name a manifest that has one.');
  const warnings = [
    ...groups.flatMap(({ unresolved }) => unresolved),
    ...(await Promise.all(groups.map(checkSecret))).flat(),
  ];
  const [valid, names] = [faults.length === 0, [...plan.groups.keys()]];
  faults.sort((a, b) => a.file.localeCompare(b.file) || a.line - b.line);

  if (output) await print(serialize({ valid, groups: names, faults, warnings }, output));
  else {
    for (const fault of faults) console.error(describeFinding(fault));
    for (const warning of warnings) console.error(`Warning: ${describeFinding(warning)}`);
    if (valid) await print(harmless(`${count(groups.length, 'valid group')}: ${names.join(', ')}\n`));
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
