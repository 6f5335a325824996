import { hostname } from 'node:os';
import { Command } from 'commander';
import { WORKER_PORT } from '../api/names.ts';
import type { PodOptions } from '../worker/in-pod.ts';
import { parsePort, stopSignal } from './process.ts';

export function workerCommand(): Command {
  return new Command('worker')
    .description("Consume one group's messages. The operator starts this in each of the group's pods.")
    .requiredOption('--config-file <path>', 'the file that the operator writes for the group')
    .requiredOption('--secret-folder <path>', "the broker's Secret, with one file for each key")
    .option('--id <name>', "the worker's name", hostname())
    .option('--host <address>', 'the address for health and status (default: all)')
    .option('--port <number>', 'the port for health and status', parsePort, WORKER_PORT)
    .action(async (options: PodOptions) => {
      const stop = stopSignal();
      process.title = `drover worker ${options.id}`;
      const { runInPod } = await import('../worker/in-pod.ts');
      await runInPod(options, stop);
    });
}

/** What `drover run` starts for each worker. */
export function childCommand(): Command {
  return new Command('child').argument('<id>').action(async (id: string) => {
    const stop = stopSignal();
    process.title = `drover worker ${id}`;
    const { runAsChild } = await import('../worker/as-child.ts');
    await runAsChild(id, stop);
  });
}
