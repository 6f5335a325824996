import { Command } from 'commander';
import type { Format } from '../tools/print.ts';
import { endQuietlyWithReader } from './interruptible.ts';
import { examples, filenameOption, outputOption } from './options.ts';

export function validateCommand(): Command {
  return new Command('validate')
    .description('Check the groups in the files, with no cluster and no broker.')
    .argument('[file...]', 'manifests, folders of them, or - for standard input')
    .addOption(filenameOption())
    .option('-n, --namespace <name>', 'the namespace of objects that name none')
    .addOption(outputOption())
    .addHelpText(
      'after',
      examples({
        'A folder': 'drover validate deploy/',
        'The groups in a cluster': 'kubectl get cg -A -o yaml | drover validate -',
      }),
    )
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

export function schemaCommand(): Command {
  return new Command('schema')
    .description("Print a manifest's JSON Schema, for an editor.")
    .addHelpText('after', examples({ 'Save it': 'drover schema >consumergroup.schema.json' }))
    .action(async () => {
      endQuietlyWithReader();
      const [{ editorSchema }, { print, serialize }] = await Promise.all([
        import('../api/editor-schema.ts'),
        import('../tools/print.ts'),
      ]);
      await print(serialize(editorSchema(), 'json'));
    });
}
