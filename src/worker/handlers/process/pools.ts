// The two kinds of handler that run as long-lived processes.
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeFilesIn } from '../../../api/command-files.ts';
import type { ProcessSpec, PythonSpec } from '../../../api/handler.ts';
import { HANDLER_FOLDER } from '../../../api/names.ts';
import type { Source } from '../../../api/source.ts';
import { Pool } from '../pool.ts';
import { isProgram } from '../programs/program.ts';
import type { RunnerHost } from '../runner.ts';
import { HandlerProcess, type Launch } from './handler-process.ts';

export function processPool({ command, processes }: ProcessSpec, host: RunnerHost): Pool {
  const [program = ''] = command;
  async function checked(): Promise<string[]> {
    host.onFiles?.(codeFilesIn(command));
    if (await isProgram(program)) return command;
    throw new Error(
      `There is no executable "${program}". Give the program and each argument as its own item in handler.process.command`,
    );
  }
  return poolOf(processes, { command: checked }, 'Fix the program, or name an image that has it', host);
}

export function pythonPool(spec: PythonSpec, source: Source, host: RunnerHost): Pool {
  const { configMap, inline, celery, processes } = spec;
  const target = configMap ? join(HANDLER_FOLDER, configMap.key) : spec.function;
  const { queue, queues } = source.rabbitmq ?? {};
  const python = { function: target, inline, celery, queue, queues };
  // Celery's tasks are written for one at a time in each process.
  const size = processes ?? (celery === undefined ? 1 : undefined);
  const cure = 'Fix the code or what its setup needs';
  return poolOf(
    size,
    { command: pythonCommand, start: { python, logLevel: host.log.level, tracing: host.isTraced } },
    cure,
    host,
  );
}

function poolOf(size: number | undefined, launch: Launch, cure: string, host: RunnerHost): Pool {
  return new Pool({ size, create: () => new HandlerProcess(launch, host), cure }, host);
}

async function pythonCommand(): Promise<string[]> {
  const runner = fileURLToPath(new URL('python/run.py', import.meta.url));
  for (const name of ['python3', 'python']) if (await isProgram(name)) return [name, runner];
  throw new Error('There is no python3 or python on PATH. Install it, or name an image that has it');
}
