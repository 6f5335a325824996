// Sidekiq's queues share the sorted sets "schedule" and "retry". Each process lists what it runs in a hash.
import { sum } from '../../../common/numbers.ts';
import { counted } from '../../kit/checked-monitor.ts';
import { DECODING, listReading, MOST_DECODED, partsOf } from './lists.ts';
import { readingScript, type KeyReader, type QueueReader } from './reader.ts';

/** A process writes its hash every 10 seconds, or every 5 in older versions. */
const HEARTBEAT_LAG_MS = 12_000;

type Count = [jobs: number, isWhole: number];

/** The jobs of queue ARGV[1] between two scores. Any process moves all that are due, so a part of them is enough. */
const IN_SET = readingScript<Count>(`${DECODING}
local total, own = call('ZCOUNT', source, ARGV[2], ARGV[3]), 0
while seen < total and hasRoom() do
  for _, text in ipairs(call('ZRANGEBYSCORE', source, ARGV[2], ARGV[3], 'LIMIT', seen, pageSize())) do
    if decode(text).queue == ARGV[1] then own = own + 1 end
  end
end
return { own, seen == total and 1 or 0 }
`);

/**
 * Sidekiq does not run on a cluster, so this may find its own keys. Of a large fleet it reads a sample.
 * The hash's name ended in "workers" until 6.4.
 */
const RUNNING = readingScript<number>(`${DECODING}
local own, asked = 0, 0
local function visit(work) if work.queue == ARGV[1] then own = own + 1 end end
for _, process in ipairs(call('SRANDMEMBER', source, ${MOST_DECODED.jobs})) do
  if not hasRoom() then break end
  asked = asked + 1
  for _, suffix in ipairs({ ':work', ':workers' }) do eachInHash(ARGV[2] .. process .. suffix, visit) end
end
return own > 0 and math.ceil(own * call('SCARD', source) / asked) or 0
`);

export function sidekiq(keys: KeyReader, list: string): QueueReader {
  const parts = (): string[] => partsOf(list, /^(|.*?:)queue:(.+)$/s, 'Sidekiq', 'queue:default');
  function inSets(from: string, to: string): Promise<Count[]> {
    const [prefix = '', queue = ''] = parts();
    return Promise.all(['schedule', 'retry'].map((set) => keys.run(IN_SET, [prefix + set], queue, from, to)));
  }
  return {
    async read() {
      const [prefix = '', queue = ''] = parts();
      const due = await inSets('-inf', String(Date.now() / 1000));
      const [queued, running] = await Promise.all([
        keys.count('LLEN', list),
        keys.run(RUNNING, [`${prefix}processes`], queue, prefix),
      ]);
      return listReading(sum(due.map(([jobs]) => counted(jobs))) + queued, running, HEARTBEAT_LAG_MS);
    },
    async details() {
      const later = await inSets(`(${Date.now() / 1000}`, '+inf');
      return later.every(([, isWhole]) => isWhole) ? { delayed: sum(later.map(([jobs]) => jobs)) } : {};
    },
  };
}
