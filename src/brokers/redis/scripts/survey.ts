// Counting, and the upkeep that goes with it. Each gives null for a stream that does not exist.
import { script } from './script.ts';
import { COUNT_AFTER, IS_BEFORE } from './streams.ts';

/**
 * Redis's `lag` can be nil, and after a trim it can be wrong. So the group keeps its own `position`: how many of
 * the entries ever added it has been given, or has counted as lost. That holds while `cursor` is the group's last id.
 */
const PROGRESS = `
if not isList and call('TYPE', source).ok == 'none' then return nil end
${IS_BEFORE}
-- The position, and how many are unread, are nil where they cannot be known.
local function progress()
  local stream, info = named(call('XINFO', 'STREAM', source)), groupsOf(SOURCE)[group]
  local added, cursor = stream['entries-added'], info and info['last-delivered-id'] or '0-0'
  local saved = call('HMGET', state, 'cursor', 'position')
  local position
  if info and saved[1] == cursor then position = tonumber(saved[2]) end
  if info and not saved[1] then position = info['entries-read'] or nil end
  if position and position > added then position = nil end

  local unread, lost
  if stream.length == 0 or not isBefore(cursor, stream['last-entry'][1]) then unread = 0
  elseif isBefore(cursor, stream['first-entry'][1]) then unread = stream.length end
  if unread then
    lost = position and math.max(0, added - unread - position)
    position = added - unread
  elseif position and not isBefore(cursor, stream['max-deleted-entry-id']) then
    unread = math.max(1, math.min(added - position, stream.length))
  end
  local isSaved = info and (not position or saved[1] == cursor and tonumber(saved[2]) == position)
  return { cursor = cursor, position = position, unread = unread, lost = lost or 0, isSaved = isSaved }
end
`;

type Depth = [ready: number, capped: number, held: number, lost: number, lostAt: number, isSaved: number];

/** Changes nothing. */
export const DEPTH = script<Depth | null>(`${PROGRESS}${COUNT_AFTER}
local held, capped = 0, 0
for _, stream in ipairs(streams) do
  local info = groupsOf(stream)[stream.group]
  held = held + (info and info.pending or 0)
end
local found = isList and { unread = call('LLEN', source), lost = 0, isSaved = true } or progress()
if not found.unread then found.unread, capped = countAfter(found.cursor) end
local lost, lostAt = recentLosses()
local ready = found.unread + call('ZCOUNT', due, '-inf', now)
return { ready, capped, held, lost + found.lost, found.lost > 0 and now or lostAt, found.isSaved and 1 or 0 }
`);

type Details = [delayed: number, dueSince: number, next: Buffer | number, policy: Buffer, ttl: number];

/** Changes nothing. `next` is the id of a stream's first unread entry, or the length of a list. */
export const DETAILS = script<Details | null>(`${PROGRESS}
local next
if isList then
  next = call('LLEN', source)
else
  local info = groupsOf(SOURCE)[group]
  local entry = call('XRANGE', source, info and '(' .. info['last-delivered-id'] or '-', '+', 'COUNT', 1)[1]
  next = entry and entry[1] or 0
end
local dueSince = call('ZRANGE', due, '-inf', now, 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')[2] or 0
-- Hosted servers bar CONFIG, and a user may lack INFO too.
local memory = redis.pcall('INFO', 'memory')
local policy = type(memory) == 'string' and memory:match('maxmemory_policy:([%w-]+)') or ''
return { call('ZCOUNT', due, '(' .. now, '+inf'), tonumber(dueSince), next, policy, call('PTTL', source) }
`);

/** Creates the consumer groups, records losses, and removes idle consumers. Its argument: whether to trim. */
export const UPKEEP = script<1 | null>(`${PROGRESS}
for _, stream in ipairs(streams) do
  if not groupsOf(stream)[stream.group] then
    call('XGROUP', 'CREATE', stream.key, stream.group, 0, 'MKSTREAM')
    if stream == SOURCE then call('HDEL', state, 'cursor', 'position') end
  end
  -- One that is alive comes back with its next read. One with messages must stay, or nobody could claim them.
  for _, info in ipairs(call('XINFO', 'CONSUMERS', stream.key, stream.group)) do
    info = named(info)
    if info.pending == 0 and info.idle >= tonumber(leaseMs) then
      call('XGROUP', 'DELCONSUMER', stream.key, stream.group, info.name)
    end
  end
end
if isList then return 1 end

local found = progress()
if not found.isSaved then call('HSET', state, 'cursor', found.cursor, 'position', found.position) end
countLost(found.lost)

if ARGV[4] == 'true' then
  local oldest = found.cursor
  for name, info in pairs(groupsOf(SOURCE)) do
    local needed = info['last-delivered-id']
    local pending = info.pending > 0 and call('XPENDING', source, name)[2]
    if pending and isBefore(pending, needed) then needed = pending end
    if isBefore(needed, oldest) then oldest = needed end
  end
  call('XTRIM', source, 'MINID', '~', oldest, 'LIMIT', 1000000)
end
return 1
`);

/** Gives the first write that the user may not make. Found halfway through a script, it would leave a copy each time. */
export const MISSING_RIGHT = script<Buffer | null>(`
local writes = {
  { 'XADD', copies, '*', 'a', 'b' }, { 'XCLAIM', copies, 'a', 'b', 0, 0 }, { 'XACK', copies, 'a', 0 },
  { 'XDEL', copies, 0 }, { 'ZADD', due, 0, 'a' }, { 'ZREM', due, 'a' }, { 'HSET', state, 'a', 'b' },
  isList and { ARGV[4], source } or nil,
}
for _, write in ipairs(writes) do
  if not redis.acl_check_cmd(unpack(write)) then return write[1] end
end
`);
