import { resolve } from 'node:path';
import type { FromChild, LoadedFiles, ProcessGroups, ToChild } from '../api/child-protocol.ts';
import type { LiveSettings } from '../api/worker-config.ts';
import { Changes } from '../common/changes.ts';
import { signalProcess } from '../common/processes.ts';
import { watchProcessGroups } from './handlers/programs/process-groups.ts';
import { runWorker } from './worker.ts';

const REPORT_MS = 200;

/** A worker under `drover run`. It drains when it is told to, or when its parent has gone. */
export async function runAsChild(id: string, stop: AbortSignal): Promise<void> {
  const draining = new AbortController();
  const started = Promise.withResolvers<Extract<ToChild, { type: 'start' }> | undefined>();
  const edits: LiveSettings[] = [];
  const changes = new Changes();
  let report = async (): Promise<void> => {};

  function drain(): void {
    draining.abort();
    started.resolve(undefined);
  }
  process.on('disconnect', drain).on('message', (message: ToChild) => {
    if (message.type === 'start') started.resolve(message);
    if (message.type === 'edit') edits.push(message.settings);
    if (message.type === 'drain') drain();
    if (message.type === 'exit') process.exit(1);
    changes.notify();
  });
  if (!process.connected) drain();
  const start = await started.promise;
  if (!start) return;
  watchProcessGroups((processGroups) => void tellParent({ processGroups }));

  await runWorker(
    {
      id,
      config: start.config,
      secret: start.secret,
      onFiles: (paths) => void tellParent({ files: paths.map((path) => resolve(path)) }),
      async *edits() {
        for (;;) {
          await changes.until(() => edits.length > 0);
          yield* edits.splice(0);
        }
      },
      async expose(worker) {
        report = () =>
          tellParent({
            ready: worker.ready,
            report: worker.report(),
            metrics: start.sendsMetrics ? worker.renderMetrics() : undefined,
          });
        process.on('message', (message: ToChild) => {
          if (message.type === 'grant') worker.accept(message.grant);
          if (message.type === 'trial') worker.follow(message.orders);
        });
        setInterval(() => void report(), REPORT_MS);
        return { pid: process.pid };
      },
    },
    AbortSignal.any([stop, draining.signal]),
  );
  await report();
  // A parent would end what is left in this process group.
  process.on('exit', () => process.connected || signalProcess(-process.pid, 'SIGKILL'));
}

function tellParent(message: FromChild | ProcessGroups | LoadedFiles): Promise<void> {
  // With a callback, a parent that has gone is no error.
  return new Promise((sent) => process.send?.(message, () => sent()));
}
