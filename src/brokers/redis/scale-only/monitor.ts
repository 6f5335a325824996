import type { RedisSource } from '../../../api/source.ts';
import type { SourceDetails, SourceReading } from '../../contract.ts';
import type { MonitorDriver } from '../../kit/checked-monitor.ts';
import type { Share } from '../../kit/shared-connection.ts';
import { declareStream } from '../declare.ts';
import type { Layout } from '../layout.ts';
import { shareRouter, type Router } from '../router.ts';
import type { Servers } from '../servers.ts';
import { bullmq } from './bullmq.ts';
import { celery } from './celery.ts';
import { listReading } from './lists.ts';
import { KeyReader, type QueueReader } from './reader.ts';
import { rq } from './rq.ts';
import { sidekiq } from './sidekiq.ts';
import { StreamReader } from './stream.ts';

const LIBRARIES = { celery, rq, sidekiq, bullmq };

/** Reads a stream or a list whose consumers are not Drover's workers. */
export class RedisScaleOnlyMonitor implements MonitorDriver {
  private readonly layout: Layout;
  private readonly router: Share<Router>;
  private readonly queue: QueueReader;

  constructor(servers: Servers, layout: Layout, library: RedisSource['library']) {
    this.layout = layout;
    this.router = shareRouter(servers);
    const keys = new KeyReader(this.router.value);
    const openList = library ? LIBRARIES[library] : plainList;
    this.queue = layout.kind === 'stream' ? new StreamReader(keys, layout) : openList(keys, layout.source);
  }

  read(): Promise<SourceReading> {
    return this.queue.read();
  }

  async deadLetters(): Promise<number> {
    return 0;
  }

  details(): Promise<SourceDetails> {
    return this.queue.details();
  }

  declare(): Promise<boolean> {
    return declareStream(this.router.value, this.layout);
  }

  close(): Promise<void> {
    return this.router.release();
  }
}

function plainList(keys: KeyReader, list: string): QueueReader {
  return { read: async () => listReading(await keys.count('LLEN', list)), details: async () => ({}) };
}
