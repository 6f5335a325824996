import { escapeControls } from '../../common/terminal.ts';
import { oneLine } from '../../common/text.ts';
import { isPath } from '../find-groups.ts';
import type { GroupLocation } from '../group.ts';
import { print, serialize, type Format } from '../print.ts';
import { convert, type Import } from './convert.ts';
import { gather } from './gather.ts';
import type { ScaledObject } from './objects.ts';

/** Prints the manifests, and on standard error what is left for the user to do. */
export async function importFromKeda(
  words: string[],
  options: GroupLocation & { output?: Format },
): Promise<void> {
  const paths = [...words.filter(isPath), ...(options.filename ?? [])];
  const names = words.filter((word) => !isPath(word));
  const apps = await gather(paths, names, options);
  const imports = apps.map((app) => ({ ...convert(app), scaledObject: app.scaledObject }));
  const groups = imports.flatMap((done) => done.groups);
  if (options.output !== 'json') await print(groups.map((group) => serialize(group, 'yaml')).join('---\n'));
  else if (groups.length > 0)
    await print(
      serialize(groups.length === 1 ? groups[0] : { apiVersion: 'v1', kind: 'List', items: groups }, 'json'),
    );
  for (const done of imports) console.error(instructions(done, done.scaledObject).join('\n'));
  if (groups.length === 0)
    throw new Error('No trigger is for a source that Drover has, so nothing was imported.');
}

function instructions(
  { groups, secretCommands, changes, toCheck, leftBehind }: Import,
  { metadata, spec }: ScaledObject,
): string[] {
  const list = (heading: string, items: string[]): string[] =>
    items.length > 0 ? ['', heading, ...[...new Set(items)].map((item) => `  - ${oneLine(item)}`)] : [];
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
