// The entry point of the thread that runs a module handler.
import { basename, dirname, join } from 'node:path';
import { workerData } from 'node:worker_threads';
import type { BatchModule, HandlerModule, WorkerContext } from '../../../api/handler-types.ts';
import type { SendRequest } from '../../../brokers/contract.ts';
import { ChurnMap } from '../../../common/churn.ts';
import type * as Logging from '../../../common/log.ts';
import {
  DONE,
  doneBut,
  failureOf,
  logFieldsOf,
  traceOf,
  type Call,
  type Entry,
  type Outcome,
} from '../runner.ts';
import { Stop } from '../stop.ts';
import { unpack } from './packing.ts';
import type { InSpan } from './active-span.ts';
import { logConsole } from './console.ts';
import { DoneSeries } from './done-series.ts';
import { readAsTypeScriptDoes, reportImports } from './import-hooks.ts';
import { invoke } from './invoke.ts';
import { invokeBatch } from './invoke-batch.ts';
import { loadModule } from './load.ts';
import { LogBacklog } from './log-backlog.ts';
import { MessageOrigin } from './message-origin.ts';
import { Outbox, parentOf } from '../outbox.ts';
import { DONE_SERIES, type FromThread, type Origin, type ThreadData, type ToThread } from './protocol.ts';
import { origins, reportUncaught } from './uncaught.ts';

/** Where a module's own SDK registers itself. */
const OPENTELEMETRY_API = Symbol.for('opentelemetry.js.api.1');

const { port, location, workerId, group, config, hasBatches, isTraced, logBacklog, doneSeries, watch } =
  workerData as ThreadData;
const backlog = new LogBacklog(logBacklog);
const series = new DoneSeries(doneSeries);
let logger: Logging.Logger | undefined;
const flushConsole = logConsole(log, backlog, printingAttempt);
const worker = {
  config,
  workerId,
  get log() {
    return log();
  },
  set log(value) {
    Object.defineProperty(this, 'log', { value, writable: true });
  },
} satisfies WorkerContext;
const attempts = new ChurnMap<number, Stop>();
const sends = new ChurnMap<number, PromiseWithResolvers<void>>();
let lastSendId = 0;
let module: HandlerModule = {};
let inSpan: InSpan | undefined;

function post(message: FromThread, transfer?: ArrayBuffer[]): void {
  series.close();
  port.postMessage(message, transfer);
}

function postDone(id: number): void {
  const result = series.add(id);
  if (result === 'begun') port.postMessage(DONE_SERIES);
  if (result === 'refused') post(id);
}

/** Loading the library is a large part of the thread's start, so that waits for the first line. */
function log(): Logging.Logger {
  return (logger ??= (require('../../../common/log.ts') as typeof Logging).createLogger(
    { workerId, group },
    { write: postLogLine },
  ));
}

function postLogLine(line: string): void {
  backlog.add(line);
  post({ type: 'log', line });
}

/** Only one that still runs, since a connection that an earlier one has opened goes on to serve the others. */
function printingAttempt(): object | undefined {
  const origin = origins.getStore();
  return origin && attempts.has(origin.id) ? origin.logFields : undefined;
}

function deliver(message: SendRequest): Promise<void> {
  const id = ++lastSendId;
  post({ type: 'send', id, message }, [message.body.buffer as ArrayBuffer]);
  const confirmation = Promise.withResolvers<void>();
  sends.set(id, confirmation);
  return confirmation.promise;
}

/** Each goes as far as it can before the next starts, so that a quick one is not held up, or lost, with a later one. */
function startAll(ids: number[], entries: Entry[], index = 0): void {
  const [id, entry] = [ids[index], entries[index]];
  if (id === undefined || !entry) return;
  start(id, entry);
  // A tick that a promise asks for comes once no promise is left to settle.
  void Promise.resolve().then(() => process.nextTick(startAll, ids, entries, index + 1));
}

function start(id: number, call: Call): void {
  const origin = call.batch ? { id, logFields: logFieldsOf(call) } : new MessageOrigin(id, call);
  if (inSpan) void inSpan(traceOf(call), () => origins.run(origin, run, origin, call));
  else void origins.run(origin, run, origin, call);
}

async function run(origin: Origin, call: Call): Promise<void> {
  const { id } = origin;
  const { message, batch } = call;
  const stop = new Stop();
  const outbox = new Outbox(
    deliver,
    batch ? call : message,
    (fields, text) => log().warn({ ...origin.logFields, ...fields }, text),
    (given) => parentOf(call, group, given),
  );
  const scope = { worker, outbox, stop, origin };
  let outcome: Outcome = DONE;
  attempts.set(id, stop);
  try {
    if (batch)
      outcome = doneBut(await invokeBatch(module as unknown as BatchModule, { ...call, batch }, scope));
    else await invoke(module, call, scope);
  } catch (error) {
    outcome = failureOf(error);
  }
  outbox.close();
  attempts.delete(id);
  if (module.canStop && (await callHook('canStop')) === true) post({ type: 'wantsStop' });
  if (outcome === DONE) postDone(id);
  else post({ type: 'finished', id, outcome });
}

/** For the hooks whose failure changes nothing about any message. */
async function callHook(name: 'canStop' | 'teardown'): Promise<unknown> {
  try {
    return await module[name]?.(worker);
  } catch (error) {
    log().warn({ stack: failureOf(error).stack }, `${name} failed`);
    return undefined;
  }
}

function onRequest(request: ToThread): void {
  switch (request.type) {
    case 'run':
      return startAll(request.ids, unpack(request.packed));
    case 'runBatch': {
      const batch = unpack(request.packed, { sharesMemory: true });
      return start(request.id, { ...(batch[0] as Entry), batch, batchTrace: request.batchTrace });
    }
    case 'config':
      worker.config = request.config;
      return;
    case 'abort':
      attempts.get(request.id)?.request(new DOMException(request.message, request.name));
      return post({ type: 'abortSeen', id: request.id });
    case 'sent':
      if (request.error === undefined) sends.get(request.id)?.resolve();
      else sends.get(request.id)?.reject(new Error(request.error));
      sends.delete(request.id);
      return;
    case 'stop':
      return void callHook('teardown')
        .then(flushConsole)
        .then(() => post({ type: 'stopped' }));
  }
}

/** In a team's image Node runs through a loader of its own, which `fork` would take for Node itself. */
function useNodeWrapper(): void {
  if (basename(process.execPath) === 'ld.so') process.execPath = join(dirname(process.execPath), 'node');
}

process.on('exit', flushConsole);
reportUncaught(post);
port.on('message', onRequest);
useNodeWrapper();
readAsTypeScriptDoes();
if (watch) reportImports((path) => post({ type: 'file', path }));
try {
  module = await loadModule(location, hasBatches);
  await module.setup?.(worker);
  if (isTraced && OPENTELEMETRY_API in globalThis)
    inSpan = (await import('./active-span.ts')).spanActivator(Reflect.get(globalThis, OPENTELEMETRY_API));
  post({ type: 'loaded' });
} catch (error) {
  post({ type: 'loadFailed', failure: failureOf(error) });
}
