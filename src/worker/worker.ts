import { once } from 'node:events';
import type { LiveSettings, WorkerConfig } from '../api/worker-config.ts';
import type { SendRequest } from '../brokers/contract.ts';
import { openBroker, queuesOf, secretFor } from '../brokers/index.ts';
import { checkSendOptions } from '../brokers/send-options.ts';
import { createLogger, type Logger } from '../common/log.ts';
import { messageOf } from '../common/problem.ts';
import { startRunner } from './handlers/index.ts';
import { limitGarbage } from './heap.ts';
import type { Intake } from './intake.ts';
import { WorkerMetrics } from './metrics.ts';
import type { Pipeline } from './pipeline.ts';
import { settingsOf } from './settings.ts';
import { nameService, tracingSettings } from './tracing/settings.ts';

/** How a worker is told what to do, and shows how it is doing. That differs between a pod and a laptop. */
interface WorkerEnvironment {
  id: string;
  config: WorkerConfig;
  secret: Record<string, string>;
  edits(log: Logger, until: AbortSignal): AsyncIterable<LiveSettings>;
  onFiles?: (paths: string[]) => void;
  /** Gives fields for the first log line. */
  expose(worker: Pick<Pipeline, 'ready' | 'report' | 'renderMetrics' | 'accept' | 'follow'>): Promise<object>;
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
  const traced = tracingSettings(process.env, (text) => log.warn(text));
  if (traced) nameService(process.env, config.name);

  const created = Promise.withResolvers<Intake>();
  // First, so that the handler's thread starts while the rest loads.
  const runner = await startRunner(config, {
    ...identity,
    log,
    config: () => settings.config,
    concurrency: () => settings.concurrency,
    hasBatches: config.settings.batch !== undefined,
    isTraced: traced !== undefined,
    onFiles: environment.onFiles,
    askToStop: () => replace.abort(),
    onChange: () => void created.promise.then((intake) => intake.adjust()),
    async send(message) {
      const { consumer } = await created.promise;
      async function deliver(request: SendRequest): Promise<void> {
        checkSendOptions(config.source, request);
        await consumer.send(request);
      }
      await (tracing ? tracing.send(message, deliver) : deliver(message));
    },
  });
  const { Pipeline } = await import('./pipeline.ts');
  const broker = await openBroker(config.source, { secret });
  const tracing = traced && new (await import('./tracing/tracing.ts')).Tracing(traced, config, id, log);
  const context = {
    group: identity.group,
    log,
    metrics: new WorkerMetrics(config),
    runner,
    tracing,
    settings,
    queues: queuesOf(config.source),
    isSelfScheduled: config.handler.python?.celery !== undefined,
  };
  const pipeline = new Pipeline((listener) => broker.consume(listener, log, config.bookmark), context);
  created.resolve(pipeline.intake);
  log.info({ ...(await environment.expose(pipeline)), concurrency: settings.concurrency }, 'Started');
  // A change of V8's flags voids its code caches, so it waits until all has loaded.
  void pipeline.intake.changes.until(() => pipeline.ready).then(limitGarbage);

  async function applyEdits(): Promise<void> {
    for await (const edited of environment.edits(log, stopping)) {
      try {
        settings = settingsOf(edited);
        context.settings = settings;
        context.runner.grow?.();
        pipeline.applySettings();
        log.info({ concurrency: settings.concurrency, paused: settings.paused }, 'Settings changed');
      } catch (error) {
        log.warn(`Keeping the settings as they are: ${messageOf(error)}`);
      }
    }
  }
  void applyEdits();

  if (!stopping.aborted) await once(stopping, 'abort');
  log.info({ running: pipeline.report().running, askedByHandler: replace.signal.aborted }, 'Draining');
  await pipeline.drain();
  await tracing?.close();
  log.info('Drained');
}
