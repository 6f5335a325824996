// What the server and the page say to each other about dead letters, below `api/groups/NAMESPACE/NAME/`.
// Only a POST reaches the broker. A GET is answered from the snapshot that the last scan has left.
import type { Problem } from '../../common/problem.ts';
import type { DeadLetterJson } from '../../tools/admin/session.ts';
import type { Grouping } from '../../tools/dead/error-groups.ts';

/** A letter has to meet all that is set. */
export interface LetterFilter {
  /** In the error, the body or the id, in any case. */
  text?: string | undefined;
  reason?: string | undefined;
  key?: string | undefined;
  /** Both count back from when the snapshot was taken, in milliseconds. */
  since?: number | undefined;
  olderThan?: number | undefined;
  /** An error group's id, or `rest`. */
  group?: string | undefined;
  /** Chooses one letter. */
  fingerprint?: string | undefined;
}

/** Why a scan ended before the last letter. */
export type Shortfall = 'slow' | 'slowEvenSo' | 'full' | 'stopped' | 'unwatched' | 'failed';

export interface SnapshotInfo {
  ageMs: number;
  total: number;
  /** A scan is still adding to it. */
  isGrowing: boolean;
  /** How many letters of other groups are in the same place. */
  ofOthers: number;
  reasons: string[];
  shortfall: Shortfall | undefined;
}

export interface LetterRow extends Pick<DeadLetterJson, 'id' | 'reason' | 'error' | 'attempts' | 'bytes'> {
  fingerprint: string;
  deadAt: number | undefined;
  /** The start of the body, if that is text. */
  preview: string | undefined;
}

export interface Selection {
  /** Of the snapshot. It changes whenever a letter is added or taken away. */
  version: string;
  /** The groups of the letters that meet all of the filter but its `group`. */
  grouping: Grouping<LetterRow>;
  count: number;
  /** A page of them, the newest first. */
  rows: LetterRow[];
  offset: number;
  pageSize: number;
  /** How many letters may have the text in a part of their body that the snapshot lacks. */
  unsearched: number;
}

export type Settlement = 'retry' | 'purge';

export interface Job {
  id: string;
  action: Settlement;
  /** `failed` may have done more than `done`. What a `finished` one has not done, it has not found. */
  state: 'running' | 'finished' | 'stopped' | 'failed';
  confirmed: number;
  done: number;
  /** How many letters it has gone through to find them. */
  seen: number;
  endedAgoMs: number | undefined;
  problem: Problem | undefined;
}

export interface Activity {
  kind: 'scan' | 'settle' | 'fetch';
  /** In a cluster, a pod has to start first. */
  isConnecting: boolean;
  isStopping: boolean;
}

/** `GET dead`, with a `LetterFilter` and `offset` as its query. */
export interface DeadView {
  activity: Activity | undefined;
  /** Whether other readers miss the letters while a scan goes on. */
  holdsLetters: boolean;
  /** Why the last scan failed. */
  problem: Problem | undefined;
  snapshot: SnapshotInfo | undefined;
  selection: Selection | undefined;
  /** The latest retry or purge, until the next scan. */
  job: Job | undefined;
}

/** `GET dead/letter?fingerprint=…` */
export interface LetterView {
  letter: DeadLetterJson | undefined;
  /** What the snapshot has of it. `POST dead/fetch`, with `{ fingerprint }`, gets the rest from the broker. */
  extent: 'whole' | 'startOfBody' | 'summary';
  errorGroup: string | undefined;
  traceId: string | undefined;
  fetch: { state: 'looking' | 'stopped' | 'missing' | 'failed'; problem?: Problem } | undefined;
}

/** `POST dead/scan`. `POST dead/stop` ends a scan, a fetch or a job. */
export interface ScanRequest {
  /** Lets it hold the letters for minutes, where it would stop after seconds. */
  isPatient?: boolean;
}

/** `POST dead/settle`. It is refused unless the snapshot and the count are still those that the user saw. */
export interface SettleRequest {
  action: Settlement;
  filter: LetterFilter;
  version: string;
  count: number;
}
