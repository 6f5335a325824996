import { runProgram } from './program.ts';

export function main(args: string[]): Promise<never> {
  return runProgram(async (program) => (await import('./commands.ts')).runAnyCommand(program, args));
}
