// Asks workers for their reports: directly, or by a port-forward where a mesh or a NetworkPolicy is in the way.
import { Agent, type OutgoingHttpHeaders } from 'node:http';
import { WORKER_PORT } from '../api/names.ts';
import type { WorkerReport } from '../api/worker-report.ts';
import type { Logger } from '../common/log.ts';
import { codeOf, messageOf } from '../common/problem.ts';
import { backoffMs, withDeadline } from '../common/time.ts';
import type { Kube } from '../kube/client.ts';
import { fetchReport } from '../kube/fetch-report.ts';
import { isWorkerRunning, workerOf } from '../kube/pod-state.ts';
import type { Pod } from '../kube/resources.ts';
import type { FleetWorker, Reading } from '../scaling/observation.ts';

const TIMEOUT_MS = 1000;
/** A port-forward that is slow to open misses one reading, but serves the next. */
const OPEN_TIMEOUT_MS = 8000;
const FORWARD_RETRY = { firstMs: 250, maxMs: 30_000 };
/** How often the direct way is tried while the port-forward works. */
const DIRECT_RETRY = { firstMs: 1000, maxMs: 60_000 };
/** A worker that starts refuses connections, and so do some network policies. */
const STARTING_MS = 10_000;
/** The share of its time in which the event loop works. */
const SATURATED = 0.9;

const directAgent = new Agent({ keepAlive: true, timeout: 4000 });

type Forwarder = Pick<Kube, 'forwardTo'>;

/** The reports of one group's workers. It needs no closing, since a connection that is not used ends by itself. */
export class WorkerReports {
  private readonly kube: Forwarder;
  private readonly log: Logger;
  private routes = new Map<string, Route>();
  /** The last workers that answered all needed a port-forward, so a new one gets its own without delay. */
  private isBlocked = false;

  constructor(kube: Forwarder, log: Logger) {
    this.kube = kube;
    this.log = log;
  }

  async read(
    pods: Pod[],
    headersFor: (name: string) => OutgoingHttpHeaders = () => ({}),
  ): Promise<Reading[]> {
    if (pods.length === 0 && this.routes.size === 0) return [];
    const asked = pods.map((pod) => ({
      pod,
      route: this.routes.get(pod.metadata.name) ?? new Route(this.kube, this.isBlocked),
    }));
    this.routes = new Map(asked.map(({ pod, route }) => [pod.metadata.name, route]));
    const readings = await Promise.all(
      asked.map(({ pod, route }) => route.read(pod, headersFor(pod.metadata.name))),
    );

    const heard = asked.filter((_, index) => readings[index]?.report);
    const isBlocked = heard.length > 0 ? heard.every(({ route }) => route.isForwarded) : this.isBlocked;
    if (isBlocked && !this.isBlocked)
      this.log.info(`Port ${WORKER_PORT} of the workers is out of reach, so they are asked by port-forward`);
    this.isBlocked = isBlocked;
    return readings;
  }
}

/** The two ways to one worker. */
class Route {
  private readonly kube: Forwarder;
  /** The direct way seems to be at fault, rather than the worker. */
  private isBlocked: boolean;
  private wasReady = false;
  private runningSince: number | undefined;
  private readonly direct = { failures: 0, retryAt: 0, hasWorked: false };
  private readonly forward = { failures: 0, retryAt: 0, works: false, error: '' };
  private agent: Agent | undefined;
  private headers: OutgoingHttpHeaders = {};

  constructor(kube: Forwarder, isBlocked: boolean) {
    this.kube = kube;
    this.isBlocked = isBlocked;
  }

  get isForwarded(): boolean {
    return this.isBlocked && this.forward.works;
  }

  async read(pod: Pod, headers: OutgoingHttpHeaders): Promise<Reading> {
    this.headers = headers;
    const worker = workerOf(pod, Date.now());
    const host = pod.status?.podIP;
    this.runningSince = isWorkerRunning(pod) ? (this.runningSince ?? performance.now()) : undefined;
    if (worker.ready && !this.wasReady) this.forward.retryAt = 0;
    this.wasReady = worker.ready;
    const report = host ? await this.ask(pod, host, worker) : undefined;
    return report ? { worker, report } : { worker, report, whySilent: explain(this.forward.error) };
  }

  private async ask(pod: Pod, host: string, worker: FleetWorker): Promise<WorkerReport | undefined> {
    if (!this.isBlocked) return (await this.askDirectly(host, worker)) ?? this.askForwarded(pod);
    const isDirectDue = !this.forward.works || performance.now() >= this.direct.retryAt;
    const direct = isDirectDue ? this.askDirectly(host, worker) : undefined;
    return (await this.askForwarded(pod)) ?? direct;
  }

  private async askDirectly(host: string, worker: FleetWorker): Promise<WorkerReport | undefined> {
    const { direct } = this;
    direct.retryAt = performance.now() + backoffMs(++direct.failures, DIRECT_RETRY);
    const before = performance.eventLoopUtilization();
    try {
      const report = await fetchReport(host, directAgent, TIMEOUT_MS, this.headers);
      [direct.failures, direct.hasWorked, this.isBlocked] = [0, true, false];
      return report;
    } catch (error) {
      const isStarting = !worker.ready && performance.now() - (this.runningSince ?? Infinity) < STARTING_MS;
      const mayHaveEnded = worker.draining && direct.hasWorked;
      // An operator that is short of CPU misses answers, and a port-forward for each would take more.
      const isOwnFault =
        codeOf(error) === 'ABORT_ERR' && performance.eventLoopUtilization(before).utilization > SATURATED;
      this.isBlocked ||= !isOwnFault && !mayHaveEnded && !(isStarting && codeOf(error) === 'ECONNREFUSED');
      return undefined;
    }
  }

  private async askForwarded({ metadata }: Pod): Promise<WorkerReport | undefined> {
    const { forward } = this;
    if (!this.isBlocked || this.runningSince === undefined || performance.now() < forward.retryAt)
      return undefined;
    this.agent ??= this.kube.forwardTo(metadata, WORKER_PORT);
    forward.retryAt = Infinity;
    const answer = fetchReport('localhost', this.agent, OPEN_TIMEOUT_MS, this.headers).then(
      (report) => {
        Object.assign(forward, { failures: 0, retryAt: 0, works: true, error: '' });
        return report;
      },
      (error: unknown) => {
        const retryAt = performance.now() + backoffMs(++forward.failures, FORWARD_RETRY);
        const text = codeOf(error) === 'ABORT_ERR' ? 'No answer came in time' : messageOf(error);
        Object.assign(forward, { retryAt, works: false, error: text });
        return undefined;
      },
    );
    return withDeadline(answer, TIMEOUT_MS, () => new Error('Too late')).catch(() => undefined);
  }
}

function explain(forwardError: string): string {
  const cure = `Let the operator reach port ${WORKER_PORT} of the pods`;
  if (forwardError.endsWith('response: 403'))
    return `${cure}, or give it pods/portforward with the chart's rbac.portForward.`;
  return forwardError ? `${cure}. A port-forward failed too: ${forwardError}` : `${cure}.`;
}
