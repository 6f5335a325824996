import { Command } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { messageOf } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';

/** Has `run` add its commands and carry one out, and then ends the process. */
export async function runProgram(run: (program: Command) => Promise<unknown>): Promise<never> {
  // Node calls its SQLite and its type stripping experimental, which is nothing that a user can act on.
  process.removeAllListeners('warning').on('warning', (warning) => {
    if (warning.name !== 'ExperimentalWarning') console.error(`${warning.name}: ${warning.message}`);
  });
  const program = new Command('drover')
    .description(manifest.description)
    .version(manifest.version)
    .enablePositionalOptions();
  try {
    await run(program);
  } catch (error) {
    console.error(describe(error));
    process.exit(1);
  }
  process.exit();
}

/** Faults in files come as a list of lines. */
function describe(error: unknown): string {
  const isList = error instanceof AggregateError && error.errors.every((fault) => typeof fault === 'string');
  return isList ? error.errors.join('\n') : `drover: ${oneLine(messageOf(error))}`;
}
