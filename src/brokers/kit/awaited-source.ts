import type { SourceReading } from '../contract.ts';
import { SourceMissing } from './checked-monitor.ts';

/**
 * A scale-only group's reading of a source that is missing, unless Drover is to create that. Applications do so as
 * they start, so one pod has to run. It is a problem meanwhile, since the name may be misspelt.
 */
export function awaitedSource(reason: string, what: string, isDeclared: boolean): SourceReading {
  if (isDeclared) throw new SourceMissing(reason, `There is no ${what} yet.`);
  return {
    ready: 0,
    consumers: { whyUncounted: `there is no ${what} yet` },
    keepAliveReason: `the application has to create ${what}`,
    problem: {
      reason,
      message: `There is no ${what}. Unless the application creates it as it starts, correct the name, or add declare: {} to the source.`,
    },
  };
}
