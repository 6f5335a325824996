// A worker is started often and in a hurry, so it has a bundle of its own, with no other command.
import { runProgram } from './program.ts';
import { childCommand, workerCommand } from './worker.ts';

export function main(args: string[]): Promise<never> {
  return runProgram((program) =>
    program.addCommand(workerCommand()).addCommand(childCommand()).parseAsync(args, { from: 'user' }),
  );
}
