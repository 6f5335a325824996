import { hostname } from 'node:os';
import { Command, InvalidArgumentError, Option } from 'commander';
import type { OperatorOptions } from '../operator/operator.ts';
import { parsePort, stopSignal } from './process.ts';

export function operatorCommand(): Command {
  return new Command('operator')
    .description("Run the cluster's ConsumerGroups. The Helm chart starts this.")
    .requiredOption('--worker-image <image>', 'the image that workers run')
    .addOption(
      new Option('--worker-image-pull-policy <policy>', 'when to pull it')
        .choices(['IfNotPresent', 'Always', 'Never'])
        .default('IfNotPresent'),
    )
    .option(
      '--worker-image-pull-secrets <names...>',
      "Secrets to pull it with, in each group's namespace",
      [],
    )
    .option(
      '--lease <namespace/name>',
      'the Lease by which several replicas choose the one that acts',
      parseRef,
    )
    .option('--namespace <name>', 'run the groups of this namespace only')
    .option('--port <number>', 'the port for health and metrics', parsePort, 9751)
    .action(async (options: OperatorOptions) => {
      process.title = `drover operator ${hostname()}`;
      // Each reading leaves garbage, for which V8 would grow the heap to ten times what is in use.
      process.getBuiltinModule('node:v8').setFlagsFromString('--optimize-for-size');
      const stop = stopSignal();
      const { runOperator } = await import('../operator/operator.ts');
      await runOperator(options, stop);
    });
}

function parseRef(text: string): OperatorOptions['lease'] {
  const [, namespace, name] = /^([\w-]+)\/([\w.-]+)$/.exec(text) ?? [];
  if (!namespace || !name) throw new InvalidArgumentError('Write it as NAMESPACE/NAME.');
  return { namespace, name };
}
