import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { WORKER_CONFIG_FORMATS, type LiveSettings, type WorkerConfig } from '../api/worker-config.ts';
import type { Logger } from '../common/log.ts';
import { isRecord } from '../common/objects.ts';
import { messageOf } from '../common/problem.ts';
import { sleep } from '../common/time.ts';

/** The kubelet swaps a mounted file by way of two symbolic links, which a file watch does not see. */
const POLL_MS = 400;

export function readConfig(path: string): WorkerConfig {
  return parseConfig(readFileSync(path, 'utf8'), path);
}

// The operator has validated the content, so the worker can do without a schema library.
function parseConfig(text: string, path: string): WorkerConfig {
  const config: unknown = JSON.parse(text);
  if (!isRecord(config) || !WORKER_CONFIG_FORMATS.some((format) => format === config.format)) {
    throw new Error(
      `${path} is not in format ${WORKER_CONFIG_FORMATS.join(' or ')}. Use a worker image as new as the operator.`,
    );
  }
  return config as unknown as WorkerConfig;
}

/** Through the thread pool, each look would wake two threads four times. */
function tryRead(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return undefined;
  }
}

/** Yields the settings each time that they change. */
export async function* followSettings(
  path: string,
  first: WorkerConfig,
  log: Logger,
  signal: AbortSignal,
): AsyncGenerator<LiveSettings> {
  let lastText: string | undefined;
  let current = first.settings;
  for (; !signal.aborted; await sleep(POLL_MS, signal)) {
    const text = tryRead(path);
    if (text === undefined || text === lastText) continue;
    lastText = text;
    try {
      const { settings } = parseConfig(text, path);
      if (isDeepStrictEqual(settings, current)) continue;
      yield settings;
      current = settings;
    } catch (error) {
      log.warn(`Keeping the settings as they are: ${messageOf(error)}`);
    }
  }
}
