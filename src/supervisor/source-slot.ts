import type { Spec } from '../api/spec.ts';
import type { Access, Monitor } from '../brokers/contract.ts';
import { openBroker } from '../brokers/index.ts';
import { problemOf, type Problem } from '../common/problem.ts';

/** A source to read, or the reason that there is none. */
export type SourceAccess = { monitor: Monitor } | { problem: Problem };

/** Keeps one monitor for a group, for as long as its source and its Secret stay the same. */
export class SourceSlot {
  private opened: { from: string; source: SourceAccess } | undefined;
  private lastStartOffsets: string | undefined;

  constructor(startOffsets?: string) {
    this.lastStartOffsets = startOffsets;
  }

  get startOffsets(): string | undefined {
    const source = this.opened?.source;
    return source && 'monitor' in source ? source.monitor.startOffsets : this.lastStartOffsets;
  }

  async open({ source, deadLetter }: Spec, access: Access | { problem: Problem }): Promise<SourceAccess> {
    const from = JSON.stringify([source, deadLetter, access]);
    if (this.opened?.from === from) return this.opened.source;
    const next =
      'problem' in access
        ? access
        : await openBroker(source, access).then(
            (broker) => ({ monitor: broker.monitor(deadLetter?.name, this.startOffsets) }),
            (error: unknown) => ({ problem: problemOf(error, 'SecretInvalid') }),
          );
    this.close();
    this.opened = { from, source: next };
    return next;
  }

  close(): void {
    this.lastStartOffsets = this.startOffsets;
    const source = this.opened?.source;
    if (source && 'monitor' in source) void source.monitor.close();
    this.opened = undefined;
  }
}
