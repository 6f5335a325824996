import { Command } from 'commander';
import { ADMIN_POD_NAME } from '../tools/admin/protocol.ts';
import { stopSignal } from './process.ts';

/** What runs in the pod through which the other commands reach a broker. */
export function adminPodCommand(): Command {
  const command = new Command(ADMIN_POD_NAME);
  command.command('hold').action(async () => {
    const stop = stopSignal();
    await (await import('../tools/admin/in-pod.ts')).holdPod(stop);
  });
  command
    .command('serve')
    .argument('<secret-folder>')
    .action(async (folder: string) => (await import('../tools/admin/in-pod.ts')).serveInPod(folder));
  return command;
}
