import { once } from 'node:events';
import { Agent, get, type IncomingMessage } from 'node:http';
import { WORKER_PORT } from '../api/names.ts';
import { workerReportSchema, type WorkerReport } from '../api/worker-report.ts';
import { readUpTo } from '../common/bytes.ts';

const TIMEOUT_MS = 1000;
const MAX_BYTES = 16_384;

const agent = new Agent({ keepAlive: true, timeout: 4000 });

/** A worker's report, or undefined if it gives no valid one in time. */
export async function fetchReport(host: string | undefined): Promise<WorkerReport | undefined> {
  if (!host) return undefined;
  const request = get({
    host,
    port: WORKER_PORT,
    path: '/status',
    agent,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  try {
    const [response] = (await once(
      request.on('error', () => {}),
      'response',
    )) as [IncomingMessage];
    const body = await readUpTo(response, MAX_BYTES);
    return body.length > MAX_BYTES ? undefined : workerReportSchema.parse(JSON.parse(body.toString()));
  } catch {
    return undefined;
  }
}
