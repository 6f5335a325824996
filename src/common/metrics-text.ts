// Prometheus's text format. Pure.
export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

/** Each sample lacks the metric's name in front. */
export function familyText(name: string, type: string, help: string, samples: string[]): string {
  return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${samples.map((sample) => `${name}${sample}\n`).join('')}`;
}

export function labelsText(labels: Record<string, string>): string {
  const escaped = (value: string): string => value.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n');
  return Object.entries(labels)
    .map(([name, value]) => `${name}="${escaped(value.toWellFormed())}"`)
    .join(',');
}

/** Not `namespace`, which Prometheus sets to that of the pod. */
export function groupLabels({ name, namespace }: { name: string; namespace: string }): string {
  return labelsText({ consumer_group: name, consumer_group_namespace: namespace });
}
