// What the worker's main thread and the handler's thread say to each other.
import type { MessagePort } from 'node:worker_threads';
import type { SendRequest } from '../../../brokers/contract.ts';
import type { Trace } from '../../../brokers/trace.ts';
import { asBuffer } from '../../../common/bytes.ts';
import { exactNumber } from '../../../common/json.ts';
import { isRecord } from '../../../common/objects.ts';
import type { Failure, Outcome } from '../runner.ts';
import type { Packed } from './packing.ts';

export type ModuleLocation = { source: string } | { path: string };

export interface ThreadData {
  port: MessagePort;
  location: ModuleLocation;
  workerId: string;
  group: string;
  config: Record<string, unknown>;
  hasBatches: boolean;
  isTraced: boolean;
  doneSeries: SharedArrayBuffer;
  logBacklog: SharedArrayBuffer;
  /** Whether to tell of each file that it imports. */
  watch: boolean;
}

/** The attempt that started some piece of code, which may outlast it. */
export interface Origin {
  id: number;
  logFields: Record<string, unknown>;
}

export type ToThread =
  /** One attempt for each message. */
  | { type: 'run'; ids: number[]; packed: Packed }
  | { type: 'runBatch'; id: number; packed: Packed; batchTrace: Trace | undefined }
  | { type: 'config'; config: Record<string, unknown> }
  | { type: 'abort'; id: number; name: string; message: string }
  | { type: 'sent'; id: number; error?: string }
  | { type: 'stop' };

export type FromThread =
  | { type: 'loaded' }
  | { type: 'loadFailed'; failure: Failure }
  /** The id of an attempt that is done. Each is told at once, since the next may block the thread or end it. */
  | number
  | { type: 'finished'; id: number; outcome: Outcome }
  | { type: 'wantsStop' }
  | { type: 'file'; path: string }
  /** Proof that the thread's event loop still turns. */
  | { type: 'abortSeen'; id: number }
  | { type: 'send'; id: number; message: SendRequest }
  | { type: 'log'; line: string }
  | { type: 'uncaught'; error: string; stack?: string; isRejection: boolean; origin?: Origin }
  | { type: 'exiting'; stack?: string; origin?: Origin }
  | { type: 'stopped' };

/** In place of an id, it stands for those in the `DoneSeries`. */
export const DONE_SERIES = -1;

/** Turns back each Buffer, which crosses between threads as a Uint8Array. No broker carries a Date as one. */
export function withBuffers<T>(value: T): T {
  if (value instanceof Uint8Array) return asBuffer(value) as T;
  if (value instanceof Date) return value.toISOString() as T;
  if (Array.isArray(value)) return stringifiable(value.map(withBuffers)) as T;
  if (!isRecord(value)) return value;
  // The value is this thread's own copy, so it is changed in place.
  const members: Record<string, unknown> = value;
  for (const name in members) members[name] = withBuffers(members[name]);
  return stringifiable(value);
}

/** `JSON.stringify` refuses a bigint, and a handler that stringifies its headers must not fail for one. */
function stringifiable<T extends object>(container: T): T {
  const hasBigint = Object.values(container).some((member) => typeof member === 'bigint');
  if (!hasBigint || Object.hasOwn(container, 'toJSON')) return container;
  const toJSON = (): unknown =>
    Array.isArray(container)
      ? container.map(exactNumber)
      : Object.fromEntries(Object.entries(container).map(([name, member]) => [name, exactNumber(member)]));
  return Object.defineProperty(container, 'toJSON', { value: toJSON });
}
