import type { Command } from 'commander';
import { adminPodCommand } from './admin-pod.ts';
import { completionCommand, printCompletions } from './completion.ts';
import { deadCommand } from './dead.ts';
import { importCommand } from './import.ts';
import { initCommand } from './init.ts';
import { operatorCommand } from './operator.ts';
import { describeExamples } from './options.ts';
import { rolloutCommand } from './rollout.ts';
import { runCommand } from './run.ts';
import { sendCommand } from './send.ts';
import { statusCommand } from './status.ts';
import { uiCommand } from './ui.ts';
import { schemaCommand, validateCommand } from './validate.ts';
import { subcommandOf, takesValue } from './words.ts';
import { workerCommand } from './worker.ts';

export async function runAnyCommand(program: Command, args: string[]): Promise<void> {
  const groups = {
    'Writing a group:': [initCommand(), importCommand(), validateCommand(), runCommand()],
    'Working with one:': [statusCommand(), uiCommand(), sendCommand(), deadCommand(), rolloutCommand()],
    'Setting up:': [completionCommand(), schemaCommand()],
    'In pods:': [operatorCommand(), workerCommand()],
  };
  for (const [heading, commands] of Object.entries(groups))
    for (const command of commands) program.addCommand(command.helpGroup(heading));
  program.addCommand(adminPodCommand(), { hidden: true }).commandsGroup('Setting up:').helpCommand(true);
  program.addHelpText(
    'after',
    describeExamples({
      'Start a project, with a SQLite table as its queue': 'drover init hello',
      'Why is this queue not draining?': 'kubectl drover status mail -n shop',
    }),
  );
  if (args[0] === '__complete') await printCompletions(program, args.slice(1));
  else await program.parseAsync(withCommandFirst(program, args), { from: 'user' });
}

/** kubectl takes its flags before a command too, as in: drover -n shop dead list mail. */
function withCommandFirst(program: Command, args: string[]): string[] {
  const [path, flags, rest]: [string[], string[], string[]] = [[], [], [...args]];
  for (let command = program; command.commands.length > 0 && rest[0] !== undefined;) {
    const next = subcommandOf(command, rest[0]);
    if (next) path.push(...rest.splice(0, 1));
    else if (/^-(?!-?$)/.test(rest[0])) flags.push(...rest.splice(0, takesValue(command, rest[0]) ? 2 : 1));
    else break;
    command = next ?? command;
  }
  // To kubectl, -o=json is -o json.
  const plain = (arg: string): string[] => /^(-[nof])=(.+)$/.exec(arg)?.slice(1) ?? [arg];
  const end = rest.includes('--') ? rest.indexOf('--') : rest.length;
  return [...path, ...[...flags, ...rest.slice(0, end)].flatMap(plain), ...rest.slice(end)];
}
