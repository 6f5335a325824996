import type { Connection } from '../api/connection.ts';
import { isScaleOnly, type Spec } from '../api/spec.ts';
import type { Access, Monitor } from '../brokers/contract.ts';
import { ignoredKeysWarning } from '../brokers/ignored-keys.ts';
import { openBroker } from '../brokers/index.ts';
import { problemOf, type Problem } from '../common/problem.ts';

/** A source to read, or the reason that there is none. The warning is about its Secret, and `connection` is laid over that. */
export type SourceAccess = ({ monitor: Monitor } | { problem: Problem }) & {
  warning?: Problem;
  connection?: Connection | undefined;
};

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

  async open(spec: Spec, access: Access | { problem: Problem }): Promise<SourceAccess> {
    const from = JSON.stringify([spec.source, spec.connection, spec.deadLetter, isScaleOnly(spec), access]);
    if (this.opened?.from === from) return this.opened.source;
    const next =
      'problem' in access ? access : { ...(await this.connect(spec, access)), connection: spec.connection };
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

  private async connect(spec: Spec, access: Access): Promise<SourceAccess> {
    const warning = ignoredKeysWarning(spec, access.secret);
    try {
      const broker = await openBroker(spec.source, access);
      const monitor = isScaleOnly(spec)
        ? broker.scaleOnlyMonitor()
        : broker.monitor(spec.deadLetter?.name, this.startOffsets);
      return { monitor, warning };
    } catch (error) {
      return { problem: problemOf(error, 'SecretInvalid'), warning };
    }
  }
}
