import { problemOf, type Problem } from '../../common/problem.ts';
import { count, oneLine } from '../../common/text.ts';
import type { SourceDetails, SourceReading } from '../contract.ts';
import { counted, type MonitorDriver } from '../kit/checked-monitor.ts';
import type { Share } from '../kit/shared-connection.ts';
import { declareStream } from './declare.ts';
import { timeOfId } from './entries.ts';
import { streamMissing } from './errors.ts';
import type { Layout } from './layout.ts';
import { shareRouter, type Router } from './router.ts';
import { scriptRunner, type RunScript } from './scripts/script.ts';
import { DEPTH, DETAILS, UPKEEP } from './scripts/survey.ts';
import type { Servers } from './servers.ts';

export class RedisMonitor implements MonitorDriver {
  private readonly layout: Layout;
  private readonly deadKey: string;
  private readonly router: Share<Router>;
  private readonly run: RunScript;
  private upkeepAt = 0;

  constructor(servers: Servers, layout: Layout, deadLetterName: string | undefined) {
    this.layout = layout;
    this.deadKey = deadLetterName ?? layout.dead;
    this.router = shareRouter(servers);
    this.run = scriptRunner(this.router.value, layout);
  }

  async read(): Promise<SourceReading> {
    const depth = await this.run(DEPTH);
    if (!depth) throw streamMissing(this.layout);
    const [ready, capped, held, lost, lostAt, isSaved] = depth;
    if (!isSaved) this.upkeepAt = 0;
    const warning = counted(lost) > 0 ? lossWarning(this.layout, lost, lostAt) : undefined;
    return { ready, capped: capped === 1, held, warning };
  }

  deadLetters(): Promise<number> {
    return this.router.value.send(this.deadKey, ['XLEN', this.deadKey]);
  }

  async details(): Promise<SourceDetails> {
    const details = await this.run(DETAILS);
    if (!details) throw streamMissing(this.layout);
    const [delayed, dueSince, next, policy, ttl] = details;
    // Nothing says when an element came into a list.
    const newSince = next === 0 ? Infinity : timeOfId(Buffer.isBuffer(next) ? next.toString() : '');
    const since = newSince && Math.min(newSince, counted(dueSince) || Infinity);
    return {
      delayed,
      oldestWaitingSince: since === Infinity ? undefined : since,
      warning: evictionWarning(String(policy), ttl >= 0),
    };
  }

  declare(): Promise<boolean> {
    return declareStream(this.router.value, this.layout);
  }

  async upkeep(): Promise<{ problem?: Problem }> {
    if (performance.now() < this.upkeepAt) return {};
    try {
      await this.run(UPKEEP, [String(this.layout.trims)]);
    } catch (error) {
      return { problem: problemOf(error, 'BrokerUnreachable') };
    }
    this.upkeepAt = performance.now() + this.layout.leaseMs;
    return {};
  }

  close(): Promise<void> {
    return this.router.release();
  }
}

function lossWarning({ kind, source, copies }: Layout, lost: number, at: number): Problem {
  const cure =
    kind === 'stream'
      ? "Raise or remove the producers' MAXLEN or MINID. With trim: true, Drover removes only what is finished."
      : `Nothing but Drover may change "${copies}".`;
  return {
    reason: 'MessagesLost',
    message:
      `${count(lost, 'message')} of ${kind} "${source}" had been trimmed or deleted before the group could finish with them, ` +
      `last seen at ${new Date(at).toISOString().slice(0, 16)}Z. ${cure}`,
  };
}

/** A volatile- policy evicts only keys that have an expiry, and Drover sets none. */
function evictionWarning(policy: string, sourceExpires: boolean): Problem | undefined {
  if (!policy.startsWith('allkeys-') && !(policy.startsWith('volatile-') && sourceExpires)) return undefined;
  return {
    reason: 'MessagesAtRisk',
    message: `Redis's maxmemory-policy is ${oneLine(policy, 40)}, so it can evict waiting messages when its memory is full. Set it to noeviction.`,
  };
}
