import { hostname } from 'node:os';
import { Command, InvalidArgumentError, Option } from 'commander';
import { tryJson } from '../common/json.ts';
import { isRecord } from '../common/objects.ts';
import { DEFAULT_PYTHON_IMAGE, DELIVERIES } from '../kube/manifests/team-image.ts';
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
    .option('--worker-template <json>', "a pod template, over which each group's is merged", parseObject)
    .addOption(
      new Option(
        '--worker-user-ids <mode>',
        'assigned by the cluster, or fixed at 1000; auto means assigned on OpenShift',
      )
        .choices(['auto', 'assigned', 'fixed'])
        .default('auto'),
    )
    .addOption(
      new Option('--worker-delivery <way>', "how the worker comes into a group's own image")
        .choices(DELIVERIES)
        .default('initContainer'),
    )
    .option('--python-image <image>', 'the image of a Python handler that names none', DEFAULT_PYTHON_IMAGE)
    .option(
      '--lease <namespace/name>',
      'the Lease by which several replicas choose the one that acts',
      parseRef,
    )
    .option('--namespace <name>', 'run the groups of this namespace only; can be repeated', addNamespace, [])
    .addOption(
      new Option('--shard <name>', 'run only the groups whose label drover.dev/shard is this')
        .argParser(parseShard)
        .conflicts('exceptShards'),
    )
    .option(
      '--except-shards <names...>',
      'run all groups but those of these shards',
      (name, earlier: string[]) => [...earlier, parseShard(name)],
      [],
    )
    .option('--forbid-connection', 'refuse groups that have spec.connection', false)
    .option('--scale-workloads', 'scale the workloads that groups name in spec.scaleTargetRef', false)
    .option(
      '--aws-role-hosts <hosts...>',
      'the Kafka brokers at which the operator may log in with its own AWS role',
      [],
    )
    .option(
      '--aws-role-queues <namespace/queue...>',
      "the SQS queues for which a namespace's groups may have the operator use its own AWS role",
      [],
    )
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

function parseShard(name: string): string {
  if (/^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/.test(name)) return name;
  throw new InvalidArgumentError('Use up to 63 lower-case letters, digits and inner dashes.');
}

function parseObject(text: string): object {
  const value = tryJson(text);
  if (!isRecord(value)) throw new InvalidArgumentError('Write it as a JSON object.');
  return value;
}

/** An empty name, as from a variable that is not set, adds none. */
function addNamespace(name: string, earlier: string[]): string[] {
  if (!/^[a-z0-9-]*$/.test(name))
    throw new InvalidArgumentError('Name one namespace, and repeat the flag for more.');
  return name === '' || earlier.includes(name) ? earlier : [...earlier, name];
}
