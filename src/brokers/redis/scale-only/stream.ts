import type { SourceDetails, SourceReading } from '../../contract.ts';
import { awaitedSource } from '../../kit/awaited-source.ts';
import { counted } from '../../kit/checked-monitor.ts';
import { timeOfId } from '../entries.ts';
import type { Layout } from '../layout.ts';
import { COUNT_AFTER, GROUPS_OF, IS_BEFORE } from '../scripts/streams.ts';
import { readingScript, type KeyReader, type QueueReader } from './reader.ts';

/** Where Redis gives a lag, only so many entries are counted to check it. */
const CHECKED_ENTRIES = 50;

type Depth = [unread: number, capped: number, pending: number, lag: number | null, added: number | null];

/** Gives 0 if there is no stream, and 1 if there is no group. The lag is null where Redis does not know it. */
const DEPTH = readingScript<Depth | 0 | 1>(`${GROUPS_OF}${IS_BEFORE}${COUNT_AFTER}
local info = groupsOf({ key = source })[ARGV[1]]
if not info then return call('TYPE', source).ok == 'none' and 0 or 1 end
local stream, cursor = named(call('XINFO', 'STREAM', source)), info['last-delivered-id']
local unread, capped = 0, 0
if stream.length > 0 and isBefore(cursor, stream['first-entry'][1]) then
  unread = stream.length
elseif stream.length > 0 and isBefore(cursor, stream['last-entry'][1]) then
  unread, capped = countAfter(cursor, info.lag and ${CHECKED_ENTRIES})
end
return { unread, capped, info.pending, info.lag or false, stream['entries-added'] or false }
`);

const FIRST_UNREAD = readingScript<Buffer | null>(`${GROUPS_OF}
local info = groupsOf({ key = source })[ARGV[1]]
local entry = info and call('XRANGE', source, '(' .. info['last-delivered-id'], '+', 'COUNT', 1)[1]
return entry and entry[1]
`);

export class StreamReader implements QueueReader {
  private readonly keys: KeyReader;
  private readonly layout: Layout;
  /** Redis's lag goes on counting entries that were trimmed unread. This is by how much, when it was last checked. */
  private lagError = 0;

  constructor(keys: KeyReader, layout: Layout) {
    this.keys = keys;
    this.layout = layout;
  }

  async read(): Promise<SourceReading> {
    const { source, group, isDeclared } = this.layout;
    const depth = await this.keys.run(DEPTH, [source], group);
    if (depth === 0) return awaitedSource('StreamNotFound', `stream "${source}"`, isDeclared);
    if (depth === 1) return awaitedSource('StreamNotFound', `consumer group "${group}"`, isDeclared);

    const [unread, stoppedEarly, pending, lag, added] = depth;
    if (lag !== null && !stoppedEarly) this.lagError = lag - unread;
    const ready = lag !== null && stoppedEarly ? Math.max(unread, lag - this.lagError) : unread;
    const [held, capped] = [counted(pending), lag === null && stoppedEarly === 1];
    if (added === null || capped) {
      const cause =
        added === null ? 'before version 7 does not count entries' : "does not know the group's lag";
      return { ready, capped, consumers: { held, whyUncounted: `Redis ${cause}` } };
    }
    return { ready, consumers: { held, finished: Math.max(0, counted(added) - ready - held) } };
  }

  async details(): Promise<SourceDetails> {
    const id = await this.keys.run(FIRST_UNREAD, [this.layout.source], this.layout.group);
    return { oldestWaitingSince: id ? timeOfId(id.toString()) : undefined };
  }
}
