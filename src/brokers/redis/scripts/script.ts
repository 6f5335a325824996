// A script runs alone, but is not rolled back if it fails. So each one writes a copy before it removes the original.
// Names and bodies reach it only as keys and arguments.
import { createHash } from 'node:crypto';
import type { Argument } from '../connection.ts';
import type { Layout } from '../layout.ts';
import type { Router } from '../router.ts';
import { GROUPS_OF } from './streams.ts';

/** How long a loss is reported. One that comes later starts a new count. */
const LOSS_REPORTED_MS = 86_400_000;

/** A script's own arguments start at ARGV[4]. */
const PRELUDE = `
local source, copies, due, state = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local group, consumer, leaseMs = ARGV[1], ARGV[2], ARGV[3]
local isList = group == ''
local call = redis.call
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- The streams in which workers hold messages, each with its consumer group.
local COPIES, SOURCE = { key = copies, group = 'drover' }, { key = source, group = group }
local streams = isList and { COPIES } or { COPIES, SOURCE }
${GROUPS_OF}
local function recentLosses()
  local saved = call('HMGET', state, 'lost', 'lostAt')
  if saved[2] and now - saved[2] < ${LOSS_REPORTED_MS} then return tonumber(saved[1]), tonumber(saved[2]) end
  return 0, 0
end

local function countLost(count)
  if count > 0 then call('HSET', state, 'lost', recentLosses() + count, 'lostAt', now) end
end
`;

export interface Script<Reply> {
  text: string;
  sha: string;
  /** Never set. It carries the type of the answer. */
  reply?: Reply;
}

/**
 * A server that is out of memory must still let its backlog be worked off, so only a script that `grows` the data
 * is refused there. None is marked as read-only, so a replica refuses them all, and is never taken for the primary.
 */
export function script<Reply = null>(body: string, { grows = false } = {}): Script<Reply> {
  return scriptOf(`#!lua${grows ? '' : ' flags=allow-oom'}${PRELUDE}${body}`);
}

export function scriptOf<Reply>(text: string): Script<Reply> {
  return { text, sha: createHash('sha1').update(text).digest('hex') };
}

export type RunScript = <Reply>(script: Script<Reply>, args?: Argument[]) => Promise<Reply>;

/** Runs scripts on one group's keys. `consumer` is the name under which a worker holds messages. */
export function scriptRunner(router: Router, layout: Layout, consumer = ''): RunScript {
  const { source, copies, due, state, group, leaseMs } = layout;
  const common = ['4', source, copies, due, state, group, consumer, String(leaseMs)];
  return ({ sha, text }, args = []) =>
    router.send(source, ['EVALSHA', sha, ...common, ...args], () => ['EVAL', text, ...common, ...args]);
}
