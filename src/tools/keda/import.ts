import { escapeControls } from '../../common/terminal.ts';
import { oneLine } from '../../common/text.ts';
import { isPath } from '../find-groups.ts';
import { print, serialize, type Format } from '../print.ts';
import { convert, type Import } from './convert.ts';
import { gather, type ImportOptions } from './gather.ts';
import type { KedaApp, ScaledObject } from './objects.ts';
import { handOverSteps, kubectlFor } from './scale-only/hand-over.ts';
import { planHandOvers } from './scale-only/plan.ts';

interface Options extends ImportOptions {
  output?: Format;
  partial?: boolean;
}

/** Prints the manifests, and on standard error what is left for the user to do. */
export async function importFromKeda(words: string[], options: Options): Promise<void> {
  const paths = [...words.filter(isPath), ...(options.filename ?? [])];
  const names = words.filter((word) => !isPath(word));
  const apps = await gather(paths, names, options);
  if (options.scaleOnly) return importScaleOnly(apps, options);
  const imports = apps.map((app) => ({ ...convert(app), scaledObject: app.scaledObject }));
  const groups = imports.flatMap((done) => done.groups);
  await printGroups(groups, options);
  for (const done of imports) console.error(instructions(done, done.scaledObject).join('\n'));
  if (groups.length === 0)
    throw new Error('No trigger is for a source that Drover has, so nothing was imported.');
}

async function importScaleOnly(apps: KedaApp[], options: Options): Promise<void> {
  const plans = planHandOvers(apps, options);
  const handOvers = plans.flatMap(({ handOver }) => handOver ?? []);
  await printGroups(
    handOvers.map(({ group }) => group),
    options,
  );
  const notes = plans.flatMap(({ title, obstacles, losses, toCheck, leftBehind, handOver }) => [
    '',
    oneLine(title),
    ...list('It stays with KEDA:', obstacles),
    ...list(
      handOver || obstacles.length > 0
        ? 'Lost to a group:'
        : 'It stays with KEDA, unless you add --partial. A group would lose:',
      losses,
    ),
    ...(handOver ? [...list('Check:', toCheck), ...list('Not carried over:', leftBehind)] : []),
  ]);
  const steps = handOvers.length > 0 ? handOverSteps(handOvers, kubectlFor(options)) : [];
  console.error(escapeControls([...notes, ...steps].join('\n')));
  if (handOvers.length === 0) throw new Error('Every ScaledObject stays with KEDA, so nothing was imported.');
}

async function printGroups(groups: object[], options: Options): Promise<void> {
  if (options.output !== 'json') await print(groups.map((group) => serialize(group, 'yaml')).join('---\n'));
  else if (groups.length > 0)
    await print(
      serialize(groups.length === 1 ? groups[0] : { apiVersion: 'v1', kind: 'List', items: groups }, 'json'),
    );
}

function list(heading: string, items: string[]): string[] {
  return items.length > 0 ? ['', heading, ...[...new Set(items)].map((item) => `  - ${oneLine(item)}`)] : [];
}

function instructions(
  { groups, secretCommands, changes, toCheck, leftBehind }: Import,
  { metadata, spec }: ScaledObject,
): string[] {
  const opening = ['', oneLine(`ScaledObject ${metadata.name}`), ...list('Not carried over:', leftBehind)];
  if (groups.length === 0) return opening;
  return [
    ...opening,
    ...list('Change in your container:', changes),
    ...list('Check:', toCheck),
    '',
    'Create the Secret:',
    ...secretCommands.map((words) => escapeControls(`  ${words.join(' \\\n    ')}`)),
    '',
    oneLine(
      `Then apply the manifest, and delete the ScaledObject and Deployment ${spec.scaleTargetRef.name}.`,
    ),
  ];
}
