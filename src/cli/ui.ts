import type { ConsoleOptions } from '../console/console.ts';
import { interruptible } from './interruptible.ts';
import { imageOption, locatedCommand, type UserCommand } from './options.ts';
import { parsePort } from './process.ts';

export function uiCommand(): UserCommand {
  return locatedCommand('ui')
    .description('Serve a web console for your groups, on this machine and with your own rights.')
    .argument(
      '[file...]',
      'manifests, or folders of them (default: those that run in this folder, or else the cluster)',
    )
    .option('-A, --all-namespaces', 'show every namespace (default: if you may list them all)')
    .addOption(imageOption())
    .option('--port <number>', 'the port (default: 9760, or any that is free)', parsePort)
    .option('--read-only', 'refuse every action that changes something')
    .examples({
      'The cluster': 'drover ui',
      'One namespace, only to look': 'drover ui -n shop --read-only',
      'The groups in this folder, running or not': 'drover ui .',
    })
    .action(async (files: string[], options: ConsoleOptions) => {
      const paths = [...files, ...(options.filename ?? [])];
      const filename = paths.length > 0 ? paths : undefined;
      await interruptible(async (stop) =>
        (await import('../console/console.ts')).runConsole({ ...options, filename }, stop),
      );
      // Ctrl-C is how it is meant to end.
      process.exitCode = 0;
    });
}
