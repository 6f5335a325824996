import { once } from 'node:events';
import { followGroups } from '../tools/find-groups.ts';
import type { GroupLocation } from '../tools/group.ts';
import { printLines, printNote } from '../tools/print.ts';
import { actionRoutes } from './actions.ts';
import { Board } from './board.ts';
import { deadLetterRoutes } from './dead/routes.ts';
import { apiOf } from './router.ts';
import { serve } from './server.ts';

export interface ConsoleOptions extends GroupLocation {
  port?: number;
  readOnly?: boolean;
}

/** Serves until `stop`, and then removes any pod that it has started. */
export async function runConsole(options: ConsoleOptions, stop: AbortSignal): Promise<void> {
  const { port, readOnly: isReadOnly = false } = options;
  const followed = await followGroups(options, stop);
  const board = new Board(followed, stop);
  const parts = [actionRoutes(stop), deadLetterRoutes(stop)];
  const routes = parts.flatMap((part) => part.routes);
  const server = await serve(apiOf({ followed, board, routes, isReadOnly }), port);
  const { isInCluster, place, namespace } = followed;
  const what = `${isInCluster ? 'context ' : ''}${place}${namespace ? `, namespace ${namespace}` : ''}`;
  printNote(`The console of ${what} is at this address. Keep it to yourself. Ctrl-C ends it.`);
  await printLines([server.address]);
  if (!stop.aborted) await once(stop, 'abort');
  server.close();
  await Promise.all([board, ...parts].map((part) => part.close()));
}
