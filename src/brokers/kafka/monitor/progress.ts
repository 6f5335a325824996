import type { PartitionOffsets } from '../group/offsets.ts';
import { idOf, type Partition } from '../wire/protocol.ts';

interface Mark {
  /** With no commit, the end when that was first seen. */
  position: number;
  hasCommit: boolean;
  movedAt: number;
}

/**
 * Adds up how far the partitions' commits move. A sum of the offsets themselves would jump with a first
 * commit, and with a partition that is new, replaced or out of reach.
 */
export class Progress {
  finished = 0;
  private readonly marks = new Map<string, Mark>();

  update(found: PartitionOffsets[], now: number): void {
    for (const { end, committed, ...partition } of found) {
      const last = this.marks.get(idOf(partition));
      const position = committed?.offset ?? (last && !last.hasCommit ? last.position : end);
      const movedAt = last && committed && position !== last.position ? now : (last?.movedAt ?? -Infinity);
      this.marks.set(idOf(partition), { position, hasCommit: committed !== undefined, movedAt });
      if (last && committed) this.finished += Math.max(0, position - last.position);
    }
  }

  hasMovedSince(partition: Partition, time: number): boolean {
    return (this.marks.get(idOf(partition))?.movedAt ?? -Infinity) > time;
  }
}
