import { Option } from 'commander';
import type { GroupLocation } from '../tools/group.ts';
import { endQuietlyWithReader } from './interruptible.ts';
import { clusterCommand, type UserCommand } from './options.ts';

export function importCommand(): UserCommand {
  return clusterCommand('import')
    .description('Turn KEDA ScaledObjects into groups. It changes nothing.')
    .argument('[scaledobject...]', 'their names in the cluster, or the files that have them (default: all)')
    .option('-A, --all-namespaces', 'look in every namespace')
    .option('--scale-only', 'keep each workload as it is, and print the commands to take it over from KEDA')
    .addOption(
      new Option(
        '--partial',
        'as --scale-only, and also take those that would lose a trigger or a pause',
      ).implies({ scaleOnly: true }),
    )
    .examples({
      'Only scale the workloads of a namespace': 'drover import --scale-only -n shop >groups.yaml',
      "For Drover's worker, from the cluster": 'drover import mailer -n shop >group.yaml',
      'From files, with the Deployment and the TriggerAuthentication': 'drover import deploy/ >group.yaml',
    })
    .action(async (words: string[], options: GroupLocation) => {
      endQuietlyWithReader();
      await (await import('../tools/keda/import.ts')).importFromKeda(words, options);
    });
}
