import type { AddressInfo } from 'node:net';
import { serveJson } from '../common/http.ts';
import { METRICS_TYPE } from '../common/metrics-text.ts';
import { codeOf, messageOf } from '../common/problem.ts';
import { groupMetrics, type GroupSnapshot } from '../supervisor/metrics.ts';
import type { Output } from './output.ts';
import { WorkerTotals } from './worker-totals.ts';

/** Serves what the operator and the workers' pods would. It must be called before any worker starts. */
export async function serveMetrics(
  port: number,
  host: string,
  snapshots: () => GroupSnapshot[],
  output: Output,
): Promise<void> {
  const workers = (output.workerMetrics = new WorkerTotals());
  const page = (): string => groupMetrics(snapshots(), true, Date.now()) + workers.render();
  const routes = { '/metrics': () => ({ ok: true, text: { type: METRICS_TYPE, content: page() } }) };
  const server = await serveJson(routes, port, host).catch((error: unknown) => {
    const isOfPort = codeOf(error) === 'EADDRINUSE' || codeOf(error) === 'EACCES';
    const cure = isOfPort
      ? 'Choose another --metrics-port'
      : 'Give --metrics-host an address of this machine';
    throw new Error(`Cannot serve metrics: ${messageOf(error)}. ${cure}.`);
  });
  const { address, family, port: bound } = server.address() as AddressInfo;
  output.log.info(
    { url: `http://${family === 'IPv6' ? `[${address}]` : address}:${bound}/metrics` },
    'Serving metrics',
  );
}
