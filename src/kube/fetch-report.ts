import { once } from 'node:events';
import { get, type Agent, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import { WORKER_PORT } from '../api/names.ts';
import { workerReportSchema, type WorkerReport } from '../api/worker-report.ts';
import { readUpTo } from '../common/bytes.ts';
import { tryJson } from '../common/json.ts';
import { withTimeout } from '../common/time.ts';

const MAX_BYTES = 16_384;

/** Fails unless the worker gives a valid report in time. The error never quotes what it sent. */
export async function fetchReport(
  host: string,
  agent: Agent,
  timeoutMs: number,
  headers: OutgoingHttpHeaders = {},
): Promise<WorkerReport> {
  const body = await withTimeout(timeoutMs, async (signal) => {
    const request = get({ host, port: WORKER_PORT, path: '/status', agent, signal, headers }).on(
      'error',
      () => {},
    );
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    return readUpTo(response, MAX_BYTES);
  });
  const report =
    body.length > MAX_BYTES ? undefined : workerReportSchema.safeParse(tryJson(body.toString())).data;
  if (!report) throw new Error('The answer is no report');
  return report;
}
