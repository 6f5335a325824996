import type { Format } from '../tools/print.ts';
import { endQuietlyWithReader } from './interruptible.ts';
import { filenameOption, outputOption, UserCommand } from './options.ts';

export function validateCommand(): UserCommand {
  return new UserCommand('validate')
    .description('Check the groups in the files, with no cluster and no broker.')
    .argument('[file...]', 'manifests, folders of them, or - for standard input')
    .addOption(filenameOption())
    .option('-n, --namespace <name>', 'the namespace of objects that name none')
    .addOption(outputOption())
    .examples({
      'A folder': 'drover validate deploy/',
      'The groups in a cluster': 'kubectl get cg -A -o yaml | drover validate -',
    })
    .action(
      async (files: string[], options: { filename?: string[]; namespace?: string; output?: Format }) => {
        endQuietlyWithReader();
        const paths = [...files, ...(options.filename ?? [])];
        if (paths.length === 0) throw new Error('Name a file or a folder, or - for standard input.');
        const { validate } = await import('../tools/validate.ts');
        if (!(await validate(paths, options))) process.exitCode = 1;
      },
    );
}

export function schemaCommand(): UserCommand {
  return new UserCommand('schema')
    .description("Print a manifest's JSON Schema, for an editor.")
    .examples({ 'Save it': 'drover schema >consumergroup.schema.json' })
    .action(async () => {
      endQuietlyWithReader();
      const [{ editorSchema }, { print, serialize }] = await Promise.all([
        import('../api/editor-schema.ts'),
        import('../tools/print.ts'),
      ]);
      await print(serialize(editorSchema(), 'json'));
    });
}
