// What the readers of lists share.
import { MIB } from '../../../common/bytes.ts';
import { ProblemError } from '../../../common/problem.ts';
import type { SourceReading } from '../../contract.ts';
import { counted } from '../../kit/checked-monitor.ts';

/** A script blocks the server, so one that looks into jobs stops at either of these. */
export const MOST_DECODED = { jobs: 500, bytes: MIB };

/** Lua for such a script. Pages start small, since a job can be large. */
export const DECODING = `
local seen, bytes = 0, 0
local function hasRoom() return seen < ${MOST_DECODED.jobs} and bytes < ${MOST_DECODED.bytes} end
local function pageSize() return math.min(seen + 1, 50) end
local function tableOf(value) return type(value) == 'table' and value or {} end
local function decode(text)
  seen, bytes = seen + 1, bytes + #text
  return tableOf(select(2, pcall(cjson.decode, text)))
end

-- Gives whether it came to the end.
local function eachInHash(key, visit)
  local cursor = '0'
  repeat
    local page = call('HSCAN', key, cursor, 'COUNT', pageSize())
    for at = 2, #page[2], 2 do visit(decode(page[2][at])) end
    cursor = page[1]
  until cursor == '0' or not hasRoom()
  return cursor == '0'
end
`;

export function listReading(ready: number, held?: number, lagMs?: number): SourceReading {
  const whyUncounted = 'a Redis list does not count finished messages';
  return { ready, consumers: { held: held && counted(held), lagMs, whyUncounted } };
}

/** Splits a library's key into the parts that `pattern` captures. */
export function partsOf(list: string, pattern: RegExp, library: string, example: string): string[] {
  const parts = pattern.exec(list)?.slice(1);
  if (parts) return parts;
  throw new ProblemError(
    'QueueUnsupported',
    `${library} keeps no queue in a list named "${list}". Give the whole key, such as ${example}.`,
  );
}
