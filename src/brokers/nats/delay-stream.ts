import type { ConsumerInfo, StreamConfig } from '@nats-io/jetstream';
import { misbehaves } from '../connect-problems.ts';
import type { Connection } from './connection.ts';
import { unlessMissing } from './errors.ts';
import { readWait } from './headers.ts';
import type { DelayNames, Lane } from './names.ts';
import { entryFrom } from './topology.ts';

/** Delays up to the longest have about 80 steps. */
const MAX_LANES = 128;

/** The oldest message of a lane. Those behind it are due later, or at most one step's width sooner. */
export interface Head {
  lane: Lane;
  /** Undefined until a worker first moves a message from the lane. */
  consumer: ConsumerInfo | undefined;
  dueAt: number;
  bytes: number;
}

export interface Survey {
  /** Undefined until something has been delayed. */
  config: StreamConfig | undefined;
  /** Retries that are due, whether or not a worker holds them. */
  due: number;
  heads: Head[];
}

/** Looks into a group's delay stream, and takes nothing from it. */
export class DelayStream {
  readonly names: DelayNames;
  private heads: Head[] = [];

  constructor(names: DelayNames) {
    this.names = names;
  }

  async survey(connection: Connection): Promise<Survey> {
    const { stream, subjects, due } = this.names;
    const info = await unlessMissing(connection.api.streams.info(stream, { subjects_filter: subjects }));
    const counts = info?.state.subjects ?? {};
    const lanes = Object.keys(counts).flatMap((subject) => this.names.waitingOn(subject) ?? []);
    if (lanes.length > MAX_LANES) throw misbehaves('NATS', `listed too many subjects in stream "${stream}"`);
    const heads = await Promise.all(
      lanes.map(async (lane) => this.knownHead(lane) ?? readHead(connection, lane)),
    );
    this.heads = heads.filter((head) => head !== undefined);
    return { config: info?.config, due: counts[due.subject] ?? 0, heads: this.heads };
  }

  /** A head stays where it is until it is due, so it is read once. */
  private knownHead({ subject }: Lane): Head | undefined {
    return this.heads.find(({ lane, dueAt }) => lane.subject === subject && dueAt > Date.now());
  }
}

async function readHead(connection: Connection, lane: Lane): Promise<Head | undefined> {
  // After a crash, the server can keep a message that it knows to be acknowledged. That is no head.
  const consumer = await unlessMissing(connection.api.consumers.info(lane.stream, lane.consumer));
  const head = await entryFrom(
    connection,
    lane.stream,
    (consumer?.ack_floor.stream_seq ?? 0) + 1,
    lane.subject,
  );
  return head && { lane, consumer, dueAt: readWait(head.headers).dueAt, bytes: head.body.length };
}
