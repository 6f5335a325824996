// Lua functions for reading streams. They expect `call` and `source`.
import { MIB } from '../../../common/bytes.ts';

/** Counting by reading blocks the server, so it stops at either of these. */
const MOST_READ = { entries: 1000, bytes: 4 * MIB };

export const GROUPS_OF = `
local function named(list)
  local fields = {}
  for at = 1, #list, 2 do fields[list[at]] = list[at + 1] end
  return fields
end

local function groupsOf(stream)
  local groups = {}
  if call('TYPE', stream.key).ok == 'none' then return groups end
  for _, info in ipairs(call('XINFO', 'GROUPS', stream.key)) do
    info = named(info)
    groups[info.name] = info
  end
  return groups
end
`;

export const IS_BEFORE = `
local function isBefore(a, b)
  local function padded(id) return (id:gsub('%d+', function(part) return ('0'):rep(20 - #part) .. part end)) end
  return padded(a) < padded(b)
end
`;

/** Also gives 1 if it stopped early, and else 0. */
export const COUNT_AFTER = `
local function countAfter(id, most)
  local count, bytes = 0, 0
  repeat
    local page = call('XRANGE', source, '(' .. id, '+', 'COUNT', math.min(count + 1, 100))
    for _, entry in ipairs(page) do
      id, count = entry[1], count + 1
      for _, part in ipairs(entry[2]) do bytes = bytes + #part end
    end
    if #page == 0 then return count, 0 end
  until count >= (most or ${MOST_READ.entries}) or bytes >= ${MOST_READ.bytes}
  return count, 1
end
`;
