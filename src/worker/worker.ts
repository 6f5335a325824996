import { once } from 'node:events';
import type { LiveSettings, WorkerConfig } from '../api/worker-config.ts';
import { openBroker, secretFor } from '../brokers/index.ts';
import { createLogger, type Logger } from '../common/log.ts';
import { messageOf } from '../common/problem.ts';
import { Dispatcher } from './dispatcher.ts';
import { startRunner } from './handlers/index.ts';
import { WorkerMetrics } from './metrics.ts';
import { settingsOf } from './settings.ts';

/** How a worker is told what to do, and shows how it is doing. That differs between a pod and a laptop. */
export interface WorkerEnvironment {
  id: string;
  config: WorkerConfig;
  secret: Record<string, string>;
  edits(log: Logger, until: AbortSignal): AsyncIterable<LiveSettings>;
  /** Gives fields for the first log line. */
  expose(worker: Pick<Dispatcher, 'ready' | 'report' | 'renderMetrics'>): Promise<object>;
}

/** Works until `stop`, or until the handler asks to be replaced, and then drains. */
export async function runWorker(environment: WorkerEnvironment, stop: AbortSignal): Promise<void> {
  const { id, config } = environment;
  const identity = { workerId: id, group: `${config.namespace}/${config.name}` };
  const log = createLogger(identity);
  const secret = secretFor(config.source, environment.secret);
  const replace = new AbortController();
  const stopping = AbortSignal.any([stop, replace.signal]);
  let settings = settingsOf(config.settings);

  const created = Promise.withResolvers<Dispatcher>();
  // First, so that the handler's thread starts while the source's library loads.
  const runner = await startRunner(config.handler, {
    ...identity,
    log,
    config: () => settings.config,
    askToStop: () => replace.abort(),
    onChange: () => void created.promise.then((made) => made.adjust()),
    send: async (message) => (await created.promise).send(message),
  });
  const dispatcher = new Dispatcher({
    group: identity.group,
    broker: await openBroker(config.source, { secret }),
    startOffsets: config.bookmark,
    settings,
    log,
    metrics: new WorkerMetrics(config),
    runner,
  });
  created.resolve(dispatcher);
  log.info({ ...(await environment.expose(dispatcher)), concurrency: settings.concurrency }, 'Started');

  async function applyEdits(): Promise<void> {
    for await (const edited of environment.edits(log, stopping)) {
      try {
        settings = settingsOf(edited);
        dispatcher.update(settings);
        log.info({ concurrency: settings.concurrency, paused: settings.paused }, 'Settings changed');
      } catch (error) {
        log.warn(`Keeping the settings as they are: ${messageOf(error)}`);
      }
    }
  }
  void applyEdits();

  if (!stopping.aborted) await once(stopping, 'abort');
  log.info({ running: dispatcher.report().running, askedByHandler: replace.signal.aborted }, 'Draining');
  await dispatcher.drain();
  log.info('Drained');
}
