// The flags and help that several commands share.
import { Command, InvalidArgumentError, Option } from 'commander';
import { durationMs, isDuration } from '../api/duration.ts';

export const GROUP_HELP = 'its name in the cluster, or the manifest file or folder that has it';

/** A command for a person, whose help ends with examples. */
export class UserCommand extends Command {
  examples(commands: Record<string, string>): this {
    return this.addHelpText('after', describeExamples(commands));
  }
}

export function describeExamples(commands: Record<string, string>): string {
  const entries = Object.entries(commands).map(([purpose, line]) => `  # ${purpose}\n  ${line}`);
  return `\nExamples:\n${entries.join('\n\n')}`;
}

export function filenameOption(): Option {
  return new Option(
    '-f, --filename <path>',
    'a manifest, a folder of them, or - for standard input; can be repeated',
  ).argParser((path, earlier: string[] | undefined) => [...(earlier ?? []), path]);
}

export function outputOption(): Option {
  return new Option('-o, --output <format>', 'print for a program').choices(['json', 'yaml']);
}

/** A command that looks in a cluster, unless it is given files. */
export function locatedCommand(name: string): UserCommand {
  return new UserCommand(name)
    .addOption(filenameOption())
    .option('-n, --namespace <name>', "the namespace (default: the context's)")
    .option('--context <name>', 'the kubeconfig context')
    .option('--kubeconfig <path>', 'the kubeconfig file');
}

/** One that prints a result. */
export function clusterCommand(name: string): UserCommand {
  return locatedCommand(name).addOption(outputOption());
}

/** One that may have to reach the broker through a pod. */
export function brokerCommand(name: string): UserCommand {
  return clusterCommand(name).addOption(imageOption());
}

export function imageOption(): Option {
  return new Option(
    '--image <image>',
    "the image of the pod that reaches the broker (default: the workers')",
  );
}

export function parseDuration(text: string): number {
  if (!isDuration(text)) throw new InvalidArgumentError('Use a duration such as 30s, 10m, 1h30m or 2d.');
  return durationMs(text);
}
