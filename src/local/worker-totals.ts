/** The lines that say what a metric is, and the value of each of its series. */
type Families = Map<string, { isGauge: boolean; series: Map<string, number> }>;

/**
 * Adds up the workers' pages of metrics, for each group. What a worker has counted stays when it ends, so a
 * burst between two scrapes is not missed.
 */
export class WorkerTotals {
  private readonly pages = new Map<string, string>();
  private readonly ofEnded: Families = new Map();

  set(worker: string, page: string): void {
    this.pages.set(worker, page);
  }

  end(worker: string): void {
    add(this.ofEnded, this.pages.get(worker) ?? '');
    this.pages.delete(worker);
    for (const [heading, { isGauge }] of this.ofEnded) if (isGauge) this.ofEnded.delete(heading);
  }

  render(): string {
    const totals = structuredClone(this.ofEnded);
    for (const page of this.pages.values()) add(totals, page);
    return [...totals]
      .flatMap(([heading, { series }]) => [heading, ...[...series].map(([name, sum]) => `${name} ${sum}\n`)])
      .join('');
  }
}

function add(totals: Families, page: string): void {
  for (const [, heading = '', type, samples = ''] of page.matchAll(
    /(# HELP .*\n# TYPE \w+ (\w+)\n)((?:\w[^\n]*\n)*)/g,
  )) {
    const family = totals.get(heading) ?? { isGauge: type === 'gauge', series: new Map<string, number>() };
    totals.set(heading, family);
    for (const [, name = '', value] of samples.matchAll(/([^\n]+) (\S+)\n/g))
      family.series.set(name, (family.series.get(name) ?? 0) + Number(value));
  }
}
