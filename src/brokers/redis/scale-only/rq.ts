// RQ keeps each queue's registries in sorted sets of its own. In a cluster, each key may be on another node.
import { listReading, partsOf } from './lists.ts';
import type { KeyReader, QueueReader } from './reader.ts';

export function rq(keys: KeyReader, list: string): QueueReader {
  const parts = (): string[] => partsOf(list, /^(.+?):queue:(.+)$/s, 'RQ', 'rq:queue:default');
  const registry = (kind: string): string => parts().join(`:${kind}:`);
  return {
    async read() {
      // In the order that a job passes through them, so that one on its way is not missed.
      const [due, released, queued, taken, started, suspended] = await Promise.all([
        keys.count('ZCOUNT', registry('scheduled'), '-inf', Date.now() / 1000),
        keys.count('ZCARD', registry('ready')),
        keys.count('LLEN', list),
        keys.count('LLEN', `${list}:intermediate`),
        // Jobs before RQ 2, and executions since. Those of a dead worker count, since only a live one clears them.
        keys.count('ZCARD', registry('wip')),
        keys.count('EXISTS', `${parts()[0]}:suspended`),
      ]);
      return listReading(suspended ? 0 : due + released + queued, taken + started);
    },
    details: async () => ({
      delayed: await keys.count('ZCOUNT', registry('scheduled'), `(${Date.now() / 1000}`, '+inf'),
    }),
  };
}
