import type { Layout } from './layout.ts';
import type { Router } from './router.ts';

/** Creates the stream and its consumer group, if the spec declares them. Gives whether it does. */
export async function declareStream(router: Router, { source, group, isDeclared }: Layout): Promise<boolean> {
  if (isDeclared)
    await router.send(source, ['XGROUP', 'CREATE', source, group, '0', 'MKSTREAM']).catch(unlessItExists);
  return isDeclared;
}

function unlessItExists(error: unknown): void {
  if (!String(error).includes('BUSYGROUP')) throw error;
}
