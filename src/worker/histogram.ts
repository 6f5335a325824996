/** Counts values by their size, and writes them as Prometheus's samples. */
export class Histogram {
  private readonly buckets: { bound: number; count: number }[];
  private sum = 0;

  constructor(bounds: number[]) {
    this.buckets = [...bounds, Infinity].map((bound) => ({ bound, count: 0 }));
  }

  observe(value: number): void {
    this.sum += value;
    for (const bucket of this.buckets) {
      if (value > bucket.bound) continue;
      bucket.count++;
      return;
    }
  }

  /** Each line lacks the metric's name in front. */
  samples(labels: string): string[] {
    let total = 0;
    const buckets = this.buckets.map(({ bound, count }) => {
      total += count;
      return `_bucket{${labels},le="${bound === Infinity ? '+Inf' : bound}"} ${total}`;
    });
    return [...buckets, `_sum{${labels}} ${this.sum}`, `_count{${labels}} ${total}`];
  }
}
