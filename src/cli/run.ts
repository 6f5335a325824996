import { isTerminal } from '../common/terminal.ts';
import { filenameOption, UserCommand } from './options.ts';

export function runCommand(): UserCommand {
  return new UserCommand('run')
    .description('Run the groups in the files on this machine, and follow edits to them.')
    .argument(
      '[file...]',
      'manifests, or folders of them, with ConsumerGroups and their Secrets and ConfigMaps',
    )
    .addOption(filenameOption())
    .examples({
      'This folder': 'drover run .',
      'A group, with its Secret': 'drover run group.yaml secret.yaml',
    })
    .action(async (files: string[], { filename = [] }: { filename?: string[] }) => {
      const paths = [...files, ...filename];
      if (paths.length === 0) throw new Error('Name a manifest, or a folder of them.');
      const [drain, now] = [new AbortController(), new AbortController()];
      let firstAt = Infinity;
      function onSignal(): void {
        // npm and other wrappers pass on a Ctrl-C that this process has had already.
        if (performance.now() - firstAt > 100) now.abort();
        firstAt = Math.min(firstAt, performance.now());
        drain.abort();
      }
      process.on('SIGINT', onSignal).on('SIGTERM', onSignal);
      const [{ LocalOperator }, { liveView }, { jsonOutput }] = await Promise.all([
        import('../local/local-operator.ts'),
        import('../local/live-view.ts'),
        import('../local/output.ts'),
      ]);
      const output = isTerminal(process.stdout) ? liveView(process.stdout) : jsonOutput();
      process.exitCode = await new LocalOperator(output).run(paths, { drain: drain.signal, now: now.signal });
    });
}
