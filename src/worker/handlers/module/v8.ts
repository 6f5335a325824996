// What V8 has to be told, so that a handler's thread can always be ended.
import { totalmem } from 'node:os';
import { setFlagsFromString } from 'node:v8';
import type { ResourceLimits } from 'node:worker_threads';
import { MIB } from '../../../common/bytes.ts';

/** What Node, the main thread and the handler's own code need of a container's memory. */
const RESERVED_MIB = 112;

/**
 * With loop unrolling V8 can drop a hot loop's check for interrupts, and then nothing ends the thread, not even
 * its heap limit. A change of flags voids the compiled code that Node ships with, so it waits until Node has loaded.
 */
export function keepLoopsStoppable(): void {
  setFlagsFromString('--no-turboshaft-loop-unrolling');
}

/** Under a memory limit, the thread should run out of heap before the kernel kills the whole container. */
export function heapLimits(): ResourceLimits | undefined {
  const limit = process.constrainedMemory();
  if (limit === 0 || limit >= totalmem()) return undefined;
  const spareMiB = limit / MIB - RESERVED_MIB;
  return {
    maxOldGenerationSizeMb: Math.max(24, Math.floor(spareMiB * 0.75)),
    maxYoungGenerationSizeMb: Math.min(48, Math.max(6, Math.floor(spareMiB * 0.1))),
  };
}
