import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { stringify } from 'yaml';
import { freePort } from './ports.ts';
import { Server } from './server.ts';

class PrometheusServer extends Server {
  /** The series that an expression gives now. It throws if Prometheus refuses the expression. */
  query = async (expr: string): Promise<{ labels: Record<string, string>; value: number }[]> => {
    const response = await fetch(
      `http://${this.address}/api/v1/query?${new URLSearchParams({ query: expr })}`,
    );
    const { error, data }: any = await response.json();
    if (error) throw new Error(`${expr}: ${error}`);
    return data.result.map(({ metric, value }) => ({ labels: metric, value: Number(value[1]) }));
  };

  answers() {
    return this.query('vector(1)');
  }
}

/** A real Prometheus until the test ends. It scrapes each `host:port` every second, from about five seconds on. */
export async function startPrometheus(targets: string[]) {
  const [server, port] = [new PrometheusServer(), await freePort()];
  server.command = ['test/rig/prometheus', port];
  server.address = `127.0.0.1:${port}`;
  server.client = { close() {} };
  const config = {
    global: { scrape_interval: '1s' },
    scrape_configs: [{ job_name: 'drover', static_configs: [{ targets }] }],
  };
  writeFileSync(join(server.folder, 'prometheus.yml'), stringify(config));
  onTestFinished(() => server.remove());
  await server.resume();
  return { query: server.query };
}

export const dashboard = () => JSON.parse(readFileSync('charts/drover/files/dashboard.json', 'utf8'));

/** Every expression of the dashboard's panels, as Grafana sends it with All chosen for each variable. */
export function dashboardQueries(): string[] {
  const { panels, templating } = dashboard();
  const values = {
    __rate_interval: '1m',
    ...Object.fromEntries(templating.list.map(({ name, allValue }) => [name, allValue])),
  };
  return panels
    .flatMap(({ targets = [] }) => targets)
    .map(({ expr }) => expr.replace(/\$(\w+)/g, (unknown, name) => values[name] ?? unknown));
}
