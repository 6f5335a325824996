// BullMQ keeps a key for each state of a queue's jobs. In a cluster it requires them to share a slot.
import { listReading, partsOf } from './lists.ts';
import { readingScript, type KeyReader, type QueueReader } from './reader.ts';

const STATES = ['wait', 'prioritized', 'active', 'delayed', 'meta'];
/** A delayed job's score is its time in milliseconds, with 12 more bits for its order. */
const SCORES_PER_MS = 4096n;

/** ARGV[1] is the least score that is not due. No worker takes the jobs of a paused queue, in whichever list they are. */
const COUNTS = readingScript<[ready: number, active: number, delayed: number]>(`
local wait, prioritized, active, delayed, meta = unpack(KEYS)

-- Before version 5, an empty list gets a marker for a delayed or prioritized job. Few jobs pass it.
local function jobsIn(list)
  local jobs = call('LLEN', list)
  for _, id in ipairs(call('LRANGE', list, -20, -1)) do
    if id:sub(1, 2) == '0:' then jobs = jobs - 1 end
  end
  return jobs
end

local later = call('ZCOUNT', delayed, ARGV[1], '+inf')
local ready = jobsIn(wait) + call('ZCARD', prioritized) + call('ZCARD', delayed) - later
return { call('HEXISTS', meta, 'paused') == 1 and 0 or ready, jobsIn(active), later }
`);

export function bullmq(keys: KeyReader, list: string): QueueReader {
  async function count(): Promise<[ready: number, active: number, delayed: number]> {
    const [prefix = ''] = partsOf(list, /^(.+:)wait$/s, 'BullMQ', 'bull:mail:wait');
    const stateKeys = STATES.map((state) => prefix + state);
    return keys.run(COUNTS, stateKeys, String(BigInt(Date.now() + 1) * SCORES_PER_MS));
  }
  return {
    async read() {
      const [ready, active] = await count();
      return listReading(ready, active);
    },
    details: async () => ({ delayed: (await count())[2] }),
  };
}
