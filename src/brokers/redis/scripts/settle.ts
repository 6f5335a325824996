// What a worker does with the messages that it holds. It names each by a reference: "s" or "c", for the source
// or the copies, and then the entry's id. One that is no longer this worker's is left alone.
import { script } from './script.ts';

/**
 * Redis drops a pending entry that has been trimmed, once its lease is renewed. The worker still has the message,
 * so the lease goes on as a member of the sorted set. If that falls due, the message is counted as lost.
 */
const HOLDING = `
local function find(reference)
  return reference:sub(1, 1) == 's' and SOURCE or COPIES, reference:sub(2)
end

local function pendingIn(stream, from, to, count)
  local found = redis.pcall('XPENDING', stream.key, stream.group, from, to, count, consumer)
  if found.err and not found.err:find('^NOGROUP') then error(found) end
  return found
end

local function isPending(stream, id)
  return #pendingIn(stream, id, id, 1) == 1
end

local function isTrimmed(reference)
  return call('ZSCORE', due, reference)
end

local function remove(stream, ...)
  call('XACK', stream.key, stream.group, ...)
  if stream == COPIES then call('XDEL', copies, ...) end
end

local function finish(reference)
  local stream, id = find(reference)
  if not isPending(stream, id) then return call('ZREM', due, reference) end
  remove(stream, id)
end

-- Gives whether the message is still this worker's.
local function setLease(reference, startedAt)
  local stream, id = find(reference)
  if isPending(stream, id) then
    if #call('XCLAIM', stream.key, stream.group, consumer, 0, id, 'TIME', startedAt, 'JUSTID') == 1 then return true end
    if stream == COPIES then return false end
  elseif not isTrimmed(reference) then
    return false
  end
  call('ZADD', due, startedAt + leaseMs, reference)
  return true
end
`;

/** Messages that finish together were mostly taken together, so one look at the pending entries finds them all. */
export const ACKNOWLEDGE = script(`${HOLDING}
local stream, first = find(ARGV[4])
local isHeld, ids = {}, {}
for _, pending in ipairs(pendingIn(stream, first, '+', #ARGV - 3)) do isHeld[pending[1]] = true end
for at = 4, #ARGV do
  local its, id = find(ARGV[at])
  if its == stream and isHeld[id] then ids[#ids + 1] = id else finish(ARGV[at]) end
end
if #ids > 0 then remove(stream, unpack(ids)) end
`);

/** Gives 1 for each that is still held, and 0 for the others. */
export const EXTEND = script<number[]>(`${HOLDING}
local held = {}
for at = 4, #ARGV do held[at - 3] = setLease(ARGV[at], now) and 1 or 0 end
return held
`);

export const RELEASE = script(`${HOLDING}
for at = 4, #ARGV do setLease(ARGV[at], 1) end
`);

/** Stores a copy for later. Its arguments: the message that it replaces, if any, the delay, and the copy's fields. */
export const SCHEDULE = script(
  `${HOLDING}
local replaced = ARGV[4]
if replaced ~= '' and not isPending(find(replaced)) and not isTrimmed(replaced) then return end
call('ZADD', due, now + ARGV[5], call('XADD', copies, '*', unpack(ARGV, 6)))
if replaced ~= '' then finish(replaced) end
`,
  { grows: true },
);
