import { watch } from './scale-only-monitor.ts';

/** The rights that docs/redis.md gives a scale-only group. */
const RIGHTS = ['%R~*', '+@read', '+eval_ro', '+evalsha_ro', '+select', '+asking'];

/** Gives the Secret of a user who can change nothing. */
export async function readOnlyUser(server) {
  for (const node of server.nodes ?? [server])
    await node.call('ACL', 'SETUSER', 'reader', 'on', '>secret', ...RIGHTS);
  return { url: server.url, username: 'reader', password: 'secret' };
}

export const watchRedis = async (server, fields, secret?) =>
  watch({
    source: { redis: { secretName: 'broker', ...fields } },
    secret: secret ?? (await readOnlyUser(server)),
  });

/** Gives a function that counts a library's jobs. */
export async function watchJobs(server, library, list) {
  const monitor = await watchRedis(server, { library, list });
  return async () => {
    const { ready, consumers } = await monitor.read();
    return { ready, held: consumers?.held, delayed: (await monitor.details()).delayed };
  };
}
