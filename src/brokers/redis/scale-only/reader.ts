import type { SourceDetails, SourceReading } from '../../contract.ts';
import { counted } from '../../kit/checked-monitor.ts';
import type { Router } from '../router.ts';
import { scriptOf, type Script } from '../scripts/script.ts';

/** Reads one kind of queue, whose consumers are not Drover's. */
export interface QueueReader {
  read(): Promise<SourceReading>;
  details(): Promise<SourceDetails>;
}

/** It has no flags, which Redis 6 does not know. */
export function readingScript<Reply>(body: string): Script<Reply> {
  return scriptOf(`local call, source = redis.call, KEYS[1]\n${body}`);
}

/** Makes requests that change nothing. Each goes to the node that has its first key. */
export class KeyReader {
  private readonly router: Router;
  private suffix = '_RO';

  constructor(router: Router) {
    this.router = router;
  }

  async count(command: string, key: string, ...args: (string | number)[]): Promise<number> {
    return counted(await this.router.send(key, [command, key, ...args.map(String)]));
  }

  /** Only EVAL_RO takes keys that the user may not write. But Redis 6 lacks it, and so do the rights of a worker. */
  async run<Reply>(script: Script<Reply>, keys: string[], ...args: (string | number)[]): Promise<Reply> {
    const rest = [keys.length, ...keys, ...args].map(String);
    const send = (suffix: string): Promise<Reply> =>
      this.router.send(keys[0] ?? '', [`EVALSHA${suffix}`, script.sha, ...rest], () => [
        `EVAL${suffix}`,
        script.text,
        ...rest,
      ]);
    try {
      return await send(this.suffix);
    } catch (error) {
      if (!/eval(?:sha)?_ro/i.test(String(error))) throw error;
      const reply = await send('');
      this.suffix = '';
      return reply;
    }
  }
}
