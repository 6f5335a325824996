// A group's dead letters as one scan saw them, so that a person can browse them and the broker is left alone.
import { randomUUID } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import type { DeadLetterJson } from '../../tools/admin/session.ts';
import {
  ErrorGroups,
  errorKindOf,
  type ErrorKind,
  type Grouping,
  type Tally,
} from '../../tools/dead/error-groups.ts';
import type { LetterFilter, LetterRow, LetterView, Selection, Shortfall, SnapshotInfo } from './api.ts';
import { LetterStore } from './letter-store.ts';
import type { Limits } from './limits.ts';

const PAGE_SIZE = 50;
const PREVIEW_LENGTH = 200;
const MAX_REASONS = 20;
/** What an entry and its place in the index take, as measured. */
const ENTRY_BYTES = 200;
const SEARCHED_AT_ONCE = 1000;

/** What is needed of every letter for every page. The rest of it is in the store. */
interface Entry {
  number: number;
  fingerprint: string;
  kind: ErrorKind;
  reason: string | undefined;
  deadAt: number | undefined;
  extent: LetterView['extent'];
  isGone: boolean;
  /** The one before it that has its fingerprint. */
  twin: Entry | undefined;
}

interface Chosen {
  version: string;
  entries: Entry[];
  grouping: Grouping<Entry>;
  unsearched: number;
}

/** For each letter so far, whether it has a filter's text and key. `partly` may have the text out of sight. */
type Verdicts = ('yes' | 'no' | 'partly')[];

export class Snapshot {
  ofOthers = 0;
  isComplete = false;
  shortfall: Shortfall | undefined;
  private readonly limits: Limits;
  private readonly id = randomUUID();
  private readonly takenAt = Date.now();
  private readonly store = new LetterStore();
  private readonly entries: Entry[] = [];
  private readonly byFingerprint = new Map<string, Entry>();
  private readonly kinds = new Map<string, ErrorKind>();
  private readonly reasons = new Set<string>();
  private indexBytes = 0;
  private gone = 0;
  private lastSearch: { query: string; verdicts: Verdicts } | undefined;
  private lastChoice: { query: string; chosen: Chosen } | undefined;

  constructor(limits: Limits) {
    this.limits = limits;
  }

  get bytes(): number {
    return this.store.bytes + this.indexBytes;
  }

  get isFull(): boolean {
    return this.entries.length >= this.limits.letters || this.bytes >= this.limits.bytes;
  }

  get version(): string {
    return `${this.id}/${this.entries.length}/${this.gone}`;
  }

  get info(): SnapshotInfo {
    const { ofOthers, shortfall } = this;
    const [ageMs, total] = [Date.now() - this.takenAt, this.entries.length - this.gone];
    return {
      ageMs,
      total,
      isGrowing: !this.isComplete && !shortfall,
      ofOthers,
      shortfall,
      reasons: [...this.reasons].sort(),
    };
  }

  add(letter: DeadLetterJson): void {
    const { fingerprint = '', reason, deadAt, bytes } = letter;
    const hasRoom = this.store.bytes < this.limits.detailBytes;
    const entry: Entry = {
      number: this.entries.length,
      fingerprint,
      kind: this.kindOf(letter),
      reason,
      deadAt: deadAt === undefined ? undefined : Date.parse(deadAt),
      extent: !hasRoom ? 'summary' : bytes > this.limits.bodyBytes ? 'startOfBody' : 'whole',
      isGone: false,
      twin: this.byFingerprint.get(fingerprint),
    };
    this.store.add(hasRoom ? letter : summaryOf(letter));
    this.entries.push(entry);
    this.byFingerprint.set(fingerprint, entry);
    if (reason !== undefined && this.reasons.size < MAX_REASONS) this.reasons.add(reason);
    this.indexBytes += ENTRY_BYTES + (reason?.length ?? 0);
  }

  remove(fingerprint: string): void {
    const entry = this.byFingerprint.get(fingerprint);
    if (!entry) return;
    entry.isGone = true;
    this.gone++;
    if (entry.twin) this.byFingerprint.set(fingerprint, entry.twin);
    else this.byFingerprint.delete(fingerprint);
  }

  open(fingerprint: string): Pick<LetterView, 'letter' | 'extent' | 'errorGroup'> {
    const entry = this.byFingerprint.get(fingerprint);
    return {
      letter: entry && this.store.get(entry.number),
      extent: entry?.extent ?? 'summary',
      errorGroup: entry?.kind.id,
    };
  }

  async select(filter: LetterFilter, wantedOffset: number): Promise<Selection> {
    const { version, entries, grouping, unsearched } = await this.choose(filter);
    const lastPage = Math.max(0, Math.ceil(entries.length / PAGE_SIZE) - 1);
    const offset = Math.min(wantedOffset, lastPage * PAGE_SIZE);
    const withRow = <T extends Tally<Entry>>(tally: T): Omit<T, 'example'> & { example: LetterRow } => ({
      ...tally,
      example: this.rowOf(tally.example),
    });
    return {
      version,
      grouping: { groups: grouping.groups.map(withRow), rest: grouping.rest && withRow(grouping.rest) },
      count: entries.length,
      rows: entries.slice(offset, offset + PAGE_SIZE).map((entry) => this.rowOf(entry)),
      offset,
      pageSize: PAGE_SIZE,
      unsearched,
    };
  }

  async fingerprints(filter: LetterFilter): Promise<string[]> {
    return (await this.choose(filter)).entries.map(({ fingerprint }) => fingerprint);
  }

  private async choose(filter: LetterFilter): Promise<Chosen> {
    let verdicts = await this.search(filter);
    while (verdicts && verdicts.length < this.entries.length) verdicts = await this.search(filter);
    const { version } = this;
    const query = JSON.stringify([version, filter]);
    if (this.lastChoice?.query === query) return this.lastChoice.chosen;

    const { reason, since, olderThan, group, fingerprint } = filter;
    const only = fingerprint === undefined ? undefined : this.byFingerprint.get(fingerprint);
    const candidates = (fingerprint === undefined ? this.entries : only ? [only] : []).filter(
      ({ isGone, deadAt = NaN, reason: itsReason }) =>
        !isGone &&
        (reason === undefined || reason === itsReason) &&
        (since === undefined || deadAt >= this.takenAt - since) &&
        (olderThan === undefined || deadAt <= this.takenAt - olderThan),
    );
    const matching = verdicts ? candidates.filter(({ number }) => verdicts[number] === 'yes') : candidates;
    matching.sort((a, b) => (b.deadAt ?? 0) - (a.deadAt ?? 0) || b.number - a.number);
    const groups = new ErrorGroups<Entry>();
    for (const entry of matching) groups.add(entry.kind, entry.deadAt, entry);
    const grouping = groups.largest();
    const named = new Set(grouping.groups.map(({ id }) => id));
    const isInGroup = ({ kind }: Entry): boolean =>
      group === 'rest' ? !named.has(kind.id) : kind.id === group;
    const chosen = {
      version,
      entries: group === undefined ? matching : matching.filter(isInGroup),
      grouping,
      unsearched: verdicts ? candidates.filter(({ number }) => verdicts[number] === 'partly').length : 0,
    };
    this.lastChoice = { query, chosen };
    return chosen;
  }

  /** This unpacks every letter, so it lets other requests in, and goes on from where the same search ended. */
  private async search({ text, key }: LetterFilter): Promise<Verdicts | undefined> {
    if (text === undefined && key === undefined) return undefined;
    const query = JSON.stringify([text, key]);
    if (this.lastSearch?.query !== query) this.lastSearch = { query, verdicts: [] };
    const { verdicts } = this.lastSearch;
    const wanted = text?.toLowerCase() ?? '';
    for (let entry; (entry = this.entries[verdicts.length]);) {
      const letter = this.store.get(entry.number);
      if (key !== undefined && key !== letter.key) verdicts.push('no');
      else verdicts.push(hasText(letter, wanted) ? 'yes' : entry.extent === 'whole' ? 'no' : 'partly');
      if (verdicts.length % SEARCHED_AT_ONCE === 0) await setImmediate();
    }
    return verdicts;
  }

  private kindOf({ error }: DeadLetterJson): ErrorKind {
    const kind = errorKindOf(error);
    const known = this.kinds.get(kind.id);
    if (known) return known;
    this.kinds.set(kind.id, kind);
    this.indexBytes += ENTRY_BYTES + 2 * kind.pattern.length;
    return kind;
  }

  private rowOf({ number, fingerprint, deadAt }: Entry): LetterRow {
    const { id, reason, error, attempts, bytes, body } = summaryOf(this.store.get(number));
    const preview = typeof body === 'string' ? body : undefined;
    return { fingerprint, id, reason, error, attempts, bytes, deadAt, preview };
  }
}

function summaryOf(letter: DeadLetterJson): DeadLetterJson {
  const body = typeof letter.body === 'string' ? letter.body.slice(0, PREVIEW_LENGTH).toWellFormed() : null;
  return { ...letter, stack: undefined, properties: undefined, headers: {}, body };
}

function hasText(
  { id, error = '', body, headers, traceId = '' }: DeadLetterJson,
  lowerCase: string,
): boolean {
  const text = typeof body === 'string' ? body : Buffer.from(body?.base64 ?? '', 'base64').toString();
  return [error, text, id, traceId, ...Object.values(headers)].some(
    (one) => typeof one === 'string' && one.toLowerCase().includes(lowerCase),
  );
}
