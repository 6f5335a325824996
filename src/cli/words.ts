// What a word on a command line is to a command.
import type { Command, Option } from 'commander';

export function subcommandOf(command: Command, word: string): Command | undefined {
  return command.commands.find((other) => other.name() === word);
}

export function optionOf(command: Command, word: string): Option | undefined {
  return command.options.find(({ short, long }) => word === short || word === long);
}

/** For the command, or for one below it. */
export function takesValue(command: Command, word: string): boolean {
  return optionOf(command, word)?.required ?? command.commands.some((below) => takesValue(below, word));
}
