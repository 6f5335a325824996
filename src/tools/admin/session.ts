// What a command can ask of a group's broker. It is all plain JSON, since the session may be in a pod. That pod can
// be of another release than the command, so fields are only ever added, and never renamed: see protocol.ts.
import type { Source } from '../../api/source.ts';
import type { OutgoingMessage, SourceDetails } from '../../brokers/contract.ts';
import type { JsonBytes } from '../../common/json.ts';
import type { Problem } from '../../common/problem.ts';

export interface AdminSession {
  depth(): Promise<SourceDepth>;
  send(messages: EncodedMessage[]): Promise<void>;
  /** Starts to go through the dead letters, and ends any earlier scan. */
  startScan(query: DeadLetterQuery): Promise<void>;
  /** Undefined once the scan is over. */
  nextPage(): Promise<ScanPage | undefined>;
  /** Ends a scan early. Once it resolves, the letters that the scan held are free. */
  endScan(): Promise<void>;
  close(): Promise<void>;
}

export interface AdminTarget {
  /** `NAMESPACE/NAME` */
  group: string;
  source: Source;
  deadLetterName: string | undefined;
  startOffsets?: string | undefined;
  /** The consumers are not Drover's, so the broker has none of Drover's structures, and is to get none. */
  isScaleOnly?: boolean | undefined;
  /** What the spec declares is created only for a send, a retry or a purge. */
  onlyLooks?: boolean | undefined;
}

export interface SourceDepth {
  ready: number;
  capped: boolean;
  /** What the broker takes to be with workers. */
  held: number;
  deadLetters: number | undefined;
  problem: Problem | undefined;
  /** A pod of an older release gives neither. */
  warning?: Problem | undefined;
  details?: SourceDetails | undefined;
  /** For a scale-only group, where the broker can tell. */
  unacknowledged?: number | undefined;
}

export type EncodedMessage = Omit<OutgoingMessage, 'body'> & { base64: string };

export interface DeadLetterQuery {
  action: 'read' | 'retry' | 'purge';
  filter: DeadLetterFilter;
  limit?: number | undefined;
  /** How much of each body to give. If it is set, headers, properties and stacks are left out. */
  bodyBytes?: number | undefined;
  /** Gives those all the same, and each letter's queue. */
  withDetails?: boolean | undefined;
  withFingerprints?: boolean | undefined;
  /** For a look that is taken lightly, as by opening a page. It is refused where looks would use letters up. */
  isCasual?: boolean | undefined;
}

/** A letter has to meet all that is set. Texts are looked for within theirs; times are of its death. */
export interface DeadLetterFilter {
  ids?: string[] | undefined;
  /** An older pod ignores this, so it only spares a reader some letters. */
  idPrefixes?: string[] | undefined;
  /** Each takes one letter. To take letters that are alike, repeat theirs. */
  fingerprints?: string[] | undefined;
  errorGroup?: string | undefined;
  reason?: string | undefined;
  key?: string | undefined;
  error?: string | undefined;
  body?: string | undefined;
  from?: number | undefined;
  until?: number | undefined;
  anyGroup?: boolean | undefined;
}

export interface ScanPage {
  /** Those that were chosen. Any retry or purge of them is done. */
  letters: DeadLetterJson[];
  /** How many would have been chosen, but are another group's. */
  ofOthers: number;
  /** How many were read to find them. A pod of an older release does not say. */
  seen?: number | undefined;
}

export interface DeadLetterJson {
  id: string;
  /** Tells the letter from others with its id, and from the same message when it dies again. */
  fingerprint?: string | undefined;
  queue?: string | undefined;
  group: string | undefined;
  reason: string | undefined;
  error: string | undefined;
  stack?: string | undefined;
  /** With `withDetails`. */
  traceId?: string | undefined;
  attempts: number;
  crashes: number;
  publishedAt: string;
  deadAt: string | undefined;
  key: string | undefined;
  contentType: string | undefined;
  correlationId: string | undefined;
  replyTo: string | undefined;
  properties?: Record<string, string | number> | undefined;
  /** An integer beyond 2^53 is given as text, since most readers of JSON would round it. */
  headers: Record<string, unknown>;
  bytes: number;
  body: JsonBytes | null;
}
