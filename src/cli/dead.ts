import { InvalidArgumentError, Option } from 'commander';
import { DEAD_REASONS } from '../brokers/contract.ts';
import type { DeadLetterQuery } from '../tools/admin/session.ts';
import { findGroup } from '../tools/find-groups.ts';
import type { Group, GroupLocation } from '../tools/group.ts';
import type { Format } from '../tools/print.ts';
import { interruptible } from './interruptible.ts';
import { brokerCommand, GROUP_HELP, parseDuration, UserCommand } from './options.ts';

const NO_DEAD_LETTERS =
  'Drover keeps no dead letters for it. Look where your consumer or its broker puts failed messages.';

interface DeadOptions extends GroupLocation {
  reason?: string;
  error?: string;
  errorGroup?: string;
  key?: string;
  body?: string;
  since?: number;
  olderThan?: number;
  anyGroup?: boolean;
  limit?: number;
  output?: Format;
  raw?: boolean;
  byError?: boolean;
  yes?: boolean;
}

type Work = (
  group: Group,
  choice: Pick<DeadLetterQuery, 'filter' | 'limit'>,
  options: DeadOptions,
  stop: AbortSignal,
) => Promise<void>;

const listing =
  (usual: 'table' | 'full'): Work =>
  async (group, choice, { raw, byError, output }, stop) =>
    byError
      ? (await import('../tools/dead/by-error.ts')).listByError(group, { ...choice, output }, stop)
      : (await import('../tools/dead/list.ts')).listDeadLetters(
          group,
          { ...choice, style: raw ? 'raw' : (output ?? usual), takesPrefixes: usual === 'full' },
          stop,
        );

const settle =
  (action: 'retry' | 'purge'): Work =>
  async (group, choice, { yes, output }, stop) =>
    (await import('../tools/dead/settle.ts')).settleDeadLetters(
      group,
      { ...choice, action, output, mustAsk: action === 'purge' && !yes },
      stop,
    );

export function deadCommand(): UserCommand {
  const list = subcommand('list', listing('table'))
    .description('List dead letters. Looking uses none up.')
    .option('--by-error', 'count them by error, whatever ids, numbers and values it holds')
    .examples({
      'What went wrong, and how often': 'drover dead list mail --by-error',
      'Those of the last hour': 'drover dead list mail --since 1h',
      'A copy of all, with their bodies': 'drover dead list mail -o json >dead.json',
    });
  const show = subcommand('show', listing('full'), 'only the letters with these ids, or the start of each')
    .description('Show dead letters whole, with their headers, stack traces and bodies.')
    .addOption(
      new Option('--raw', 'write only the body, byte for byte, to a file or a program').conflicts('output'),
    )
    .examples({ One: 'drover dead show mail 42', 'Its body': 'drover dead show mail 42 --raw | jq .' });
  const retry = subcommand('retry', settle('retry'))
    .description('Give dead letters back to the group, to start again at attempt 1.')
    .examples({
      'Try a few first': 'drover dead retry mail --limit 5',
      'Those that an outage caused': 'drover dead retry mail --error ECONNREFUSED',
    });
  const purge = subcommand('purge', settle('purge'))
    .description('Delete dead letters for good. It asks first.')
    .option('-y, --yes', 'do not ask')
    .examples({ 'The old ones': 'drover dead purge mail --older-than 30d' });
  const dead = new UserCommand('dead')
    .description("List, show, retry or purge a group's dead letters.")
    .examples({ 'See what failed': 'drover dead list mail', 'Run it again': 'drover dead retry mail' });
  return dead.addCommand(list).addCommand(show).addCommand(retry).addCommand(purge);
}

function subcommand(name: string, work: Work, idHelp = 'only the letters with these ids'): UserCommand {
  return brokerCommand(name)
    .argument('[group]', GROUP_HELP)
    .argument('[id...]', idHelp)
    .optionsGroup('Filters:')
    .addOption(new Option('--reason <reason>', 'given up for this reason').choices(DEAD_REASONS))
    .option('--error <text>', 'with this text in the error', parseText)
    .option('--error-group <id>', 'in this group of `list --by-error`', parseErrorGroup)
    .option('--body <text>', 'with this text in the body', parseText)
    .option('--key <key>', 'with this key')
    .option('--since <duration>', 'given up within this time', parseDuration)
    .option('--older-than <duration>', 'given up before that', parseDuration)
    .option('--limit <number>', 'no more than this many', parseLimit)
    .option('--any-group', 'also those that other groups have put in the same place')
    .optionsGroup('Options:')
    .action((word: string | undefined, named: string[], options: DeadOptions) =>
      interruptible(async (stop) => {
        const { reason, error, errorGroup, key, body, anyGroup, limit, since, olderThan } = options;
        const [from, until] = [since, olderThan].map((ms) => (ms === undefined ? ms : Date.now() - ms));
        const ids = named.length > 0 ? named : undefined;
        const filter = { ids, reason, error, errorGroup, key, body, from, until, anyGroup };
        await work(await findGroup(options, word, NO_DEAD_LETTERS), { filter, limit }, options, stop);
      }),
    );
}

/** An unset shell variable must not widen a purge to all. */
function parseText(text: string): string {
  if (text === '') throw new InvalidArgumentError('It would match every letter. Give some text.');
  return text;
}

function parseErrorGroup(text: string): string {
  if (!/^[\da-f]{10}$/.test(text))
    throw new InvalidArgumentError('Use an id from the first column of `drover dead list --by-error`.');
  return text;
}

function parseLimit(text: string): number {
  if (!/^[1-9]\d{0,11}$/.test(text)) throw new InvalidArgumentError('Use a whole number from 1.');
  return Number(text);
}
