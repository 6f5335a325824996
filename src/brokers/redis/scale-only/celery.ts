// Celery's transport, kombu, keeps a list for each priority. A worker moves what it takes into the hash "unacked",
// which all queues share. A task that is due later waits there too, and goes back to its list when the worker stops.
import { sum } from '../../../common/numbers.ts';
import { counted } from '../../kit/checked-monitor.ts';
import { DECODING, listReading } from './lists.ts';
import { readingScript, type KeyReader, type QueueReader } from './reader.ts';

/** It uses 3, 6 and 9, unless priority_steps names others. */
const PRIORITY_SUFFIXES = ['', ...Array.from({ length: 9 }, (_, index) => `\u0006\u0016${index + 1}`)];
/** A list in which so many are due has a backlog, and the rest is taken to be due as well. */
const ENOUGH_DUE = 20;

type Counts = [due: number, later: number, isWhole: number];

/** ARGV[1] is the time in seconds. */
const IS_LATER = `
local function isLater(message)
  local eta = tostring(tableOf(tableOf(message).headers).eta)
  local year, month, day, hour, minute, second = eta:match('^(%d+)-(%d+)-(%d+)T(%d+):(%d+):(%d+)')
  local sign, zoneHour, zoneMinute = eta:match('([+-])(%d%d):(%d%d)$')
  if not (year and sign) then return false end
  -- Years that start in March have their leap day last.
  year, month = year - (tonumber(month) < 3 and 1 or 0), (month + 9) % 12
  local leapDays = math.floor(year / 4) - math.floor(year / 100) + math.floor(year / 400)
  local days = 365 * year + leapDays + math.floor((153 * month + 2) / 5) + day - 719469
  local zone = (sign .. '1') * (zoneHour * 60 + zoneMinute)
  return ((days * 24 + hour) * 60 + minute - zone) * 60 + second > tonumber(ARGV[1])
end
`;

const LISTED = readingScript<Counts>(`${DECODING}${IS_LATER}
local length, later = call('LLEN', source), 0
while seen < length and seen - later < ${ENOUGH_DUE} and hasRoom() do
  for _, text in ipairs(call('LRANGE', source, seen, seen + pageSize() - 1)) do
    if isLater(decode(text)) then later = later + 1 end
  end
end
return { length - later, later, seen == length and 1 or 0 }
`);

/**
 * Each value is a message, its exchange and its routing key, which Celery sets to the queue's name. Of a large hash
 * it reads a sample. Tasks for later then keep one worker, since so many in a list would wake one at once.
 */
const UNACKED = readingScript<Counts>(`${DECODING}${IS_LATER}
local due, later = 0, 0
local isWhole = eachInHash(source, function(entry)
  if entry[3] ~= ARGV[2] then return end
  if isLater(entry[1]) then later = later + 1 else due = due + 1 end
end)
if not isWhole then due = math.max(math.ceil(due * call('HLEN', source) / seen), math.min(later, 1)) end
return { due, later, isWhole and 1 or 0 }
`);

export function celery(keys: KeyReader, list: string): QueueReader {
  async function count(): Promise<{ listed: Counts[]; unacked: Counts }> {
    const now = Date.now() / 1000;
    const listed = await Promise.all(
      PRIORITY_SUFFIXES.map(async (suffix): Promise<Counts> => {
        const isEmpty = (await keys.count('LLEN', list + suffix)) === 0;
        return isEmpty ? [0, 0, 1] : keys.run(LISTED, [list + suffix], now);
      }),
    );
    // Last, so that a task which is taken meanwhile is not missed.
    return { listed, unacked: await keys.run(UNACKED, ['unacked'], now, list) };
  }
  return {
    async read() {
      const { listed, unacked } = await count();
      return listReading(sum(listed.map(([due]) => counted(due))), unacked[0]);
    },
    async details() {
      const { listed, unacked } = await count();
      const all = [...listed, unacked];
      return all.every(([, , isWhole]) => isWhole) ? { delayed: sum(all.map(([, later]) => later)) } : {};
    },
  };
}
