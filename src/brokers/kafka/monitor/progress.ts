import type { PartitionOffsets } from '../group/offsets.ts';
import { idOf, type Partition } from '../wire/protocol.ts';

interface Mark {
  end: number;
  /** With no commit, the end when that was first seen. */
  position: number;
  hasCommit: boolean;
  movedAt: number;
}

/**
 * Adds up how far the partitions' ends and commits move. Sums of the offsets themselves would jump with a first
 * commit, and with a partition that is new, replaced or out of reach.
 */
export class Progress {
  private readonly marks = new Map<string, Mark>();
  private arrived = 0;
  private finished = 0;

  get totals(): { arrived: number; finished: number } {
    return { arrived: this.arrived, finished: this.finished };
  }

  update(found: PartitionOffsets[], now: number): void {
    for (const { end, committed, ...partition } of found) {
      const last = this.marks.get(idOf(partition));
      const position = committed?.offset ?? (last && !last.hasCommit ? last.position : end);
      const movedAt = last && committed && position !== last.position ? now : (last?.movedAt ?? -Infinity);
      this.marks.set(idOf(partition), { end, position, hasCommit: committed !== undefined, movedAt });
      if (!last) continue;
      this.arrived += Math.max(0, end - last.end);
      if (committed) this.finished += Math.max(0, position - last.position);
    }
  }

  hasMovedSince(partition: Partition, time: number): boolean {
    return (this.marks.get(idOf(partition))?.movedAt ?? -Infinity) > time;
  }
}
