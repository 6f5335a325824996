import { Command } from 'commander';
import { stopSignal } from './process.ts';

/** What runs in the pod through which the other commands reach a broker. */
export function adminPodCommand(): Command {
  const desk = new Command('desk');
  desk.command('hold').action(async () => {
    const stop = stopSignal();
    await (await import('../tools/admin/in-pod.ts')).holdPod(stop);
  });
  desk
    .command('serve')
    .argument('<secret-folder>')
    .action(async (folder: string) => (await import('../tools/admin/in-pod.ts')).serveInPod(folder));
  return desk;
}
