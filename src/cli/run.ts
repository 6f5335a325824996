import { isTerminal } from '../common/terminal.ts';
import { filenameOption, UserCommand } from './options.ts';
import { parsePort } from './process.ts';

interface RunOptions {
  filename?: string[];
  metricsPort?: number;
  metricsHost?: string;
}

export function runCommand(): UserCommand {
  return new UserCommand('run')
    .description('Run the groups in the files on this machine, and follow edits to them.')
    .argument(
      '[file...]',
      'manifests, or folders of them, with ConsumerGroups and their Secrets and ConfigMaps',
    )
    .addOption(filenameOption())
    .option('--metrics-port <number>', 'serve Prometheus metrics at /metrics on this port', parsePort)
    .option('--metrics-host <address>', 'the address to serve them on, with no login; 127.0.0.1 if left out')
    .examples({
      'This folder': 'drover run .',
      'A group, with its Secret': 'drover run group.yaml secret.yaml',
      'With metrics': 'drover run . --metrics-port 9751',
    })
    .action(async (files: string[], { filename = [], metricsPort, metricsHost }: RunOptions) => {
      const paths = [...files, ...filename];
      if (paths.length === 0) throw new Error('Name a manifest, or a folder of them.');
      if (metricsHost !== undefined && metricsPort === undefined)
        throw new Error('--metrics-host needs --metrics-port.');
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
      const operator = new LocalOperator(output);
      if (metricsPort !== undefined) {
        const { serveMetrics } = await import('../local/metrics-server.ts');
        // Node takes an empty host, as from a variable that is not set, for every address.
        await serveMetrics(metricsPort, metricsHost || '127.0.0.1', () => operator.snapshots(), output);
      }
      process.exitCode = await operator.run(paths, { drain: drain.signal, now: now.signal });
    });
}
